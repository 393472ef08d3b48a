"""From each released format of the stored state to the next."""

from __future__ import annotations

import math

import torch

from ntkstop.monitor.storage.retired_doubts import RETIRED_DOUBTS
from ntkstop.runtime.aliases import StoredState
from ntkstop.runtime.errors import InputError

VERSION = 6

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


def _without(state: StoredState, *names: str) -> StoredState:
    return {name: value for name, value in state.items() if name not in names}


def _widened(history: StoredState, columns: int, new_columns: int) -> StoredState:
    """The history's table of numbers, with more columns that are unknown."""
    numbers = history["numbers"].reshape(-1, columns)
    padded = torch.nn.functional.pad(numbers, (0, new_columns), value=math.nan)
    return history | {"numbers": padded}


def _from_version_1(state: StoredState) -> StoredState:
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


def _progress_of(stored: StoredState) -> StoredState:
    """Version 2 knew no blocks, and trusted a later kernel in full."""
    old = stored["first"] or {}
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
        "built_at": stored["built_at"],
        "rank": stored.get("rank", 256),
        "first": first or None,
        "offset": old.get("offset"),
        "signature": old.get("signature"),
    }


def _from_version_2(state: StoredState) -> StoredState:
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


def _from_version_3(state: StoredState) -> StoredState:
    """Version 3 has no estimated loss or accuracy, and no agreement."""
    return state | {
        "version": 4,
        "report": state["report"] | {"estimated_loss": None, "estimated_accuracy": None},
        "history": _widened(state["history"], 6, 3),
    }


def _from_version_4(state: StoredState) -> StoredState:
    """Version 4 has no out-of-fold predictions and no best weights. It estimates by a curve."""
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


def _estimator_of(paths: StoredState, origin: int) -> StoredState:
    """The first kernel's path stays. Any later one was in other units, which the level makes up."""
    path = paths["quoted"]
    first = path and path | {"step": origin, "training_loss": path["losses"][0]}
    return {
        "stages": [first] if first else [],
        "start": paths["first_outputs"],
        "early": 1,
        "level": None if paths["guiding"] else 1.0,
        "earlier_curve": paths["earlier_curve"],
    }


def _from_version_5(state: StoredState) -> StoredState:
    """Version 5 kept no training losses, found no groups, and had more kinds of doubt."""
    report = state["report"]
    doubts = [RETIRED_DOUBTS.get(name, name) for name in report["doubts"]]
    state = state | {"version": 6, "report": report | {"doubts": doubts}}
    if lowest := state.get("lowest"):
        state["lowest"] = lowest | {"loss": math.nan}
    progress = state.get("progress")
    if not progress:
        return state
    old = progress["decision"]
    decision = {
        "origin": old["origin"],
        "built_at": old["built_at"],
        "first_loss": math.nan,
        "agreed_at": report["step"],
        "spent_at": None,
        "grown_at": 0,
        "recent": [(step, math.nan, loss) for step, loss in old["recent"]],
        "lowest": old["lowest"] and (old["lowest"][0], math.inf, old["lowest"][1]),
    }
    state["progress"] = {
        "rank": progress["rank"],
        "offset": progress["offset"] if progress["signature"] is not None else None,
        "groups": None,
        "decision": decision,
        "first": progress["first"] and progress["first"] | {"flatness": 1.0},
        "estimator": _estimator_of(progress["paths"], old["origin"]),
    }
    return state


_MIGRATIONS = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
}


def migrated(state: StoredState) -> StoredState:
    while state.get("version") in _MIGRATIONS:
        state = _MIGRATIONS[state["version"]](state)
    if state.get("version") != VERSION:
        raise InputError(
            f"The stored ntkstop state has version {state.get('version')!r}, and this release "
            f"reads versions up to {VERSION}. Upgrade ntkstop, or resume without it."
        )
    return state


def migrated_pickle(pickled: StoredState) -> StoredState:
    """Up to version 5, rule="adaptive" took a `residual` and ignored it."""
    pickled = pickled if "version" in pickled else _from_attributes(pickled)
    if pickled["version"] <= 5 and pickled["options"].get("rule") != "paper":
        return pickled | {"options": pickled["options"] | {"residual": None}}
    return pickled


def _from_attributes(pickled: StoredState) -> StoredState:
    """Up to version 3, a front end was pickled as its attributes, which `ntkstop.released` opens.

    They differed between front ends and releases, so each part is sought under all of its names.
    """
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
    return kept | {"version": 3, "options": options, "state": state}


def _parts_of(pickled: StoredState) -> StoredState:
    """The attributes of a front end, and those of our private objects among them."""
    parts: StoredState = {}
    for private_name, value in pickled.items():
        name = private_name.strip("_")
        is_ours = type(value).__module__.startswith("ntkstop.")
        if is_ours and name not in ("report", "advice"):
            parts |= vars(value)
        else:
            parts[name] = value
    return parts
