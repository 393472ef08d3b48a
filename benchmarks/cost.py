"""Wall time of a Lightning fit with the callback, beside the patience-20 hold-out fit."""

from __future__ import annotations

import logging
import time
import warnings
from statistics import geometric_mean

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

import ntkstop
from benchmarks.common import parser, print_table, save, timed
from benchmarks.stopping.recipes import RECIPES
from benchmarks.stopping.record import PATIENCE, build
from benchmarks.tasks import table_tasks

RECIPE = RECIPES["adam"]


class Regressor(pl.LightningModule):
    def __init__(self, split):
        super().__init__()
        self.net = build(RECIPE, split, seed=0)

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return torch.nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


class Clocked(ntkstop.NTKEarlyStopping):
    """Adds up the time spent in the callback, apart from the checks that rebuild the kernel."""

    checking = rebuilding = 0.0

    def on_train_batch_start(self, *arguments):
        self.rebuilding += timed(lambda: super(Clocked, self).on_train_batch_start(*arguments))[0]

    def on_train_batch_end(self, *arguments):
        kernel, start = self._monitor._judge.anchor, time.perf_counter()
        super().on_train_batch_end(*arguments)
        if self._monitor._judge.anchor is kernel:
            self.checking += time.perf_counter() - start
        else:
            self.rebuilding += time.perf_counter() - start


def fit(split, callback, epochs, held_out=0):
    kept, batch_size = len(split.x) - held_out, RECIPE.batch_size(len(split.x))
    training = DataLoader(TensorDataset(split.x[:kept], split.y[:kept]), batch_size, shuffle=True)
    validation = DataLoader(TensorDataset(split.x[kept:], split.y[kept:]), batch_size)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=[callback],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    module = Regressor(split)
    seconds, _ = timed(lambda: trainer.fit(module, training, validation if held_out else None))
    return seconds, trainer.current_epoch


def compare(name, split, epochs):
    stop = Clocked(verbose=False)
    ours, our_epochs = fit(split, stop, epochs)
    patient = EarlyStopping("loss", patience=PATIENCE)
    theirs, their_epochs = fit(split, patient, epochs, held_out=len(split.x) // 5)
    return {
        "table": name,
        "epochs": our_epochs,
        "hold-out epochs": their_epochs,
        "seconds": ours,
        "of them on kernels": stop.rebuilding,
        "time / hold-out": ours / theirs,
        "checks / training": stop.checking / (ours - stop.checking - stop.rebuilding),
    }


def main():
    options = parser(__doc__)
    options.add_argument("--large", action="store_true", help="also the tables at 8000 rows")
    arguments = options.parse_args()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module=".*lightning")
    splits = {name: task(0) for name, task in table_tasks(arguments.data, arguments.large).items()}
    compare("warm-up", next(iter(splits.values())), epochs=1)
    rows = [
        compare(name, split, 5 if arguments.quick else RECIPE.budget(len(split.x)))
        for name, split in splits.items()
    ]
    summary = {
        "time / hold-out": geometric_mean(row["time / hold-out"] for row in rows),
        "largest checks / training": max(row["checks / training"] for row in rows),
    }
    print_table(rows)
    print_table([summary])
    save(arguments.out, "cost", summary | {"tables": rows})


if __name__ == "__main__":
    main()
