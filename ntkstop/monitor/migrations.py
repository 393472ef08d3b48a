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


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """It has no estimates. Its adaptive rule kept nothing that today's can use, so the kernel at
    its anchor, or else at the resumed weights, becomes the first."""
    numbers = state["history"]["numbers"].reshape(-1, 5)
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


def _named(doubts: list[str]) -> list[str]:
    """A sentence that is not known stays as it is."""
    return [next((n for s, n in _DOUBTS.items() if text.startswith(s)), text) for text in doubts]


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
    report, left_out, judge = state["report"], state["left_out"], state.get("judge")
    return {name: value for name, value in state.items() if name != "judge"} | {
        "version": 3,
        "has_groups": False,
        "report": report | {"doubts": _named(report["doubts"]), "epoch": None, "error_name": "MSE"},
        "left_out": left_out and left_out | {"pools": left_out["groups"]},
        "progress": _progress_of(judge) if judge and state["rule"] == "adaptive" else None,
    }


def _from_version_3(state: dict[str, Any]) -> dict[str, Any]:
    """It has no estimated loss or accuracy, and no agreement."""
    numbers = state["history"]["numbers"].reshape(-1, 6)
    numbers = torch.nn.functional.pad(numbers, (0, 3), value=math.nan)
    return state | {
        "version": 4,
        "report": state["report"] | {"estimated_loss": None, "estimated_accuracy": None},
        "history": state["history"] | {"numbers": numbers},
    }


def _from_version_4(state: dict[str, Any]) -> dict[str, Any]:
    """It has no left-out predictions, and never went back. Its estimate came from a curve."""
    numbers = state["history"]["numbers"].reshape(-1, 9)
    numbers = torch.nn.functional.pad(numbers, (0, 2), value=math.nan)
    report = state["report"]
    state = state | {
        "version": 5,
        "report": report | {"standard_error": None, "delivered_step": report["step"]},
        "history": state["history"] | {"numbers": numbers},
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
    found: dict[str, Any] = {}
    for name, value in pickled.items():
        is_ours = type(value).__module__.startswith("ntkstop.")
        opened = is_ours and name.strip("_") not in ("report", "advice")
        found |= vars(value) if opened else {name.strip("_"): value}
    state = found.get("state") or {}
    if state and found.get("live"):  # skorch kept each weight together with its average
        state = state | {"live": {name: pair[0] for name, pair in found["live"].items()}}
    if state and found.get("fingerprint"):
        state = state | {"fingerprint": found["fingerprint"]}
    kept = {name: found.get(name) for name in ("report", "advice", "checkpoint_path")}
    options = {name: found[name] for name in _PICKLED_OPTIONS.split() if name in found}
    if "probe" in found:  # the first release's `NTKMonitor`, whose rule starts afresh
        options = vars(pickled["_options"]) | {"data": (found["x"], found["y"])}
        options["forward"], optimizer = found["probe"].forward, found["settings"].optimizer
        loop = {"model": found["probe"].model, "batch_size": found["batch_size"]}
        kept["loop"] = loop | {"optimizer": optimizer}
    return kept | {"version": VERSION, "options": options, "state": state}
