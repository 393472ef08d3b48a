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

Edge = tuple[Any, int]


_KEEP_ORDER = {
    "View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Alias", "Clone", "ToCopy", "Add",
    "Sub", "Mul", "Div", "Neg", "Exp", "Log", "Log1P", "Pow", "Sqrt", "Clamp", "ClampMin",
    "Softplus", "Sigmoid", "Tanh", "Relu", "Where", "MaskedFill", "NanToNum",
}  # fmt: skip
_TURN = {"T", "Transpose", "Permute"}
_SELECT = {"Select", "Slice", "Index", "IndexSelect", "MaskedSelect", "Gather", "Cat", "Stack"}
# Whole numbers below this are exact in every floating type.
_BASE = 128
# So many entries of a difference are asked which rows they come from.
_TRIED_ENTRIES = 4


@dataclass(frozen=True)
class Layout:
    """`places` (rows, columns, uses) holds each entry's positions in the flat prediction, or −1.

    An entry has several uses where it was broadcast. Predictions that were cut from one tensor
    have one `origin`. They are flat if that has a single axis beside the rows.
    """

    places: Array
    origin: Any
    by_row: bool
    is_flat: bool


def kind_of(node: Any) -> str:
    return "" if node is None else str(node.name()).partition("Backward")[0]


def _sources(edge: Edge) -> list[Edge]:
    return [] if edge[0] is None else [s for s in edge[0].next_functions if s[0] is not None]


def _back(values: Array, edge: Edge, source: Edge) -> Array:
    above: Any = [GradientEdge(*edge)]
    below: Any = [GradientEdge(*source)]
    cotangent = torch.from_numpy(np.asarray(values)).to(**output_like(*edge))
    return on_host(torch.autograd.grad(above, below, [cotangent], retain_graph=True)[0])


def _pulled_back(places: Array, edge: Edge, source: Edge) -> Array | None:
    """A selection's backward pass puts each number where its entry came from."""
    numbers = places + 1
    if _back(numbers > 0, edge, source).max(initial=0) > 1:
        return None
    powers = [_BASE**i for i in range(math.ceil(math.log(numbers.max(initial=0) + 2, _BASE)))]
    digits = [_back(numbers // power % _BASE, edge, source).astype(int) * power for power in powers]
    return np.asarray(np.sum(digits, 0) - 1)


def _before_broadcast(places: Array, shape: tuple[int, ...]) -> Array:
    sizes = (1,) * (places.ndim - 1 - len(shape)) + shape
    spread = [axis for axis, size in enumerate(sizes, 1) if size != places.shape[axis]]
    return np.moveaxis(places, spread, range(1, len(spread) + 1)).reshape(-1, *shape)


def _are_gathered(edges: list[Edge]) -> bool:
    """Whether they come from a differentiable `all_gather`, and so are copies of one tensor."""
    nodes = {node for node, _ in edges}
    return len(edges) > 1 and len(nodes) == 1 and "gather" in kind_of(edges[0][0]).lower()


def _shapes_behind(prediction: Tensor) -> Iterator[tuple[Array, Edge, bool]]:
    """The places (uses, *shape) in each tensor that the prediction was cut from, and whether axes
    were turned."""
    places = np.arange(prediction.numel()).reshape(1, *prediction.shape)
    edge, turned = (prediction.grad_fn, prediction.output_nr), False
    while True:
        yield places, edge, turned
        kind, sources = kind_of(edge[0]), _sources(edge)
        if kind in _SELECT and _are_gathered(sources):
            parts: list[Any] = [_pulled_back(use, edge, part) for use in places for part in sources]
            places, edge, turned = np.stack(parts), _sources(sources[0])[0], False
            continue
        if len(sources) != 1 or not sources[0][0].next_functions or prediction.is_complex():
            return
        shape, turned = output_shape(*sources[0]), kind in _TURN
        if kind in _KEEP_ORDER and math.prod(shape) == places[0].size:
            places = places.reshape(len(places), *shape)
        elif kind == "Expand" and places.size:
            places = _before_broadcast(places, shape)
        elif kind in _SELECT or turned:
            uses: list[Any] = [_pulled_back(use, edge, sources[0]) for use in places]
            if any(use is None for use in uses):
                return
            places = np.stack(uses)
        else:
            return
        edge = sources[0]


def layout_of(prediction: Tensor, rows: int | None) -> Layout:
    """The earliest shape that has the batch's `rows` first: a mask may leave as many by chance."""
    seen, match = [], None
    for places, edge, turned in _shapes_behind(prediction):
        if turned and match is not None:
            break
        seen.append((np.moveaxis(places if places.ndim > 1 else places[:, None], 0, -1), edge))
        if len(seen[-1][0]) == rows:
            match = seen[-1]
    # Failing that, the table with the fewest rows, since tokens are often flattened into them.
    tables = [found for found in seen if found[0].ndim > 2] or seen[-1:]
    places, origin = match or min(reversed(tables), key=lambda found: len(found[0]))
    is_flat = places.ndim <= 3
    places = places.reshape(len(places), math.prod(places.shape[1:-1]), places.shape[-1])
    if prediction.is_complex():
        places = np.stack([2 * places, 2 * places + 1], 2).reshape(len(places), -1, 1)
    return Layout(places, origin, match is not None, is_flat)


def chain(edge: Edge) -> list[Edge]:
    """The tensors that `edge` came from by operations on one differentiable tensor alone."""
    edges = [edge]
    while len(sources := _sources(edges[-1])) == 1:
        edges += sources
    return edges


def is_difference(prediction: Tensor) -> bool:
    return kind_of(chain((prediction.grad_fn, prediction.output_nr))[-1][0]) == "Sub"


def compares_rows(prediction: Tensor) -> bool:
    """Whether it is a difference between the rows of one tensor, as in a pairwise loss."""
    difference = chain((prediction.grad_fn, prediction.output_nr))[-1]
    if not is_difference(prediction) or prediction.is_complex():
        return False
    left, right = map(chain, _sources(difference))
    common = next((edge for edge in left if edge in right and output_shape(*edge)), None)
    shape = output_shape(*difference)
    for entry in range(min(_TRIED_ENTRIES, math.prod(shape)) if common else 0):
        assert common is not None
        touched = _back(np.arange(math.prod(shape)).reshape(shape) == entry, difference, common)
        if touched.reshape(len(touched), -1).any(1).sum() > 1:
            return True
    return False


def side_by_side(layouts: list[Layout], sizes: list[int], predictions: Array) -> Array:
    """One table of places in the joined predictions.

    Those cut from one tensor share columns. Where they hold the same entry, it has several uses.
    """
    tables: list[tuple[Any, Array]] = []
    for layout, start in zip(layouts, np.cumsum([0, *sizes]), strict=False):
        places = np.where(layout.places < 0, -1, layout.places + start)
        for number, (origin, table) in enumerate(tables):
            if origin != layout.origin or table.shape[:2] != places.shape[:2]:
                continue
            old, new = table.max(2), places.max(2)
            both = (old >= 0) & (new >= 0)
            if np.array_equal(predictions[old[both]], predictions[new[both]]):
                uses = np.sort(np.concatenate([table, places], 2))[..., ::-1]
                tables[number] = origin, uses[..., : max(1, (uses >= 0).sum(2).max())]
                break
        else:
            tables.append((layout.origin, places))
    rows, _, uses = np.max([table.shape for _, table in tables], 0)
    margins = [((0, rows - len(t)), (0, 0), (0, uses - t.shape[2])) for _, t in tables]
    pairs = zip(tables, margins, strict=True)
    return np.hstack([np.pad(table, margin, constant_values=-1) for (_, table), margin in pairs])
