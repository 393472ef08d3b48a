"""Model inputs as rows: a tensor, or tensors in tuples and dicts that share a first axis."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ntkstop.runtime.errors import InputError, InputTypeError
from ntkstop.runtime.internals import tree_flatten, tree_map
from ntkstop.runtime.precision import as_real, at_least_float32

Rows = Any
Array = NDArray[Any]


def on_cpu(values: Tensor) -> Array:
    return as_real(values.detach()).cpu().double().numpy()


def all_on_cpu(*parts: Tensor) -> list[Array]:
    """In one transfer, as the CPU waits for the device at each."""
    parts = tuple(as_real(part.detach()) for part in parts)
    if parts[0].is_cpu:
        return list(map(on_cpu, parts))
    flat = [at_least_float32(part).flatten().to(parts[0].device) for part in parts]
    pieces = np.split(on_cpu(torch.cat(flat)), np.cumsum([part.numel() for part in parts[:-1]]))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a data frame or nested lists of numbers."""
    if isinstance(values, Tensor):
        return values.detach()
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.array(array, dtype=float if array.dtype == object else None))
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            f"{name} must hold numbers only, in rows of equal length ({error}). "
            "Encode or drop the other columns."
        ) from error


def as_rows(inputs: Any, name: str = "x") -> Rows:
    if isinstance(inputs, Mapping):
        return {key: as_rows(value, f"{name}[{key!r}]") for key, value in inputs.items()}
    if isinstance(inputs, tuple) and hasattr(inputs, "_fields"):
        return type(inputs)(*(as_rows(part, name) for part in inputs))
    if isinstance(inputs, tuple):
        return tuple(as_rows(part, name) for part in inputs)
    return None if inputs is None else as_tensor(inputs, name)


def tensors_of(rows: Rows) -> list[Tensor]:
    return [part for part in tree_flatten(rows)[0] if isinstance(part, Tensor)]


def map_rows(function: Callable[[Tensor], Tensor], rows: Rows) -> Rows:
    if isinstance(rows, Tensor):
        return function(rows)
    return tree_map(lambda part: part if part is None else function(part), rows)


def count_rows(rows: Rows, name: str = "x") -> int:
    lengths = {len(part) if part.ndim else 0 for part in tensors_of(rows)}
    if len(lengths) != 1:
        raise InputError(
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


def random_like(values: Tensor, seed: int = 0) -> Tensor:
    """Seeded normal draws that are the same on every device and spare the global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(values.shape, generator=generator, device="cpu").to(values)
