"""The stored form of a run: plain numbers, strings and tensors, for `weights_only=True`.

Every state has the keys of `state_of`. `Run.state_dict` adds those that a run needs to go on. All
keys are spelled out, so that no renaming elsewhere changes the format.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.monitor.adaptive import Progress
from ntkstop.monitor.migrations import VERSION, migrated
from ntkstop.monitor.report import Check, LeftOut, Report, thinned
from ntkstop.reporting.doubts import Doubt
from ntkstop.spectral.adaptive import ErrorCurve, FirstKernel

STORED_CHECKS = 200
_ESTIMATES = "estimated_mse estimated_loss estimated_accuracy"
_REPORT = f"status step reason noise_variance effective_dimension epoch error_name {_ESTIMATES}"
_CHECK = f"step ratio training_mse noise_variance effective_dimension {_ESTIMATES} agreement"
_PROGRESS = "origin built_at rank offset signature"
_FIRST = "share dependence noise_variance explained trust"
_DOUBT_NAMES = {doubt.value: doubt.name for doubt in Doubt}


def _fields(owner: Any, names: str) -> dict[str, Any]:
    return _values({name: getattr(owner, name) for name in names.split()}, names)


def _values(state: dict[str, Any], names: str) -> dict[str, Any]:
    found = {name: state[name] for name in names.split()}
    return {name: list(value) if type(value) is list else value for name, value in found.items()}


def _history_state(history: list[Check]) -> dict[str, Any]:
    checks = thinned(history, STORED_CHECKS)
    numbers = [_fields(check, _CHECK).values() for check in checks]
    table = [[math.nan if value is None else value for value in row] for row in numbers]
    curves = [value for check in checks for value in (*check.scales, *check.ratios)]
    return {
        "numbers": torch.tensor(table, dtype=torch.float64, device="cpu"),
        "scale_counts": [len(check.scales) for check in checks],
        "curves": torch.tensor(curves, dtype=torch.float64, device="cpu"),
    }


def _history_in(state: dict[str, Any]) -> list[Check]:
    curves, history, start = state["curves"].tolist(), [], 0
    for numbers, count in zip(state["numbers"].tolist(), state["scale_counts"], strict=True):
        step, ratio, mse, noise, dimension, *others = numbers
        scales, ratios = (tuple(curves[i : i + count]) for i in (start, start + count))
        known = [None if math.isnan(value) else value for value in others]
        history.append(Check(int(step), ratio, mse, noise, dimension, scales, ratios, *known))
        start += 2 * count
    return history


def _is_plain(key: Any) -> bool:
    if type(key) in (tuple, list):
        return all(map(_is_plain, key))
    return type(key) in (int, str, float)


def _left_out_state(left_out: LeftOut) -> dict[str, Any]:
    keys: Any = left_out.keys
    if keys is not None and all(type(key) is int for key in keys):
        keys = torch.tensor(keys, device="cpu")
    elif keys is not None and not all(map(_is_plain, keys)):
        keys = None
    pools = torch.from_numpy(left_out.pools.astype(np.uint8))
    return {"errors": torch.from_numpy(left_out.errors), "pools": pools, "keys": keys}


def _left_out_in(state: dict[str, Any]) -> LeftOut:
    keys = state["keys"].tolist() if isinstance(state["keys"], Tensor) else state["keys"]
    return LeftOut(state["errors"].cpu().numpy(), state["pools"].cpu().long().numpy(), keys)


def progress_state(progress: Progress) -> dict[str, Any]:
    first = progress.first
    curve = first and first.curve and _fields(first.curve, "training left_out")
    first_state = first and _fields(first, _FIRST) | {"curve": curve}
    return _fields(progress, _PROGRESS) | {"first": first_state}


def progress_in(state: dict[str, Any]) -> Progress:
    if first := state["first"]:
        curve = first["curve"] and ErrorCurve(
            first["curve"]["training"], first["curve"]["left_out"]
        )
        first = FirstKernel(**_values(first, _FIRST), curve=curve)
    return Progress(**_values(state, _PROGRESS), first=first)


def state_of(rule: str, report: Report) -> dict[str, Any]:
    doubts = [_DOUBT_NAMES.get(text, text) for text in report.doubts]
    return {
        "version": VERSION,
        "rule": rule,
        "report": _fields(report, _REPORT) | {"doubts": doubts},
        "history": _history_state(report.history),
        "left_out": report.left_out and _left_out_state(report.left_out),
    }


def report_in(state: dict[str, Any]) -> Report:
    state = migrated(state)
    names = state["report"]["doubts"]
    report = Report(
        **_values(state["report"], _REPORT),
        history=_history_in(state["history"]),
        doubts=[Doubt[name].value if name in Doubt.__members__ else name for name in names],
    )
    report.left_out = state["left_out"] and _left_out_in(state["left_out"])
    return report
