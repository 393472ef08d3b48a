"""What a careful user would do instead, read off two runs: on all rows, and on 80% of them."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd
import torch

from benchmarks.stopping.recipes import mse

PATIENCE = 20
WEIGHTS = ("raw", "averaged")


class Averaged:
    """A twin that holds the same running average as `average=True`."""

    def __init__(self, model, twin=None):
        self.model, self.steps = copy.deepcopy(model) if twin is None else twin, 0
        self.pairs = [[p.detach() for p in m.parameters()] for m in (self.model, model)]

    def update(self):
        self.steps += 1
        torch._foreach_lerp_(*self.pairs, 9 / (self.steps + 8))


def patience_stop(validation, patience=PATIENCE):
    """(last epoch, best epoch) under Lightning's `EarlyStopping`."""
    best = 0
    for epoch, loss in enumerate(validation):
        if loss < validation[best]:
            best = epoch
        elif epoch - best >= patience:
            break
    return epoch, best


def error_curves(recipe, split, seed, hold_out):
    """For raw and averaged weights: the test MSE after each epoch, and the hold-out's own."""
    rows = len(split.x)
    kept = split.kept if hold_out else rows
    parts = {"test": (split.x_test, split.y_test)}
    if hold_out:
        parts["validation"] = (split.x[kept:], split.y[kept:])
    model = recipe.model(split.x.shape[1], seed)
    average = Averaged(model)
    curves = {weights: {name: [] for name in parts} for weights in WEIGHTS}
    for epoch_ended in recipe.train(model, split.x[:kept], split.y[:kept], rows, seed):
        average.update()
        if epoch_ended:
            for weights, net in zip(WEIGHTS, (model, average.model), strict=True):
                for name, part in parts.items():
                    curves[weights][name].append(mse(net, *part))
    return curves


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
