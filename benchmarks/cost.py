"""Wall time of a Lightning fit with the callback, beside the patience-20 hold-out fit."""

from __future__ import annotations

import logging
import warnings
from statistics import geometric_mean

import pandas as pd
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import ntkstop
from benchmarks.common import QUIET, parser, print_table, save, timed
from benchmarks.hold_out import HoldOut
from benchmarks.split import time_split
from benchmarks.stopping.design import tasks
from benchmarks.stopping.recipes import RECIPES, mse

RECIPE = RECIPES["adam"]


class Regressor(pl.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def training_step(self, batch):
        return torch.nn.functional.mse_loss(self.net(batch[0]).flatten(), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam((p for p in self.parameters() if p.requires_grad), 1e-3)


def fit(net, x, y, batch_size, callbacks, held_out=0, **limits):
    """(seconds, epochs)"""
    logging.disable(logging.INFO)
    kept = len(x) - held_out
    training = DataLoader(TensorDataset(x[:kept], y[:kept]), batch_size, shuffle=True)
    validation = DataLoader(TensorDataset(x[kept:], y[kept:]), batch_size) if held_out else None
    trainer = pl.Trainer(callbacks=callbacks, **QUIET | limits)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=".*lightning")
        seconds, _ = timed(lambda: trainer.fit(Regressor(net), training, validation))
    return seconds, trainer.current_epoch


def compare(name, split, epochs, average=False):
    def run(callback, held_out=0):
        net, size = RECIPE.model(split.x.shape[1], 0), RECIPE.batch_size(len(split.x))
        cost = fit(net, split.x, split.y, size, [callback], held_out, max_epochs=epochs)
        return *cost, mse(net, split.x_test, split.y_test)

    with time_split() as shares:
        ours, our_epochs, error = run(ntkstop.NTKEarlyStopping(verbose=False, average=average))
    patient = HoldOut().callback(pl, lambda module: module.trainer.callback_metrics["loss"].item())
    theirs, their_epochs, rival = run(patient, len(split.x) // 5)
    epochs = {"epochs": our_epochs, "hold-out epochs": their_epochs}
    ratios = {"MSE / hold-out": error / rival, "time / hold-out": ours / theirs}
    return {"table": name, **epochs, "seconds": ours} | ratios | shares


def long_run(rows, epochs):
    """The callback's own time over training's, in a run that a tiny `c` keeps from stopping."""
    x, stop = torch.randn(rows, 6), ntkstop.NTKEarlyStopping(verbose=False, average=True, c=1e-3)
    y = (1.5 * x[:, 0]).sin() + x[:, 1] * x[:, 2]
    with time_split() as shares:
        fit(RECIPE.model(6, 0), x, y, RECIPE.batch_size(rows), [stop], max_epochs=epochs)
    return {
        "rows": rows,
        "stopped": stop.report.stopped,
        "added": 1 / shares["training"] - 1,
    } | shares


def main():
    arguments = parser(__doc__, tuning=True).parse_args()
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)
    splits = {
        name: task(0)
        for name, task in tasks("tables", not arguments.tuning, arguments.data).items()
    }
    if arguments.quick:
        splits = dict(list(splits.items())[:1])
    compare("warm-up", next(iter(splits.values())), epochs=1)
    found = {}
    for weights in ("raw", "averaged"):
        found[weights] = rows = [
            compare(
                name, split, 2 if arguments.quick else RECIPE.budget(len(split.x)), weights != "raw"
            )
            for name, split in splits.items()
        ]
        table = pd.DataFrame(rows)
        ratios, shares = table["time / hold-out"], table.loc[:, "training":].mean().to_dict()
        print_table(rows)
        means = {name: geometric_mean(table[name]) for name in table if "/" in name}
        print_table([means | {"worst time": ratios.max()} | shares])
    long_runs = [(500, 3)] if arguments.quick else [(500, 300), (5000, 300)]
    found["long runs"] = [long_run(rows, epochs) for rows, epochs in long_runs]
    print_table(found["long runs"])
    save(arguments.out, "cost", found)


if __name__ == "__main__":
    main()
