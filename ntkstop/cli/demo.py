"""`ntkstop demo`: the whole job on generated data, beside the usual alternatives."""

from __future__ import annotations

import copy
import logging
import math
import warnings
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from ntkstop.cli.terminal import console, grid
from ntkstop.front_ends.lightning.hooks import NTKEarlyStopping
from ntkstop.width.advice import recommend_width

ROWS = 500
TEST_ROWS = 5000
INPUTS = 5
NOISE_SD = 0.5
BATCH_SIZE = 64
EPOCHS = 200
PATIENCE = 20


def _draw(rows: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(rows, INPUTS)
    signal = torch.sin(1.5 * x[:, :1]) + 0.5 * x[:, 1:2] * x[:, 2:3]
    return x, signal + NOISE_SD * torch.randn(rows, 1)


def _network(width: int) -> nn.Module:
    hidden = [nn.Linear(INPUTS, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(width, 1))


class _DemoModule(pl.LightningModule):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net
        self.best_net = copy.deepcopy(net)
        self.best_loss = math.inf

    def forward(self, x: Tensor) -> Any:
        return self.net(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        loss = float(self.training_step(batch))
        self.log("loss", loss)
        if loss < self.best_loss:
            self.best_net = copy.deepcopy(self.net)
            self.best_loss = loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.net.parameters(), 1e-3)


def _fit(
    net: nn.Module, rows: tuple[Tensor, ...], callbacks: list[Any], held_out: int = 0
) -> _DemoModule:
    kept = len(rows[0]) - held_out
    training, validation = (
        TensorDataset(*(part[span] for part in rows)) for span in (slice(kept), slice(kept, None))
    )
    module = _DemoModule(net)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS,
        callbacks=callbacks,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    batches = DataLoader(training, BATCH_SIZE, shuffle=True, generator=torch.Generator())
    with warnings.catch_warnings():
        # Lightning's advice on workers and validation loops does not apply here.
        warnings.filterwarnings("ignore", module=r".*lightning")
        trainer.fit(module, batches, DataLoader(validation, held_out) if held_out else None)
    return module


def run(seed: int) -> None:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    out = console()
    torch.manual_seed(seed)
    rows = _draw(ROWS)
    (x_test, y_test) = _draw(TEST_ROWS)
    out.print(f"Data: {ROWS} generated rows of {INPUTS} inputs, with noise variance {NOISE_SD**2}.")
    advice = recommend_width(*rows, seed=seed, model=_network, loss=F.mse_loss)
    out.print(f"Recommended width: {advice.width} for a ReLU network of two hidden layers.")
    out.print("Training it with Adam, three ways:")
    stopped = _fit(advice.build_model(), rows, [NTKEarlyStopping()])
    patient = EarlyStopping("loss", patience=PATIENCE)
    validated = _fit(advice.build_model(), rows, [patient], held_out=ROWS // 5)
    endless = _fit(advice.build_model(), rows, [])
    results = [
        ("ntkstop, on all rows", stopped, stopped.net),
        (f"20% hold-out, patience {PATIENCE}, best weights", validated, validated.best_net),
        ("never stopping", endless, endless.net),
    ]
    with torch.no_grad():
        lines = [
            (name, f"{module.global_step:,}", f"{F.mse_loss(net(x_test), y_test):.3f}")
            for name, module, net in results
        ]
    out.print(grid(["stopped by", "steps", "test MSE"], lines, left=[0]))
    out.print(f"No model can do better than the noise, {NOISE_SD**2}. Try another --seed.")
