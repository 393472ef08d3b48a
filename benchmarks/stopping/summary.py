"""Tables of geometric means: over each task's runs, and then over the tasks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.stopping.recipes import LARGE
from benchmarks.stopping.rivals import WEIGHTS, rivals

METHODS = ["test_mse", "patience", "whole_budget", "refit", "never"]


def records(task, rows, curves, ours):
    """One for each kind of weights, with ntkstop and its rivals like for like."""
    return [
        {"task": task, "rows": rows, "weights": weights}
        | ours[weights]
        | rivals(curves["whole"][weights], curves["held"][weights])
        for weights in WEIGHTS
    ]


def _mean(values, runs):
    return float(values.groupby(runs["task"]).mean().mean())


def _ratio(runs, top, bottom):
    return float(np.exp(_mean(np.log(runs[top] / runs[bottom]), runs)))


def _comparison(runs):
    over_best = {f"{name} / best": _ratio(runs, name, "best") for name in METHODS}
    return over_best | {f"ours / {n}": _ratio(runs, "test_mse", n) for n in METHODS[1:-1]}


def _estimates(runs):
    own = np.log(runs["estimate"] / runs["test_mse"])
    held = np.log(runs["hold_out_estimate"] / runs["patience"])
    return {
        "estimate / test": float(np.exp(_mean(own, runs))),
        "mean |log|": _mean(own.abs(), runs),
        "hold-out's": _mean(held.abs(), runs),
        "covered": _mean(runs["covered"], runs),
    }


def summarize(found):
    results = pd.DataFrame(found)
    parts = {"all": results, f"{LARGE} rows and more": results[results["rows"] >= LARGE]}
    groups = [
        ({"tasks": name, "weights": weights}, runs)
        for name, part in parts.items()
        for weights, runs in part.groupby("weights", sort=False)
    ]
    tasks = [
        ({"task": task, "rows": int(rows), "weights": weights}, runs)
        for (weights, rows, task), runs in results.groupby(["weights", "rows", "task"])
    ]
    return {
        "stopping": [key | _comparison(runs) for key, runs in groups],
        "estimates": [key | _estimates(runs) for key, runs in groups],
        "tasks": [
            key
            | {f"ours / {n}": _ratio(runs, "test_mse", n) for n in (*METHODS[1:-1], "best")}
            | {"stopped": float(runs["stopped"].mean()), "doubts": float(runs["doubts"].mean())}
            | _estimates(runs)
            for key, runs in tasks
        ],
    }
