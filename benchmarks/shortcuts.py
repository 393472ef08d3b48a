"""What each path that exists only for speed is worth: the time without it over that with it."""

from __future__ import annotations

from functools import partial
from unittest.mock import patch

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import ntkstop
from benchmarks.baselines import Encoder, wide_mlp
from benchmarks.common import parser, print_table, save, timed
from ntkstop.kernels import products, pullback, sketch, tracer
from ntkstop.monitor.measurements import Measurements


def set_up(model, *shape):
    def loss(model, batch):
        return (model(batch[0]) - batch[1]).square().mean()

    loader = DataLoader(TensorDataset(torch.randn(shape), torch.randn(shape[0], 1)), 32)
    return partial(ntkstop.NTKMonitor.from_loss, model, loader, loss, verbose=False)


def kernel(model, rows):
    return partial(ntkstop.empirical_ntk, model, torch.randn(rows, 8))


def shortcuts():
    """How to switch each off, and a piece of work that it is for."""
    normalized, surveyed = wide_mlp(128), Measurements._surveyed
    for layer in normalized[::2]:
        nn.utils.parametrizations.weight_norm(layer)
    return {
        "one backward pass once the layout is known": (
            (tracer, "LEARNED_BATCHES", 10**9),
            set_up(wide_mlp(128), 3000, 8),
        ),
        "the first kernel shares the survey's pass": (
            (Measurements, "_surveyed", lambda self, work, **_: surveyed(self, work)),
            set_up(Encoder(128), 256, 16, 8),
        ),
        "factors are folded before they are multiplied": (
            (sketch, "FOLDED_SHAPE", (10**5, 10**5)),
            set_up(Encoder(384), 96, 16, 8),
        ),
        "a bias is a column of ones": (
            (products, "_is_bias_of", lambda *_: False),
            kernel(wide_mlp(), 2000),
        ),
        "weight norm keeps its factors": ((pullback, "WEIGHT_NORM", ""), kernel(normalized, 500)),
    }


def main():
    arguments, rows = parser(__doc__, tables=False).parse_args(), []
    torch.set_num_threads(1)
    for name, (switch, work) in shortcuts().items():
        taken, avoided = [], []
        for _ in range(1 if arguments.quick else 5):
            taken.append(timed(work)[0])
            with patch.object(*switch):
                avoided.append(timed(work)[0])
        rows.append({"shortcut": name, "without / with": min(avoided) / min(taken)})
    print_table(rows)
    save(arguments.out, "shortcuts", {"results": rows})


if __name__ == "__main__":
    main()
