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

from ntkstop.left_out.cross_validation import ShiftPath
from ntkstop.left_out.figures import LeftOutPredictions
from ntkstop.monitor.report import Check, LeftOut, PerRow, Report, thinned
from ntkstop.monitor.rules.decision import Point, State
from ntkstop.monitor.rules.estimator import ErrorCurve, OutOfFoldEstimator, Stage
from ntkstop.monitor.rules.rule_state import RuleState
from ntkstop.monitor.storage.migrations import VERSION, migrated
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.aliases import Key, StoredState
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
_PROGRESS = ("rank", "offset", "groups")
_DECISION = ("origin", "built_at", "first_loss", "agreed_at", "spent_at", "grown_at")
_FIRST = ("dependence", "noise_variance", "explained", "trust", "flatness")
_ESTIMATOR = ("start", "early", "level")
_STAGE = ("step", "training_loss")
_CURVE = ("training", "left_out")
_PREDICTIONS = ("indices", "targets", "outputs")


def _fields(owner: Any, names: tuple[str, ...]) -> StoredState:
    return _values({name: getattr(owner, name) for name in names}, names)


def _values(state: StoredState, names: tuple[str, ...]) -> StoredState:
    """A trainer may have loaded the tensors onto its device."""
    return {name: _copied_to_cpu(state[name]) for name in names}


def _copied_to_cpu(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.cpu()
    return list(value) if type(value) is list else value


def _history_state(history: list[Check]) -> StoredState:
    checks = thinned(history, STORED_CHECKS)
    numbers = [_fields(check, _CHECK).values() for check in checks]
    table = [[math.nan if value is None else value for value in row] for row in numbers]
    curves = [value for check in checks for value in (*check.scales, *check.ratios)]
    return {
        "numbers": torch.tensor(table, dtype=torch.float64, device="cpu"),
        "scale_counts": [len(check.scales) for check in checks],
        "curves": torch.tensor(curves, dtype=torch.float64, device="cpu"),
    }


def _history_in(state: StoredState) -> list[Check]:
    curves = iter(state["curves"].tolist())
    history = []
    for numbers, count in zip(state["numbers"].tolist(), state["scale_counts"], strict=True):
        step, ratio, mse, noise, dimension, *optional = numbers
        scales = tuple(next(curves) for _ in range(count))
        ratios = tuple(next(curves) for _ in range(count))
        optional = [None if math.isnan(value) else value for value in optional]
        history.append(Check(int(step), ratio, mse, noise, dimension, scales, ratios, *optional))
    return history


def _is_plain(key: Key) -> bool:
    if type(key) in (tuple, list):
        return all(map(_is_plain, key))
    return type(key) in (int, str, float)


def _keys_state(keys: Any) -> Any:
    if keys is None or isinstance(keys, Tensor):
        return keys
    if all(type(key) is int for key in keys):
        return torch.from_numpy(np.array(keys, np.int64))
    return keys if all(map(_is_plain, keys)) else None


def _left_out_state(left_out: LeftOut) -> StoredState:
    return {
        "errors": torch.from_numpy(left_out.errors),
        "pools": torch.from_numpy(left_out.pools.astype(np.uint8)),
        "keys": _keys_state(left_out.keys),
    }


def _left_out_in(state: StoredState) -> LeftOut:
    keys = state["keys"].tolist() if isinstance(state["keys"], Tensor) else state["keys"]
    return LeftOut(state["errors"].cpu().numpy(), state["pools"].cpu().long().numpy(), keys)


def _stage_state(stage: Stage) -> StoredState:
    losses, shifts = zip(*stage.path.completed(), strict=True)
    return _fields(stage, _STAGE) | {"losses": list(losses), "shifts": [s.cpu() for s in shifts]}


def _stage_in(state: StoredState) -> Stage:
    points = list(zip(state["losses"], map(Tensor.cpu, state["shifts"]), strict=True))
    return Stage(path=ShiftPath(points), **_values(state, _STAGE))


def _estimator_state(estimator: OutOfFoldEstimator) -> StoredState:
    return _fields(estimator, _ESTIMATOR) | {
        "stages": list(map(_stage_state, estimator.stages)),
        "earlier_curve": estimator.earlier_curve and _fields(estimator.earlier_curve, _CURVE),
    }


def _estimator_in(state: StoredState) -> OutOfFoldEstimator:
    curve = state["earlier_curve"]
    return OutOfFoldEstimator(
        stages=tuple(map(_stage_in, state["stages"])),
        earlier_curve=curve and ErrorCurve(**_values(curve, _CURVE)),
        **_values(state, _ESTIMATOR),
    )


def _decision_state(state: State) -> StoredState:
    points = {"recent": list(map(tuple, state.recent)), "lowest": state.lowest and (*state.lowest,)}
    return _fields(state, _DECISION) | points


def _decision_in(state: StoredState) -> State:
    return State(
        recent=tuple(Point(*point) for point in state["recent"]),
        lowest=state["lowest"] and Point(*state["lowest"]),
        **_values(state, _DECISION),
    )


def _first_kernel_state(first: FirstKernel) -> StoredState:
    return {"share": first.noise_fraction} | _fields(first, _FIRST)


def _first_kernel_in(state: StoredState) -> FirstKernel:
    return FirstKernel(state["share"], **_values(state, _FIRST))


def with_rule_state(state: StoredState, progress: RuleState | None) -> StoredState:
    if progress is None:
        return state | {"progress": None}
    stored = _fields(progress, _PROGRESS) | {
        "decision": _decision_state(progress.state),
        "first": progress.first and _first_kernel_state(progress.first),
        "estimator": _estimator_state(progress.estimator),
    }
    return state | {"progress": stored}


def rule_state_in(state: StoredState) -> RuleState:
    return RuleState(
        state=_decision_in(state["decision"]),
        first=state["first"] and _first_kernel_in(state["first"]),
        estimator=_estimator_in(state["estimator"]),
        **_values(state, _PROGRESS),
    )


def state_of(rule: str, report: Report, doubts: list[str]) -> StoredState:
    """`doubts` are the names of the report's."""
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


def report_in(state: StoredState) -> Report:
    state = migrated(state)
    names = state["report"]["doubts"]
    report = Report(
        **_values(state["report"], _REPORT),
        history=_history_in(state["history"]),
        doubts=[Doubt[name].value if name in Doubt.__members__ else name for name in names],
    )
    errors = state["left_out"] and _left_out_in(state["left_out"])
    stored = state["predictions"]
    predictions = stored and LeftOutPredictions(**_values(stored, _PREDICTIONS))
    report.take_rows_from(lambda: PerRow(errors, predictions))
    return report
