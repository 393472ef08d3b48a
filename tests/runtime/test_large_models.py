"""Gradient checkpointing, and progress while our work takes long."""

import io
import sys

import pytest
import torch
from pytorch_lightning.callbacks import TQDMProgressBar
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from ntkstop import NTKEarlyStopping
from ntkstop.reporting import progress
from tests.project import Custom, fit, loader, same_weights


def blocks():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 16), *(nn.Linear(16, 16) for _ in range(4)), nn.Linear(16, 1))


@pytest.mark.parametrize("reentrant", [False, True])
def test_under_checkpointing_the_verdict_is_the_same_from_smaller_batches(reentrant):
    sizes = []

    def step(net, x, y, wrap=lambda block, x: checkpoint(block, x, use_reentrant=reentrant)):
        sizes.extend([len(x)] * (not net.training))  # only while measuring
        x = net[0](x)
        for layer in net[1:-1]:
            x = wrap(lambda x, layer=layer: x + F.dropout(layer(x).tanh(), 0.1), x)
        return F.mse_loss(net[-1](x)[:, 0], y)

    stop, plain, rows = NTKEarlyStopping(), NTKEarlyStopping(), loader(batch_size=40)
    fit(stop, module := Custom(step, blocks()), rows)
    assert max(sizes) == 40 // (2 * 4)
    fit(plain, other := Custom(lambda *batch: step(*batch, lambda f, x: f(x)), blocks()), rows)
    assert stop.report.stopped
    assert stop.report.estimated_mse == pytest.approx(plain.report.estimated_mse, rel=1e-3)
    assert same_weights(module, other)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
@pytest.mark.parametrize(("verbose", "bar"), [(True, True), (True, False), (False, True)])
def test_progress_and_the_ratio_come_with_the_trainers_bar(
    verbose, bar, stream, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", errors := stream())
    stop = NTKEarlyStopping(verbose=verbose)
    trainer = fit([stop, *[TQDMProgressBar()] * bar], enable_progress_bar=bar)
    shown = capsys.readouterr().out
    assert ("ntkstop: building the kernel" in errors.getvalue()) == (verbose and bar)
    assert ("ntk/ratio" in shown) == (verbose and bar)
    assert (f"in epoch {trainer.current_epoch - 1}" in shown) == verbose
    assert stop.report.epoch == stop.report.step - 1
