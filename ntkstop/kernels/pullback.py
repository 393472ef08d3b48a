"""The chain rule leads from the per-example gradients of a weight to those of its parameters.

An operation's weight need not be a parameter: it may be transposed, normalized or a product of
several. Steps that only rearrange are undone on the factors. Any other goes through autograd.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ntkstop.kernels.graph import KEEP_THE_ORDER, WEIGHT_NORM
from ntkstop.kernels.jacobian import dense_gradients
from ntkstop.kernels.terms import Term, formed_term
from ntkstop.runtime.aliases import AutogradNode
from ntkstop.runtime.internals import output_like, output_shape, saved, saved_axis
from ntkstop.runtime.precision import at_least_float32


def pulled_back(
    term: Term, node: AutogradNode, number: int, parameters: Sequence[Tensor]
) -> list[Term]:
    """One term for each of `parameters`, from that of the `number`-th output of `node`."""
    while node.next_functions and (earlier := _undone(term, node)) is not None:
        term = earlier
        (node, number) = node.next_functions[0]
    shape = output_shape(node, number)
    # Factors must split the entries after the first axis, in every use and every batch alike.
    if term.right is not None and (term.size or term.left.shape[2],) != shape[:1]:
        term = Term(term.formed())
    if not node.next_functions:
        return [term]
    leaves: list[Any] = [getattr(source, "variable", None) for source, _ in node.next_functions]
    by_unit = node.name() == WEIGHT_NORM and saved(node, "dim") == 0
    if by_unit and term.tokens and not term.size and set(leaves) == set(parameters):
        found = dict(zip(leaves, _normalized(term, *leaves), strict=True))
        return [found[parameter] for parameter in parameters]
    weight: Any = [GradientEdge(node, number)]

    def back(block: Tensor) -> list[Tensor]:
        return dense_gradients(weight, parameters, [block])

    blocks = _shaped(term, shape)
    try:
        gradients = torch.vmap(back)(blocks)
    except RuntimeError:  # some operations' backward cannot be batched
        gradients = [torch.stack(rows) for rows in zip(*map(back, blocks), strict=True)]
    return [formed_term(at_least_float32(g)) for g in gradients]


def _shaped(term: Term, shape: tuple[int, ...]) -> Tensor:
    blocks = term.formed().reshape(len(term), *shape, -1)
    return torch.view_as_complex(blocks) if blocks.shape[-1] == 2 else blocks[..., 0]


def _axis_order(node: AutogradNode, count: int) -> list[int] | None:
    """For each axis of the operation's output, the one of its input. None if it does more."""
    order = list(range(count))
    if node.name() == "TBackward0":
        return order[::-1]
    if node.name() == "PermuteBackward0":
        return [saved_axis(axis, count) for axis in saved(node, "dims")]
    if node.name() == "TransposeBackward0" and count:
        first, second = (saved_axis(saved(node, name), count) for name in ("dim0", "dim1"))
        order[first] = second
        order[second] = first
        return order
    return None


def _undone(term: Term, node: AutogradNode) -> Term | None:
    """The term before an operation that only rearranges, with its factors kept if it can be."""
    source = node.next_functions[0]
    if source[0] is None:
        return None
    before = output_shape(*source)
    after = output_shape(node, 0)
    if node.name() == "ToCopyBackward0":
        kinds = {output_like(*edge)["dtype"].is_complex for edge in (source, (node, 0))}
        return term if len(kinds) == 1 else None
    if node.name() in KEEP_THE_ORDER:
        return term if math.prod(before) == math.prod(after) else None
    if (order := _axis_order(node, len(before))) is None:
        return None
    moved = [axis for axis in order if before[axis] != 1]
    if term.right is not None and not term.size:
        sizes = (term.left.shape[2], term.right.shape[2])
        # A plain matrix may have an axis of one, and then keeps its factors as well.
        pair = order if len(order) == 2 else moved
        if pair != sorted(pair) and sizes == tuple(before[axis] for axis in pair):
            return Term(term.right, term.left)
    if moved == sorted(moved):
        return term
    inverse = [1 + order.index(axis) for axis in range(len(order))]
    return formed_term(_shaped(term, after).permute(0, *inverse))


def _normalized(term: Term, direction: Tensor, length: Tensor) -> tuple[Term, Term]:
    """The terms of v and g, from that of w = g·v/‖v‖ (Salimans and Kingma, 2016).

    With u = v/‖v‖, they are ∇g = ∇w·u and ∇v = (g/‖v‖)(∇w − ∇g u).
    """
    assert term.right is not None
    direction = direction.detach().flatten(1).to(term.left)
    norms = direction.norm(dim=1)
    along = direction / norms[:, None]
    factor = length.detach().flatten() / norms
    of_length = (term.left * (term.right @ along.T)).sum(1)
    return Term(term.left * factor, term.right, 0, of_length * factor, along), Term(of_length)
