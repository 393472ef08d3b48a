"""What a careful user would do instead, read off two runs: on all rows, and on 80% of them."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.hold_out import PATIENCE, Curves, patience_stop
from benchmarks.stopping.recipes import mse


def error_curves(recipe, split, seed, hold_out):
    """The test MSE, and the hold-out's own."""
    rows = len(split.x)
    kept = split.kept if hold_out else rows
    measures = {"test": partial(mse, x=split.x_test, y=split.y_test)}
    if hold_out:
        measures["validation"] = partial(mse, x=split.x[kept:], y=split.y[kept:])
    model = recipe.model(split.x.shape[1], seed)
    steps = recipe.train(model, split.x[:kept], split.y[:kept], rows, seed)
    return Curves(measures).of(model, steps)


def both_curves(recipe, split, seed):
    return {part: error_curves(recipe, split, seed, part == "held") for part in ("whole", "held")}


def rivals(whole, held):
    """Each rival's test MSE, from the curves of one kind of weights. A diverged epoch is lost."""
    test, validation, held_test = (
        np.nan_to_num(curve, nan=np.inf)
        for curve in (whole["test"], held["validation"], held["test"])
    )
    patient, lowest = patience_stop(validation)[1], int(validation.argmin())
    return {
        "patience": held_test[patient],
        "whole_budget": held_test[lowest],
        "refit": test[lowest],
        "never": test[-1],
        "best": test.min(),
        "hold_out_estimate": validation[patient],
    }


def label_wave(changes, patience=PATIENCE, smoothed_epochs=3):
    """The epoch of the first minimum of changed predictions that stands for `patience` epochs."""
    smoothed = pd.Series(changes[1:]).rolling(smoothed_epochs, min_periods=1).mean()
    return 1 + patience_stop(list(smoothed), patience)[1]
