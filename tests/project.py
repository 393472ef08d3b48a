"""A small Lightning project."""

import pytorch_lightning as pl
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from tests.data import mlp, regression

X, Y = regression(120, noise=0.7)
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def adam(parameters):
    return torch.optim.Adam(parameters, 0.01)


class Steps:
    """A module's body, for the LightningModule of either package."""

    def __init__(self, net=None, optimizer=adam, unpack=tuple):
        super().__init__()
        self.net = mlp() if net is None else net
        self.make_optimizer, self.unpack = optimizer, unpack

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        x, y = self.unpack(batch)
        return F.mse_loss(self.net(x).reshape(y.shape), y.to(self.dtype))

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


class Regressor(Steps, pl.LightningModule):
    pass


class Custom(pl.LightningModule):
    """`step(net, *batch)` is the loss. Unless one is given, it has no forward."""

    def __init__(self, step, net=None, forward=None, rate=0.01):
        super().__init__()
        self.net, self.step, self.rate = mlp() if net is None else net, step, rate
        if forward is not None:
            self.forward = lambda x: forward(self.net, x)

    def training_step(self, batch, batch_idx):
        return self.step(self.net, *batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.rate)


def loader(x=X, y=Y, batch_size=None, **options):
    return DataLoader(TensorDataset(x, y), batch_size or len(x), **options)


def fit(callbacks, module=None, data=None, ckpt_path=None, validation=None, **options):
    callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
    trainer = pl.Trainer(**QUIET | {"max_epochs": 300, "callbacks": callbacks} | options)
    data = loader() if data is None else data
    trainer.fit(Regressor() if module is None else module, data, validation, ckpt_path=ckpt_path)
    return trainer


def same_weights(first, second):
    first, second = (s if isinstance(s, dict) else s.state_dict() for s in (first, second))
    return first.keys() == second.keys() and all(
        torch.equal(first[k], second[k]) for k in first if torch.is_tensor(first[k])
    )


@torch.no_grad()
def mse_of(net, x, y):
    return F.mse_loss(net.eval()(x)[:, 0], y).item()


def delivered_check(report):
    return next(check for check in report.history if check.step == report.delivered_step)
