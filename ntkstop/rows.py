"""Model inputs as rows: a tensor, or tensors in tuples and dicts that share a first axis."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

Rows = Any


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a data frame or nested lists of numbers."""
    if isinstance(values, Tensor):
        return values.detach()
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.array(array, dtype=float if array.dtype == object else None))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold numbers only, in rows of equal length ({error}). "
            "Encode or drop the other columns."
        ) from error


def as_rows(inputs: Any, name: str = "x") -> Rows:
    if isinstance(inputs, dict):
        return {key: as_rows(value, f"{name}[{key!r}]") for key, value in inputs.items()}
    if isinstance(inputs, tuple) and hasattr(inputs, "_fields"):
        return type(inputs)(*(as_rows(part, name) for part in inputs))
    if isinstance(inputs, tuple):
        return tuple(as_rows(part, name) for part in inputs)
    return as_tensor(inputs, name)


def tensors_of(rows: Rows) -> list[Tensor]:
    return list(tree_flatten(rows)[0])


def map_rows(function: Callable[[Tensor], Tensor], rows: Rows) -> Rows:
    return function(rows) if isinstance(rows, Tensor) else tree_map(function, rows)


def count_rows(rows: Rows, name: str = "x") -> int:
    lengths = {len(part) if part.ndim else 0 for part in tensors_of(rows)}
    if len(lengths) != 1:
        raise ValueError(
            f"The tensors in {name} have different lengths, {sorted(lengths)}. "
            "Give each one entry for every row."
        )
    return lengths.pop()


def take_rows(rows: Rows, index: slice | Tensor) -> Rows:
    return map_rows(
        lambda part: part[index.to(part.device) if isinstance(index, Tensor) else index], rows
    )


def chunk_rows(rows: Rows, size: int) -> Iterator[Rows]:
    for start in range(0, count_rows(rows), size):
        yield take_rows(rows, slice(start, start + size))


def join_rows(pieces: Sequence[Rows]) -> Rows:
    columns = zip(*map(tensors_of, pieces), strict=True)
    return tree_unflatten([torch.cat(column) for column in columns], tree_flatten(pieces[0])[1])
