"""Tables of geometric means: over each task's runs, and then over the tasks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.hold_out import WEIGHTS
from benchmarks.stopping.recipes import LARGE
from benchmarks.stopping.rivals import rivals

METHODS = ["test_mse", "patience", "whole_budget", "refit", "never"]


def records(labels, curves, ours):
    """One for each kind of weights, like for like. `labels`: the kind, task, rows and schedule."""
    return [
        labels
        | {"weights": weights}
        | ours[weights]
        | rivals(curves["whole"][weights], curves["held"][weights])
        for weights in WEIGHTS
    ]


def _mean(values, runs):
    return float(values.groupby(runs["task"]).mean().mean())


def ratio(runs, top, bottom):
    return float(np.exp(_mean(np.log(runs[top] / runs[bottom]), runs)))


def _worst(runs, bottom):
    return max(ratio(task, "test_mse", bottom) for _, task in runs.groupby("task"))


def _comparison(runs):
    ratios = {f"ours / {name}": ratio(runs, "test_mse", name) for name in METHODS[1:]}
    worst = {f"worst / {name}": _worst(runs, name) for name in ("patience", "never")}
    return ratios | worst | {f"{name} / best": ratio(runs, name, "best") for name in METHODS}


def _estimates(runs):
    own = np.log(runs["estimate"] / runs["test_mse"])
    held = np.log(runs["hold_out_estimate"] / runs["patience"])
    return {
        "estimate / test": float(np.exp(_mean(own, runs))),
        "mean |log|": _mean(own.abs(), runs),
        "hold-out's": _mean(held.abs(), runs),
        "under 2/3": float((own < np.log(2 / 3)).mean()),
        "hold-out's under": float((held < np.log(2 / 3)).mean()),
        "lowest": float(np.exp(own.min())),
        "hold-out's lowest": float(np.exp(held.min())),
        "covered": _mean(runs["covered"], runs),
    }


def _by(results, *columns):
    for values, runs in results.groupby(list(columns), sort=False):
        yield dict(zip(columns, values, strict=True)), runs


def summarize(found):
    results = pd.DataFrame(found)
    large = results[results["rows"] >= LARGE].assign(kind=f"{LARGE} rows and more")
    by_schedule = _by(pd.concat([results, large]), "kind", "schedule", "weights")
    return {
        "tasks": [
            key
            | {f"ours / {n}": ratio(runs, "test_mse", n) for n in ("patience", "never", "best")}
            | {"stopped": float(runs["stopped"].mean())}
            | _estimates(runs)
            for key, runs in _by(results, "weights", "task")
        ],
        "stopping": [key | _comparison(runs) for key, runs in by_schedule],
        "estimates": [key | _estimates(runs) for key, runs in _by(results, "kind", "weights")],
    }
