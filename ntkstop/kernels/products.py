"""The kernel that per-example gradients add up to, by the fewest multiplications.

A linear layer's gradient is a sum of outer products g aᵀ over the example's tokens. Two of them
have the inner product Σ (g · g′)(a · a′), which for few tokens is cheaper than forming either.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.kernels.terms import Gradients, Term

# In tokens. Low, since half of each tile on the diagonal is waste, and small enough for a CPU's
# cache. Other devices want large launches.
CPU_TILE = (192, 768)
ACCELERATOR_TILE = (2048, 4096)
# Gradients are formed in slices of so many entries, which are multiplied while still in the cache.
CPU_ENTRIES = 2**21
ACCELERATOR_ENTRIES = 2**26
# Formed terms with fewer columns are multiplied side by side, and no slice is narrower.
LEAST_COLUMNS = 256

# One term if the kernel is that of some rows with themselves, and else one for each side.
Pair = list[Term]


def _is_bias_of(bias: Term, weight: Term) -> bool:
    plain = weight.tokens == 1 and not weight.size and weight.along is None
    return (
        plain
        and not bias.tokens
        and bias.left.shape == weight.left[:, 0].shape
        and torch.equal(bias.left, weight.left[:, 0])
    )


def _with_ones(term: Term) -> Term:
    assert term.right is not None
    return replace(term, right=F.pad(term.right, (0, 1), value=1.0))


def _cheaper_through_tokens(first: Term, second: Term) -> bool:
    if not first.combines_with(second):
        return False
    return first.tokens * second.tokens * first.token_width < first.width


def _formed_slices(pair: Pair) -> Iterator[Pair]:
    """The formed gradients, a few of their columns at a time."""
    if not pair[0].combines_with(pair[-1]) or pair[0].size:
        yield [Term(term.formed()) for term in pair]
        return
    room = CPU_ENTRIES if pair[0].left.is_cpu else ACCELERATOR_ENTRIES
    units = pair[0].left.shape[2]
    columns = max(LEAST_COLUMNS, room // sum(map(len, pair)))
    step = max(1, columns * units // pair[0].width)
    for start in range(0, units, step):
        yield [Term(term.units(slice(start, start + step)).formed()) for term in pair]


def _fewest_products(sides: list[Gradients]) -> Iterator[Pair]:
    """The same sum with a layer's bias as a column of ones, and small formed terms side by side."""
    factored = list[Pair]()
    small = list[list[Tensor]]()
    shared = sides[0].terms.keys() & sides[-1].terms.keys()
    for key in sorted(shared, key=lambda key: (isinstance(key, str), key)):
        pair = [side.terms[key] for side in sides]
        if _cheaper_through_tokens(pair[0], pair[-1]):
            factored.append(pair)
        elif factored and all(map(_is_bias_of, pair, factored[-1])):
            factored[-1] = [_with_ones(term) for term in factored[-1]]
        elif pair[0].width < LEAST_COLUMNS:
            small.append([term.formed() for term in pair])
        else:
            yield from _formed_slices(pair)
    if small:
        yield [Term(torch.cat(side, 1)) for side in zip(*small, strict=True)]
    for pair in factored:
        yield [term.mapped(Tensor.contiguous) for term in pair]


def _add_tile(tile: Tensor, first: Term, second: Term) -> None:
    if first.right is None or second.right is None:
        tile.addmm_(first.left, second.left.T)
        return
    if first.removed is not None and second.removed is not None:
        tile.addmm_(first.removed, second.removed.T, alpha=-1)
    products = first.right.flatten(0, 1) @ second.right.flatten(0, 1).T
    left = first.left.flatten(0, 1)
    other = second.left.flatten(0, 1)
    factor = left[:, None] == other if first.size else left @ other.T
    if first.tokens == second.tokens == 1:
        tile.addcmul_(products, factor)
    else:
        by_row = products.mul_(factor).view(len(first), first.tokens, -1).sum(1)
        tile += by_row.view(len(first), len(second), -1).sum(2)


def _add_pair(kernel: Tensor, pair: Pair) -> None:
    """For one term, only as far as the diagonal."""
    first = pair[0]
    second = pair[-1]
    height, width = CPU_TILE if kernel.is_cpu else ACCELERATOR_TILE
    if first.tokens:
        height = max(1, height // first.tokens)
        width = max(1, width // second.tokens)
    else:  # one product, which needs no room and tiles itself
        height = height if len(pair) == 1 else len(first)
        width = len(second)
    for top in range(0, len(first), height):
        rows = slice(top, top + height)
        strip = first.rows(rows)
        end = min(rows.stop, len(first)) if len(pair) == 1 else len(second)
        for start in range(0, end, width):
            columns = slice(start, min(start + width, end))
            _add_tile(kernel[rows, columns], strip, second.rows(columns))


def _mirror(kernel: Tensor) -> None:
    """Copy what is below the diagonal to above it."""
    size = (CPU_TILE if kernel.is_cpu else ACCELERATOR_TILE)[0]
    for top in range(0, len(kernel), size):
        rows = slice(top, top + size)
        kernel[:top, rows] = kernel[rows, :top].T
        kernel[rows, rows] = kernel[rows, rows].tril() + kernel[rows, rows].tril(-1).T


def add_kernel(kernel: Tensor, left: Gradients, right: Gradients | None = None) -> None:
    """Add the rows' inner products to `kernel`.

    Without `right`, they are those of `left` with itself, and `kernel` must be symmetric.
    """
    for pair in _fewest_products([left] if right is None else [left, right]):
        _add_pair(kernel, pair)
    if right is None:
        _mirror(kernel)
