"""One run under ntkstop, and what its report said against what the test rows show."""

from __future__ import annotations

import torch

from ntkstop import NTKMonitor

COVERAGE = 0.9


def scored(report, errors):
    """`errors` are those of the delivered model on the test rows."""
    return {
        "test_mse": errors.square().mean().item(),
        "estimate": report.estimated_mse,
        "covered": (errors.abs() <= report.error_bound(COVERAGE)).float().mean().item(),
        "step": report.step,
        "stopped": report.stopped,
        "doubts": len(report.doubts),
    }


def monitored_fit(recipe, x, y, seed, average=False, groups=None):
    model = recipe.model(x.shape[1], seed)
    monitor = NTKMonitor(
        model,
        x,
        y,
        batch_size=recipe.batch_size(len(x)),
        average=average,
        groups=groups,
        verbose=False,
    )
    for _ in recipe.train(model, x, y, len(x), seed):
        if monitor.step():
            break
    monitor.finish()
    return model, monitor.report


def monitored_run(recipe, split, seed, average):
    model, report = monitored_fit(recipe, split.x, split.y, seed, average, split.groups)
    with torch.no_grad():
        return scored(report, model(split.x_test) - split.y_test)
