"""The stored form of a report: plain numbers, strings and tensors, for `weights_only=True`."""

from __future__ import annotations

import copy
from typing import Any

import torch

from ntkstop.monitor.report import Check, Report, thinned

VERSION = 1
STORED_CHECKS = 200
_PLAIN = ("status", "step", "reason", "noise_variance", "effective_dimension", "doubts")
_NUMBERS = ("step", "ratio", "training_mse", "noise_variance", "effective_dimension")


def state_of(report: Report) -> dict[str, Any]:
    checks = thinned(report.history, STORED_CHECKS)
    numbers = [[getattr(check, name) for name in _NUMBERS] for check in checks]
    curves = [value for check in checks for value in (*check.scales, *check.ratios)]
    return {
        "version": VERSION,
        "report": {name: copy.copy(getattr(report, name)) for name in _PLAIN},
        "history": {
            "numbers": torch.tensor(numbers, dtype=torch.float64, device="cpu"),
            "scale_counts": [len(check.scales) for check in checks],
            "curves": torch.tensor(curves, dtype=torch.float64, device="cpu"),
        },
    }


def report_in(state: dict[str, Any]) -> Report:
    if state.get("version") != VERSION:
        raise ValueError(
            f"The stored ntkstop state has version {state.get('version')!r}, and this release "
            f"reads version {VERSION}. Upgrade ntkstop, or resume without it."
        )
    stored, history, start = state["history"], [], 0
    curves = stored["curves"].tolist()
    for numbers, count in zip(stored["numbers"].tolist(), stored["scale_counts"], strict=True):
        step, ratio, mse, noise, dimension = numbers
        scales, ratios = (tuple(curves[i : i + count]) for i in (start, start + count))
        history.append(Check(int(step), ratio, mse, noise, dimension, scales, ratios))
        start += 2 * count
    return Report(**copy.deepcopy(state["report"]), history=history)
