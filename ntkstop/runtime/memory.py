"""Refusing at once what cannot fit in memory."""

from __future__ import annotations

from pathlib import Path

import psutil
import torch

from ntkstop.runtime.errors import TooLargeError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",  # Linux and macOS
    "not enough memory",  # Windows
    "invalid buffer size",  # MPS
    "alloc_failed",  # cuBLAS, cuDNN and cuSOLVER
    "bad_alloc",
)


def total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: float, device: torch.device, what: str, remedy: str) -> None:
    total = total_memory(device)
    if size > total:
        raise TooLargeError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and {device} has "
            f"{total / 2**30:,.1f} GiB. {remedy}."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Each device says it in its own way."""
    said = isinstance(error, RuntimeError) and any(w in str(error).lower() for w in _OUT_OF_MEMORY)
    return said or isinstance(error, torch.OutOfMemoryError)
