"""From each released format of the stored state to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

VERSION = 5

_PICKLED_OPTIONS = (
    "noise_variance rule check_every max_rows residual c seed average groups unpack forward data "
    "width_advice checkpoint verbose"
)
# Versions 1 and 2 stored each doubt as its sentence. These are their first words.
_DOUBTS = {
    "The noise estimate collapsed": "COLLAPSED",
    "The first kernel finds no signal": "NO_SIGNAL",
    "The noise estimate kept falling": "KEPT_FALLING",
    "The rows look dependent": "DEPENDENT",
    "The tangent kernel moved far": "KERNEL_MOVED",
    "The kernel could not be rebuilt": "REBUILD_FAILED",
    "The step size is not below": "LARGE_STEP",
    "The training rows change": "AUGMENTED",
    "The monitored rows are the first": "STREAMED",
    "The loss does not treat errors": "UNSUITED_LOSS",
    "No residual was found": "UNREAD_LOSS",
    "One term of the loss": "PART_OF_LOSS",
}


@dataclass(frozen=True)
class ErrorCurve:
    """A first kernel's training and left-out MSE along its ridges, from the closest fit up.

    It is all that versions 2 to 4 kept of that kernel, so a run resumed from them estimates by it.
    """

    training: list[float]
    left_out: list[float]

    def test_mse(self, training_mse: float, fall: float) -> float:
        """The network overfits by as much as the ridge fit with its training MSE does.

        Where σ² has had a `fall` by some factor, a training MSE that much lower does not count.
        """
        if not math.isfinite(training_mse):
            return math.inf
        best = int(np.argmin(self.left_out))
        level = max(training_mse, min(fall * training_mse, self.training[best]))
        gaps = np.subtract(self.left_out, self.training).clip(0)
        return max(level + float(np.interp(level, self.training, gaps)), self.left_out[best])


def _without(state: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in names}


def _widened(history: dict[str, Any], columns: int, new_columns: int) -> dict[str, Any]:
    """The history's table of numbers, with more columns that are unknown."""
    numbers = history["numbers"].reshape(-1, columns)
    padded = torch.nn.functional.pad(numbers, (0, new_columns), value=math.nan)
    return history | {"numbers": padded}


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no estimates, and nothing that today's adaptive rule can use.

    So the kernel at its anchor, or else at the resumed weights, becomes the first.
    """
    return _without(state, "targets", "start") | {
        "version": 2,
        "report": state["report"] | {"estimated_mse": None},
        "history": _widened(state["history"], 5, 1),
        "left_out": None,
        "fingerprint": None,
        "average": None,
        "judge": {"built_at": state.get("judge", {}).get("built_at", 0), "first": None},
    }


def _name_of(doubt: str) -> str:
    """A sentence that is not known stays as it is."""
    for first_words, name in _DOUBTS.items():
        if doubt.startswith(first_words):
            return name
    return doubt


def _progress_of(judge: dict[str, Any]) -> dict[str, Any]:
    """Version 2 knew no blocks, and trusted a later kernel in full."""
    old = judge["first"] or {}
    first = old and {
        "share": old["share"],
        "dependence": 1.0,
        "noise_variance": old["noise_variance"],
        "explained": max(0.0, old["explained"]),
        "trust": 1.0,
        "curve": {"training": old["training"], "left_out": old["left_out"]},
    }
    return {
        "origin": old.get("step", 0),
        "built_at": judge["built_at"],
        "rank": judge.get("rank", 256),
        "first": first or None,
        "offset": old.get("offset"),
        "signature": old.get("signature"),
    }


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    report = state["report"]
    doubts = list(map(_name_of, report["doubts"]))
    left_out = state["left_out"]
    progress = None
    if state.get("judge") and state["rule"] == "adaptive":
        progress = _progress_of(state["judge"])
    return _without(state, "judge") | {
        "version": 3,
        "has_groups": False,
        "report": report | {"doubts": doubts, "epoch": None, "error_name": "MSE"},
        "left_out": left_out and left_out | {"pools": left_out["groups"]},
        "progress": progress,
    }


def _from_version_3(state: dict[str, Any]) -> dict[str, Any]:
    """Version 3 has no estimated loss or accuracy, and no agreement."""
    return state | {
        "version": 4,
        "report": state["report"] | {"estimated_loss": None, "estimated_accuracy": None},
        "history": _widened(state["history"], 6, 3),
    }


def _from_version_4(state: dict[str, Any]) -> dict[str, Any]:
    """Version 4 has no left-out predictions and never went back. Its estimate is from a curve."""
    report = state["report"]
    state = state | {
        "version": 5,
        "report": report | {"standard_error": None, "delivered_step": report["step"]},
        "history": _widened(state["history"], 9, 2),
        "predictions": None,
    }
    progress = state.get("progress")
    if not progress:
        return state
    decision = {
        "origin": progress["origin"],
        "built_at": progress["built_at"],
        "recent": (),
        "lowest": None,
        "passed_at": None,
    }
    paths = dict.fromkeys(("quoted", "guiding", "first_outputs", "first_patterns"))
    paths |= dict.fromkeys(("lowest_outputs", "lowest_shifts"))
    paths["earlier_curve"] = progress["first"] and progress["first"]["curve"]
    first = progress["first"] and progress["first"] | {"noise_share": 1.0}
    progress = progress | {"first": first}
    means = {"mean_residual": {"count": 0, "value": None}, "gradients_average": None}
    return state | {"progress": progress | means | {"decision": decision, "paths": paths}}


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3, 4: _from_version_4}


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    while state.get("version") in _MIGRATIONS:
        state = _MIGRATIONS[state["version"]](state)
    if state.get("version") != VERSION:
        raise ValueError(
            f"The stored ntkstop state has version {state.get('version')!r}, and this release "
            f"reads versions up to {VERSION}. Upgrade ntkstop, or resume without it."
        )
    return state


def migrated_pickle(pickled: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3, a front end was pickled as its attributes, which `ntkstop.released` opens.

    They differed between front ends and releases, so each part is sought under all of its names.
    """
    if "version" in pickled:
        return pickled
    parts = _parts_of(pickled)
    state = parts.get("state") or {}
    if state and parts.get("live"):  # skorch kept each weight together with its average
        state = state | {"live": {name: pair[0] for name, pair in parts["live"].items()}}
    if state and parts.get("fingerprint"):
        state = state | {"fingerprint": parts["fingerprint"]}
    kept = {name: parts.get(name) for name in ("report", "advice", "checkpoint_path")}
    options = {name: parts[name] for name in _PICKLED_OPTIONS.split() if name in parts}
    if "probe" in parts:  # the first release's `NTKMonitor`, whose rule starts afresh
        options = vars(pickled["_options"]) | {
            "data": (parts["x"], parts["y"]),
            "forward": parts["probe"].forward,
        }
        kept["loop"] = {
            "model": parts["probe"].model,
            "batch_size": parts["batch_size"],
            "optimizer": parts["settings"].optimizer,
        }
    return kept | {"version": VERSION, "options": options, "state": state}


def _parts_of(pickled: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a front end, and those of our private objects among them."""
    parts: dict[str, Any] = {}
    for private_name, value in pickled.items():
        name = private_name.strip("_")
        is_ours = type(value).__module__.startswith("ntkstop.")
        if is_ours and name not in ("report", "advice"):
            parts |= vars(value)
        else:
            parts[name] = value
    return parts
