"""Finding the inputs and the targets in a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch

from ntkstop.rows import Rows, as_rows, as_tensor, map_rows

Unpack = Callable[[Any], tuple[Any, Any]]

INPUT_KEYS = ("x", "input", "inputs", "features", "feature", "data", "image", "images")
TARGET_KEYS = ("y", "target", "targets", "label", "labels")
_REMEDY = "Pass unpack=lambda batch: (x, y) to NTKEarlyStopping, or the rows as data=(x, y)."


def _from_mapping(batch: Mapping[Any, Any]) -> tuple[Any, Any]:
    targets = [key for key in batch if str(key).lower() in TARGET_KEYS]
    others = [key for key in batch if key not in targets]
    inputs = others if len(others) == 1 else [k for k in others if str(k).lower() in INPUT_KEYS]
    if len(inputs) != 1 or len(targets) != 1:
        raise ValueError(f"Cannot tell x and y among the batch's keys {list(batch)}. {_REMEDY}")
    return batch[inputs[0]], batch[targets[0]]


def guess_pair(batch: Any) -> tuple[Any, Any]:
    """(x, y) from a pair, or from a dict or named tuple with customary names."""
    if isinstance(batch, Mapping):
        return _from_mapping(batch)
    if any(name.lower() in TARGET_KEYS for name in getattr(batch, "_fields", ())):
        return _from_mapping(batch._asdict())
    if isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], batch[1]
    size = f" of {len(batch)} parts" if isinstance(batch, tuple | list) else ""
    raise ValueError(f"Cannot tell x and y in a {type(batch).__name__}{size}. {_REMEDY}")


def rows_in(batch: Any, unpack: Unpack | None) -> tuple[Rows, torch.Tensor]:
    """Copies of the batch's x and y, which training is then free to overwrite."""
    x, y = (unpack or guess_pair)(batch)
    # Collation turns a tuple of inputs into a list.
    x = as_rows(tuple(x) if isinstance(x, list) else x)
    return map_rows(torch.clone, x), as_tensor(y, "y").clone()
