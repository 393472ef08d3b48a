"""Keeping the arithmetic exact enough, whatever the device and the caller's settings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def to_float64(values: Tensor, device: torch.device | None = None) -> Tensor:
    """`values` in float64 on `device` (default: their own), or on the CPU if it has no float64."""
    device = device or values.device
    return values.to(device if has_float64(device) else "cpu").double()


def at_least_float32(values: Tensor) -> Tensor:
    return values if values.dtype == torch.float64 else values.float()


def _tf32_switches() -> list[tuple[Any, str, Any]]:
    backends: Any = torch.backends
    if hasattr(backends.cuda.matmul, "fp32_precision"):
        # From torch 2.9 on, reading the older flags fails once the newer ones were set.
        owners = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul]
        return [(owner, "fp32_precision", "ieee") for owner in owners]
    return [(backends.cuda.matmul, "allow_tf32", False), (backends.cudnn, "allow_tf32", False)]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32, whose rounding would swamp the small eigenvalues."""
    with ExitStack() as stack:
        if device.type != "meta":
            stack.enter_context(torch.autocast(device.type, enabled=False))
        for owner, name, exact in _tf32_switches():
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, exact)
        yield
