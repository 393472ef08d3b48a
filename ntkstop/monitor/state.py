"""The stored form of a run: plain numbers, strings and tensors, for `weights_only=True`.

Every state has "version", "rule", "report", "history" and "left_out". That of a run that can go on
also has "next_check", "diverged_mse", "fingerprint", "anchor", "average" and "judge".
"""

from __future__ import annotations

import copy
import math
from typing import Any

import torch

from ntkstop.monitor.errors import LeftOut
from ntkstop.monitor.report import Check, Report, thinned

VERSION = 2
STORED_CHECKS = 200
_PLAIN = (
    "status",
    "step",
    "reason",
    "noise_variance",
    "effective_dimension",
    "doubts",
    "estimated_mse",
)
_NUMBERS = (
    "step",
    "ratio",
    "training_mse",
    "noise_variance",
    "effective_dimension",
    "estimated_mse",
)


def state_of(report: Report) -> dict[str, Any]:
    checks = thinned(report.history, STORED_CHECKS)
    numbers = [[getattr(check, name) for name in _NUMBERS] for check in checks]
    numbers = [[math.nan if value is None else value for value in row] for row in numbers]
    curves = [value for check in checks for value in (*check.scales, *check.ratios)]
    return {
        "version": VERSION,
        "report": {name: copy.copy(getattr(report, name)) for name in _PLAIN},
        "history": {
            "numbers": torch.tensor(numbers, dtype=torch.float64, device="cpu"),
            "scale_counts": [len(check.scales) for check in checks],
            "curves": torch.tensor(curves, dtype=torch.float64, device="cpu"),
        },
        "left_out": None if report.left_out is None else report.left_out.state(),
    }


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """It has no estimates. Its adaptive rule kept nothing that today's can use, so the kernel at
    its anchor, or else at the resumed weights, becomes the first."""
    numbers = state["history"]["numbers"].reshape(-1, len(_NUMBERS) - 1)
    numbers = torch.nn.functional.pad(numbers, (0, 1), value=math.nan)
    return {name: value for name, value in state.items() if name not in ("targets", "start")} | {
        "version": 2,
        "report": state["report"] | {"estimated_mse": None},
        "history": state["history"] | {"numbers": numbers},
        "left_out": None,
        "fingerprint": None,
        "average": None,
        "judge": {"built_at": state.get("judge", {}).get("built_at", 0), "first": None},
    }


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    state = _from_version_1(state) if state.get("version") == 1 else state
    if state.get("version") != VERSION:
        raise ValueError(
            f"The stored ntkstop state has version {state.get('version')!r}, and this release "
            f"reads versions up to {VERSION}. Upgrade ntkstop, or resume without it."
        )
    return state


def report_in(state: dict[str, Any]) -> Report:
    state = migrated(state)
    stored, history, start = state["history"], [], 0
    curves = stored["curves"].tolist()
    for numbers, count in zip(stored["numbers"].tolist(), stored["scale_counts"], strict=True):
        step, ratio, mse, noise, dimension, estimate = numbers
        scales, ratios = (tuple(curves[i : i + count]) for i in (start, start + count))
        estimate = None if math.isnan(estimate) else estimate
        history.append(Check(int(step), ratio, mse, noise, dimension, scales, ratios, estimate))
        start += 2 * count
    report = Report(**copy.deepcopy(state["report"]), history=history)
    report.left_out = state["left_out"] and LeftOut.restored(state["left_out"])
    return report
