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

from ntkstop.left_out.copies import Path
from ntkstop.left_out.figures import LeftOutPredictions
from ntkstop.monitor.report import Check, LeftOut, Report, thinned
from ntkstop.monitor.rules.decision import State
from ntkstop.monitor.rules.estimates import Paths
from ntkstop.monitor.rules.gradients import GradientTest
from ntkstop.monitor.rules.progress import Progress, RecentMean
from ntkstop.monitor.storage.migrations import VERSION, ErrorCurve, migrated
from ntkstop.reporting.doubts import Doubt
from ntkstop.spectral.adaptive import FirstKernel

STORED_CHECKS = 200
_ESTIMATES = ("estimated_mse", "estimated_loss", "estimated_accuracy")
_REPORT = (
    *("status", "step", "reason", "noise_variance", "effective_dimension", "epoch", "error_name"),
    *(*_ESTIMATES, "standard_error", "delivered_step"),
)
_CHECK = (
    *("step", "ratio", "training_mse", "noise_variance", "effective_dimension"),
    *(*_ESTIMATES, "agreement", "training_loss", "gradient_ratio"),
)
_PROGRESS = ("rank", "offset", "signature")
_DECISION = ("origin", "built_at", "recent", "lowest", "passed_at")
_FIRST = ("share", "dependence", "noise_variance", "explained", "trust", "noise_share")
_PATHS = ("first_outputs", "first_patterns", "lowest_outputs", "lowest_shifts")
_CURVE = ("training", "left_out")
_MEAN = ("count", "value")
_PREDICTIONS = ("indices", "targets", "outputs")
_DOUBT_NAMES = {doubt.value: doubt.name for doubt in Doubt}


def _fields(owner: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return _values({name: getattr(owner, name) for name in names}, names)


def _values(state: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """A trainer may have loaded the tensors onto its device."""
    return {name: _copied_to_host(state[name]) for name in names}


def _copied_to_host(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.cpu()
    return list(value) if type(value) is list else value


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
    curves = iter(state["curves"].tolist())
    history = []
    for numbers, count in zip(state["numbers"].tolist(), state["scale_counts"], strict=True):
        step, ratio, mse, noise, dimension, *optional = numbers
        scales = tuple(next(curves) for _ in range(count))
        ratios = tuple(next(curves) for _ in range(count))
        optional = [None if math.isnan(value) else value for value in optional]
        history.append(Check(int(step), ratio, mse, noise, dimension, scales, ratios, *optional))
    return history


def _is_plain(key: Any) -> bool:
    if type(key) in (tuple, list):
        return all(map(_is_plain, key))
    return type(key) in (int, str, float)


def _keys_state(keys: Any) -> Any:
    if keys is None or isinstance(keys, Tensor):
        return keys
    if all(type(key) is int for key in keys):
        return torch.from_numpy(np.array(keys, np.int64))
    return keys if all(map(_is_plain, keys)) else None


def _left_out_state(left_out: LeftOut) -> dict[str, Any]:
    return {
        "errors": torch.from_numpy(left_out.errors),
        "pools": torch.from_numpy(left_out.pools.astype(np.uint8)),
        "keys": _keys_state(left_out.keys),
    }


def _left_out_in(state: dict[str, Any]) -> LeftOut:
    keys = state["keys"].tolist() if isinstance(state["keys"], Tensor) else state["keys"]
    return LeftOut(state["errors"].cpu().numpy(), state["pools"].cpu().long().numpy(), keys)


def _path_state(path: Path) -> dict[str, Any]:
    points = path.completed()
    return {"losses": [loss for loss, _ in points], "shifts": [shifts for _, shifts in points]}


def _path_in(state: dict[str, Any]) -> Path:
    return Path(list(zip(state["losses"], map(Tensor.cpu, state["shifts"]), strict=True)))


def _paths_state(paths: Paths) -> dict[str, Any]:
    return {
        "quoted": paths.quoted and _path_state(paths.quoted),
        "guiding": paths.guiding and _path_state(paths.guiding),
        "earlier_curve": paths.earlier_curve and _fields(paths.earlier_curve, _CURVE),
        **_fields(paths, _PATHS),
    }


def _paths_in(state: dict[str, Any]) -> Paths:
    curve = state["earlier_curve"]
    return Paths(
        quoted=state["quoted"] and _path_in(state["quoted"]),
        guiding=state["guiding"] and _path_in(state["guiding"]),
        earlier_curve=curve and ErrorCurve(**_values(curve, _CURVE)),
        **_values(state, _PATHS),
    )


def progress_state(progress: Progress) -> dict[str, Any]:
    return _fields(progress, _PROGRESS) | {
        "decision": _fields(progress.state, _DECISION),
        "first": progress.first and _fields(progress.first, _FIRST),
        "paths": _paths_state(progress.paths),
        "mean_residual": _fields(progress.mean_residual, _MEAN),
        "gradients_average": progress.gradients.state(),
    }


def progress_in(state: dict[str, Any]) -> Progress:
    return Progress(
        state=State(**_values(state["decision"], _DECISION)),
        first=state["first"] and FirstKernel(**_values(state["first"], _FIRST)),
        paths=_paths_in(state["paths"]),
        mean_residual=RecentMean(**_values(state["mean_residual"], _MEAN)),
        gradients=GradientTest(state["gradients_average"]),
        **_values(state, _PROGRESS),
    )


def state_of(rule: str, report: Report) -> dict[str, Any]:
    doubts = [_DOUBT_NAMES.get(text, text) for text in report.doubts]
    predictions = None
    if report.left_out_predictions is not None:
        predictions = _fields(report.left_out_predictions, _PREDICTIONS)
        predictions["indices"] = _keys_state(predictions["indices"])
    return {
        "version": VERSION,
        "rule": rule,
        "report": _fields(report, _REPORT) | {"doubts": doubts},
        "history": _history_state(report.history),
        "left_out": report.left_out and _left_out_state(report.left_out),
        "predictions": predictions,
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
    if state["predictions"] is not None:
        stored = _values(state["predictions"], _PREDICTIONS)
        report.left_out_predictions = LeftOutPredictions(**stored)
    return report
