"""A count sketch of per-example gradients, which bounds their memory.

Each entry is added, with a random sign, to one of a few columns. Products of different entries
then cancel on average, so the sketched gradients have the same kernel in expectation.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ntkstop.kernels.terms import Gradients, Term
from ntkstop.runtime.rows import random_like

# A prime, so that entries that share a column share no row or column of their matrix.
WIDTH = 8191
# A large matrix is first folded to this shape. Factors are folded before they are multiplied,
# which spares forming the gradient. Both are primes.
FOLDED_SHAPE = (127, 131)
# A layer with more units, as a vocabulary has, has them folded to the second number, a prime.
MANY_UNITS = 4096
FOLDED_UNITS = 2039
# Gradients are formed for so few rows at a time that they are folded while still in a CPU's cache.
CPU_ENTRIES = 2**19
ACCELERATOR_ENTRIES = 2**26


class Sketch:
    """Keeps exactly what is cheap to keep, and folds the rest. One instance serves one kernel."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        sizes = [p.numel() * (1 + p.is_complex()) for p in parameters]
        # Decided by size alone, so that all batches and all processes decide alike.
        self._kept = set()
        room = WIDTH
        for number in sorted(range(len(sizes)), key=sizes.__getitem__):
            room -= sizes[number]
            if room >= 0:
                self._kept.add(number)
        self._sizes = sizes
        self._first_axes = [len(p) if p.ndim else 1 for p in parameters]
        # All parameters are laid end to end, so that small ones do not pile up.
        self._starts = [0, *accumulate(sizes)]
        self._signs: dict[tuple[int, int, int], Tensor] = {}
        self.factored: set[int] | None = None

    def of(self, count: int, terms: Iterable[tuple[int, Term]]) -> Gradients:
        """The first batch settles `factored`: the layers that see one token for each row."""
        kept: dict[Hashable, Term] = {}
        folded = None
        single = set()
        for number, term in terms:
            if term.tokens == 1:
                single.add(number)
            if number in self._kept or number in (
                single if self.factored is None else self.factored
            ):
                kept[number] = self._with_fewer_units(number, term).compact()
                continue
            if folded is None:
                folded = (term.left if term.right is None else term.right).new_zeros(count, WIDTH)
            self._fold(number, term, folded)
        self.factored = single if self.factored is None else self.factored
        return Gradients(count, kept if folded is None else kept | {"folded": Term(folded)})

    def _with_fewer_units(self, number: int, term: Term) -> Term:
        """Whether it is factored or formed, a term gets the same linear map."""
        units = self._first_axes[number]
        is_plain = not term.size and term.along is None
        if units <= MANY_UNITS or not is_plain:
            return term
        if term.right is not None:
            return Term(self._folded_axis(number, 0, term.left, FOLDED_UNITS), term.right)
        by_unit = term.left.unflatten(1, (units, -1)).mT
        return Term(self._folded_axis(number, 0, by_unit, FOLDED_UNITS).mT.flatten(1))

    def _folded_axis(self, number: int, axis: int, values: Tensor, size: int) -> Tensor:
        """The last axis of `values`, which is that `axis` of the parameter, cut to `size`."""
        signed = values.flatten(0, -2) * self._random_signs(number, axis, values.shape[-1], values)
        short = signed.new_zeros(len(signed), size)
        _add_wrapped(short, signed, 0)
        return short.unflatten(0, values.shape[:-1])

    def _random_signs(self, number: int, axis: int, size: int, like: Tensor) -> Tensor:
        if (number, axis, size) not in self._signs:
            drawn = random_like(like.new_empty(size), 2 * number + axis)
            self._signs[number, axis, size] = torch.where(drawn < 0, -1, 1).to(like.dtype)
        return self._signs[number, axis, size]

    def _shrunk(
        self, number: int, term: Term, shape: tuple[int, int]
    ) -> tuple[Term, tuple[int, int]]:
        """The same linear map, whichever form the term has."""
        rows, columns = map(min, shape, FOLDED_SHAPE)

        def along(axis: int, values: Tensor) -> Tensor:
            return self._folded_axis(number, axis, values, (rows, columns)[axis])

        if term.right is not None and term.along is None and not term.size:
            return Term(along(0, term.left), along(1, term.right)), (rows, columns)
        step = max(1, CPU_ENTRIES // term.width)
        parts = (term.rows(slice(top, top + step)).formed() for top in range(0, len(term), step))
        blocks = [along(0, along(1, part.unflatten(1, shape)).mT).mT for part in parts]
        return Term(torch.cat(blocks).flatten(1)), (rows, columns)

    def _fold(self, number: int, term: Term, folded: Tensor) -> None:
        """An entry's sign is the product of two, for its row and column, which factors can take."""
        size = self._sizes[number]
        first = self._first_axes[number]
        start = self._starts[number]
        shape = (first, size // first)
        if first <= WIDTH and size > 4 * math.prod(FOLDED_SHAPE):
            term, shape = self._shrunk(number, term, shape)
            size = math.prod(shape)
            number = number + len(self._sizes)
        signs = [self._random_signs(number, axis, n, folded) for axis, n in enumerate(shape)]
        if term.right is not None and term.size:
            ring = torch.arange(WIDTH, device=folded.device).repeat(2 + shape[1] // WIDTH)
            firsts = (start + term.left.flatten() * shape[1]) % WIDTH
            columns = ring.unfold(0, shape[1], 1).index_select(0, firsts)
            signed = (term.right * signs[0][term.left][..., None]).mul_(signs[1])
            folded.scatter_add_(1, columns.view(len(term), -1), signed.flatten(1))
            return
        factors = term.right is not None and term.along is None
        if term.right is not None and factors:
            term = Term(term.left * signs[0], term.right * signs[1])
        step = max(1, (CPU_ENTRIES if folded.is_cpu else ACCELERATOR_ENTRIES) // size)
        for top in range(0, len(term), step):
            rows = slice(top, top + step)
            block = term.rows(rows).formed()
            if not factors:
                block = (block.unflatten(1, shape) * signs[0][:, None]).mul_(signs[1]).flatten(1)
            _add_wrapped(folded[rows], block, start % WIDTH)


def _add_wrapped(folded: Tensor, block: Tensor, start: int) -> None:
    """Add `block` from the column `start` on, going round as often as it takes."""
    width = folded.shape[1]
    head = block[:, : width - start]
    block = block[:, width - start :]
    folded[:, start : start + head.shape[1]].add_(head)
    whole, rest = divmod(block.shape[1], width)
    if whole:
        folded.add_(block[:, : whole * width].unflatten(1, (whole, width)).sum(1))
    if rest:
        folded[:, :rest].add_(block[:, -rest:])
