"""The hold-out on a table, read off the curves of one run on 80% of the rows."""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks.hold_out import Curves, patience_stop
from benchmarks.stopping.recipes import mse


def error_curves(recipe, split, seed):
    """The test MSE, and the hold-out's own."""
    kept = split.kept
    measures = {
        "test": partial(mse, x=split.x_test, y=split.y_test),
        "validation": partial(mse, x=split.x[kept:], y=split.y[kept:]),
    }
    model = recipe.model(split.x.shape[1], seed)
    steps = recipe.train(model, split.x[:kept], split.y[:kept], len(split.x), seed)
    return Curves(measures).of(model, steps)


def hold_outs(curves):
    """With each kind of weights. A diverged epoch is lost."""
    found = {}
    for weights, own in curves.items():
        validation = np.nan_to_num(own["validation"], nan=np.inf)
        last, best = patience_stop(validation)
        found[weights] = {
            "loss": own["test"][best],
            "true loss": own["test"][best],
            "estimate": validation[best],
            "epochs": last + 1,
        }
    return found
