"""Which row and output each entry of a prediction is, after the loss flattened or masked it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ntkstop.runtime.internals import output_like, output_shape
from ntkstop.runtime.rows import Array, on_host


def _nodes(names: str) -> set[str]:
    return {f"{name}Backward" for name in names.split()}


_KEEP_ORDER = _nodes(
    "View UnsafeView ReshapeAlias Squeeze Unsqueeze Alias Clone ToCopy Add Sub Mul Div Neg Exp Log "
    "Log1P Pow Sqrt Clamp ClampMin Softplus Sigmoid Tanh Relu Where MaskedFill NanToNum"
)
_TURN = _nodes("T Transpose Permute")
_SELECT = _nodes("Select Slice Index IndexSelect MaskedSelect Gather")
# Whole numbers below this are exact in every floating type.
_BASE = 128


@dataclass(frozen=True)
class Layout:
    """`places` (rows, columns) holds each entry's position in the flat prediction, or −1.

    Predictions that were cut from one tensor have one `origin`.
    """

    places: Array
    origin: Any
    by_row: bool


def _pulled_back(places: Array, edge: tuple[Any, int], source: tuple[Any, int]) -> Array | None:
    """A selection's backward pass puts each number where its entry came from."""
    above: Any = [GradientEdge(*edge)]
    below: Any = [GradientEdge(*source)]

    def back(values: Array) -> Array:
        cotangent = torch.from_numpy(values).to(**output_like(*edge))
        return on_host(torch.autograd.grad(above, below, [cotangent], retain_graph=True)[0])

    numbers = places + 1
    if back(np.asarray(numbers > 0)).max(initial=0) > 1:
        return None
    powers = [_BASE**i for i in range(math.ceil(math.log(numbers.max(initial=0) + 2, _BASE)))]
    digits = [back(np.asarray(numbers // power % _BASE)).astype(int) * power for power in powers]
    return np.asarray(np.sum(digits, 0) - 1)


def _shapes_behind(prediction: Tensor) -> Iterator[tuple[Array, Any, bool]]:
    """The places in each tensor that the prediction was cut from, and whether axes were turned."""
    places: Array | None = np.arange(prediction.numel()).reshape(prediction.shape)
    edge: tuple[Any, int] = (prediction.grad_fn, prediction.output_nr)
    turned = False
    while places is not None:
        yield places, edge, turned
        kind = edge[0].name().rstrip("0123456789") if edge[0] is not None else ""
        sources = [s for s in edge[0].next_functions if s[0] is not None] if kind else []
        if len(sources) != 1 or not sources[0][0].next_functions or prediction.is_complex():
            return
        shape, turned = output_shape(*sources[0]), kind in _TURN
        if kind in _KEEP_ORDER and math.prod(shape) == places.size:
            places = places.reshape(shape)
        elif kind in _SELECT or turned:
            places = _pulled_back(places, edge, sources[0])
        else:
            return
        edge = sources[0]


def layout_of(prediction: Tensor, rows: int | None) -> Layout:
    """The earliest shape that has the batch's `rows` first: a mask may leave as many by chance."""
    seen, match = [], None
    for places, edge, turned in _shapes_behind(prediction):
        if turned and match is not None:
            break
        seen.append((np.atleast_1d(places), edge))
        if len(seen[-1][0]) == rows:
            match = seen[-1]
    # Failing that, the table with the fewest rows, since tokens are often flattened into them.
    tables = [found for found in seen if found[0].ndim > 1] or seen[-1:]
    places, origin = match or min(reversed(tables), key=lambda found: len(found[0]))
    places = places.reshape(len(places), math.prod(places.shape[1:]))
    if prediction.is_complex():
        places = np.stack([2 * places, 2 * places + 1], 2).reshape(len(places), -1)
    return Layout(places, origin, match is not None)
