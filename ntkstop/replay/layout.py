"""Which row and output each entry of a prediction is, after the loss flattened or masked it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ntkstop.runtime.aliases import AutogradNode
from ntkstop.runtime.internals import output_like, output_shape
from ntkstop.runtime.rows import Array, on_cpu

Edge = tuple[AutogradNode, int]


_KEEP_ORDER = {
    "View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Alias", "Clone", "ToCopy", "Add",
    "Sub", "Mul", "Div", "Neg", "Exp", "Log", "Log1P", "Pow", "Sqrt", "Clamp", "ClampMin",
    "Softplus", "Sigmoid", "Tanh", "Relu", "Where", "MaskedFill", "NanToNum",
}  # fmt: skip
_TURN = {"T", "Transpose", "Permute"}
_CUT = {"Select", "Slice"}
_SELECT = _CUT | {"Index", "IndexSelect", "MaskedSelect", "Gather", "Cat", "Stack"}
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
    origin: AutogradNode
    by_row: bool
    is_flat: bool


def kind_of(node: AutogradNode) -> str:
    """The operation of an autograd node, such as "Sub"."""
    if node is None:
        return ""
    return str(node.name()).partition("Backward")[0]


def _sources(edge: Edge) -> list[Edge]:
    """The differentiable tensors that `edge` was computed from."""
    node, _ = edge
    if node is None:
        return []
    return [source for source in node.next_functions if source[0] is not None]


def _back(values: Array, edge: Edge, source: Edge) -> Array:
    """The backward pass of `values`, from `edge` to `source`."""
    above: Any = [GradientEdge(*edge)]
    below: Any = [GradientEdge(*source)]
    cotangent = torch.from_numpy(np.asarray(values)).to(**output_like(*edge))
    (gradient,) = torch.autograd.grad(above, below, [cotangent], retain_graph=True)
    return on_cpu(gradient)


def _pulled_back(places: Array, edge: Edge, source: Edge) -> Array | None:
    """A selection's backward pass puts each number where its entry came from.

    The result is None if an entry was selected twice.
    """
    numbers = places + 1
    if _back(numbers > 0, edge, source).max(initial=0) > 1:
        return None
    digit_count = math.ceil(math.log(numbers.max(initial=0) + 2, _BASE))
    parts = []
    for position in range(digit_count):
        power = _BASE**position
        digits = numbers // power % _BASE
        parts.append(power * _back(digits, edge, source).astype(int))
    return np.asarray(np.sum(parts, 0) - 1)


def _before_broadcast(places: Array, shape: tuple[int, ...]) -> Array:
    sizes = (1,) * (places.ndim - 1 - len(shape)) + shape
    spread = [axis for axis, size in enumerate(sizes, 1) if size != places.shape[axis]]
    return np.moveaxis(places, spread, range(1, len(spread) + 1)).reshape(-1, *shape)


def _are_gathered(edges: list[Edge]) -> bool:
    """Whether they come from a differentiable `all_gather`, and so are copies of one tensor."""
    nodes = {node for node, _ in edges}
    return len(edges) > 1 and len(nodes) == 1 and "gather" in kind_of(edges[0][0]).lower()


class _Stage(NamedTuple):
    """A tensor that the prediction was cut from.

    Attributes:
        places: The position of each entry in the flat prediction, as (uses, *shape).
        is_turned: Whether the axes were exchanged on the way from it to the stage before.
    """

    places: Array
    edge: Edge
    is_turned: bool = False


def _stage_behind(stage: _Stage, is_complex: bool) -> _Stage | None:
    """One operation further back, or None if the entries cannot be followed through it."""
    places, edge, _ = stage
    kind = kind_of(edge[0])
    sources = _sources(edge)
    if kind in _SELECT and _are_gathered(sources):
        copies: list[Any] = [_pulled_back(use, edge, part) for use in places for part in sources]
        return _Stage(np.stack(copies), _sources(sources[0])[0])
    if len(sources) != 1 or is_complex:
        return None
    (source,) = sources
    is_weight = not source[0].next_functions
    if is_weight:
        return None
    shape = output_shape(*source)
    if kind in _KEEP_ORDER | _CUT and math.prod(shape) == places[0].size:
        return _Stage(places.reshape(len(places), *shape), source)
    if kind == "Expand" and places.size:
        return _Stage(_before_broadcast(places, shape), source)
    if kind not in _SELECT | _TURN:
        return None
    uses: list[Any] = [_pulled_back(use, edge, source) for use in places]
    if any(use is None for use in uses):
        return None
    return _Stage(np.stack(uses), source, is_turned=kind in _TURN)


def _stages(prediction: Tensor) -> Iterator[_Stage]:
    """The prediction itself, and then each tensor that it was cut from."""
    places = np.arange(prediction.numel()).reshape(1, *prediction.shape)
    stage: _Stage | None = _Stage(places, (prediction.grad_fn, prediction.output_nr))
    while stage is not None:
        yield stage
        stage = _stage_behind(stage, prediction.is_complex())


def _with_uses_last(places: Array) -> Array:
    if places.ndim == 1:  # a scalar is one row
        places = places[:, None]
    return np.moveaxis(places, 0, -1)


def layout_of(prediction: Tensor, rows: int | None) -> Layout:
    """The earliest shape that has the batch's `rows` first: a mask may leave as many by chance."""
    candidates: list[_Stage] = []
    with_rows_first = None
    for stage in _stages(prediction):
        if stage.is_turned and with_rows_first is not None:
            break
        candidate = stage._replace(places=_with_uses_last(stage.places))
        candidates.append(candidate)
        if len(candidate.places) == rows:
            with_rows_first = candidate
    places, origin, _ = with_rows_first or _with_fewest_rows(candidates)
    is_flat = places.ndim <= 3
    columns = math.prod(places.shape[1:-1])
    places = places.reshape(len(places), columns, places.shape[-1])
    if prediction.is_complex():
        real_and_imaginary = np.stack([2 * places, 2 * places + 1], 2)
        places = real_and_imaginary.reshape(len(places), -1, 1)
    return Layout(places, origin, with_rows_first is not None, is_flat)


def _with_fewest_rows(candidates: list[_Stage]) -> _Stage:
    """Tokens are often flattened into the rows."""
    tables = [stage for stage in candidates if stage.places.ndim > 2]
    if not tables:
        return candidates[-1]
    return min(reversed(tables), key=lambda stage: len(stage.places))


def chain(edge: Edge) -> list[Edge]:
    """The tensors that `edge` came from by operations on one differentiable tensor alone."""
    edges = [edge]
    while len(sources := _sources(edges[-1])) == 1:
        edges += sources
    return edges


def _start_of_chain(prediction: Tensor) -> Edge:
    return chain((prediction.grad_fn, prediction.output_nr))[-1]


def is_difference(prediction: Tensor) -> bool:
    node, _ = _start_of_chain(prediction)
    return kind_of(node) == "Sub"


def compares_rows(prediction: Tensor) -> bool:
    """Whether it is a difference between the rows of one tensor, as in a pairwise loss."""
    if not is_difference(prediction) or prediction.is_complex():
        return False
    difference = _start_of_chain(prediction)
    left, right = map(chain, _sources(difference))
    shared = [edge for edge in left if edge in right and output_shape(*edge)]
    if not shared:
        return False
    shape = output_shape(*difference)
    numbers = np.arange(math.prod(shape)).reshape(shape)
    for entry in range(min(_TRIED_ENTRIES, numbers.size)):
        touched = _back(numbers == entry, difference, shared[0])
        touched_rows = touched.reshape(len(touched), -1).any(1)
        if touched_rows.sum() > 1:
            return True
    return False


def _merged(table: Array, other: Array, predictions: Array) -> Array | None:
    """One table with the uses of both, or None if they hold different entries in one cell."""
    if table.shape[:2] != other.shape[:2]:
        return None
    old = table.max(2)
    new = other.max(2)
    in_both = (old >= 0) & (new >= 0)
    if not np.array_equal(predictions[old[in_both]], predictions[new[in_both]]):
        return None
    uses = np.sort(np.concatenate([table, other], 2))[..., ::-1]
    most_uses = max(1, (uses >= 0).sum(2).max())
    return uses[..., :most_uses]


def _padded(table: Array, rows: int, uses: int) -> Array:
    margins = ((0, rows - len(table)), (0, 0), (0, uses - table.shape[2]))
    return np.pad(table, margins, constant_values=-1)


def side_by_side(layouts: list[Layout], sizes: list[int], predictions: Array) -> Array:
    """One table of places in the joined predictions.

    Those cut from one tensor share columns. Where they hold the same entry, it has several uses.
    """
    origins: list[AutogradNode] = []
    tables: list[Array] = []
    for layout, start in zip(layouts, np.cumsum([0, *sizes]), strict=False):
        places = np.where(layout.places < 0, -1, layout.places + start)
        for number, origin in enumerate(origins):
            if origin != layout.origin:
                continue
            merged = _merged(tables[number], places, predictions)
            if merged is not None:
                tables[number] = merged
                break
        else:
            origins.append(layout.origin)
            tables.append(places)
    rows, _, uses = np.max([table.shape for table in tables], 0)
    return np.hstack([_padded(table, rows, uses) for table in tables])
