"""One run under ntkstop, and what its report said against what the test rows show."""

from __future__ import annotations

import math

import torch

from benchmarks.summary import run_of
from ntkstop import NTKMonitor

COVERAGE = 0.9


def scored(report, epoch_steps, errors):
    """`errors` are those of the delivered model on the test rows."""
    bound = report.error_bound(COVERAGE)
    return run_of(report, epoch_steps, errors.square().mean().item()) | {
        "estimate": report.estimated_mse or math.nan,
        "covered": math.nan if bound is None else (errors.abs() <= bound).float().mean().item(),
    }


def monitored_fit(recipe, x, y, seed, groups=None):
    model = recipe.model(x.shape[1], seed)
    size = recipe.batch_size(len(x))
    monitor = NTKMonitor(model, x, y, batch_size=size, groups=groups, verbose=False)
    for _ in recipe.train(model, x, y, len(x), seed):
        if monitor.step():
            break
    monitor.finish()
    return model, monitor.report


def monitored_run(recipe, split, seed):
    model, report = monitored_fit(recipe, split.x, split.y, seed, split.groups)
    epoch_steps = math.ceil(len(split.x) / recipe.batch_size(len(split.x)))
    with torch.no_grad():
        return scored(report, epoch_steps, model(split.x_test) - split.y_test)
