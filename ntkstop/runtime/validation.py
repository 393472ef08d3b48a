"""Checks on what users pass in. Each error names the cause and the remedy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor

from ntkstop.runtime.errors import InputError
from ntkstop.runtime.rows import Rows, as_tensor, tensors_of

MIN_ROWS = 10
MIN_GROUPS = 5

Choice = TypeVar("Choice")


_USERS_OWN = (
    "ntkstop met this error while it ran your own code on the training rows. If it does not occur "
    "without ntkstop, pass the rows as data=(x, y), with forward= and loss=."
)


def as_users_own(error: Exception) -> Exception:
    """The error with a note, which Python shows from 3.11 on."""
    vars(error).setdefault("__notes__", []).append(_USERS_OWN)
    return error


def is_users_own(error: BaseException) -> bool:
    return _USERS_OWN in getattr(error, "__notes__", ())


def require_finite(rows: Rows, name: str) -> None:
    for part in tensors_of(rows):
        if part.is_floating_point() and not bool(part.isfinite().all()):
            bad = (~part.isfinite()).reshape(len(part), -1).any(1).nonzero()
            raise InputError(
                f"{name} holds NaN or infinite values in {len(bad)} of {len(part)} rows, first in "
                f"row {int(bad[0])}. Drop or fill those rows."
            )


def require_rows(count: int, kind: str = "rows") -> None:
    if count < MIN_ROWS:
        raise InputError(
            f"Too few {kind}: got {count}, and telling signal from noise takes at least "
            f"{MIN_ROWS}. Give more data."
        )


def require_groups(count: int, kind: str = "groups") -> None:
    if count < MIN_GROUPS:
        raise InputError(
            f"Too few {kind}: got {count}, and telling how a new group will fare takes at least "
            f"{MIN_GROUPS}. Use finer groups, or leave groups= out if new rows will come from "
            "these same groups."
        )


def require_positive(value: float, name: str) -> float:
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a positive, finite number; got {value}.")
    return float(value)


def require_count(value: int, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def choose(options: Mapping[str, Choice], key: str, name: str) -> Choice:
    if not isinstance(key, str) or key not in options:
        raise InputError(f"Unknown {name} {key!r}. Choose from {', '.join(map(repr, options))}.")
    return options[key]


def as_device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Device {str(device)!r} is not available ({cause}). Use 'cpu'.") from None


def as_targets(y: Any, rows: int, each_varies: bool = True) -> Tensor:
    """`y` as a (rows, outputs) tensor of finite values, of which each column varies, or some."""
    targets = as_tensor(y, "y")
    length = len(targets) if targets.ndim else 0
    if length != rows:
        raise InputError(
            f"Mismatched lengths: the inputs have {rows} rows and y has {length}. "
            "Give one target for each row."
        )
    require_rows(rows)
    targets = targets.reshape(rows, -1)
    require_finite(targets, "y")
    constant = (targets == targets[0]).all(0)
    if bool(constant.any() if each_varies else constant.all()):
        which = "y" if constant.all() else f"Column {int(constant.nonzero()[0])} of y"
        raise InputError(
            f"{which} is constant, so there is nothing to learn. Check that it is the right target."
        )
    return targets


def as_noise_variance(value: Any, outputs: int | None = None) -> list[float] | None:
    """One positive variance for each output; None stands for "estimate it"."""
    if value is None:
        return None
    variances = [float(v) for v in as_tensor(value, "noise_variance").reshape(-1).tolist()]
    if not variances or not all(math.isfinite(v) and v > 0 for v in variances):
        raise InputError(
            f"noise_variance must be positive and finite; got {value}. "
            "Leave it out to have it estimated."
        )
    if outputs is None or len(variances) == outputs:
        return variances
    if len(variances) == 1:
        return variances * outputs
    raise InputError(
        f"noise_variance has {len(variances)} values and y has {outputs} outputs. "
        "Give one value, or one for each output."
    )
