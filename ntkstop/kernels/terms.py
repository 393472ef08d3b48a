"""Per-row gradients in the form that is cheapest, and the kernel that they add up to."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.precision import as_real

# Small enough that a tile's factors stay in a CPU's cache; other devices want large launches.
CPU_TILE = 336
ACCELERATOR_TILE = 4096
TOKEN_PAIRS = 2**22


@dataclass(frozen=True)
class Term:
    """The gradients of one parameter: `left` (rows, entries), or Σ_t left[:, t] ⊗ right[:, t].

    Factors are (rows, tokens, features). An integer `left` stands for one-hot codes of `size`.
    Under weight normalization, `removed` (rows, units) is what each unit's gradient has along its
    own direction in `along`, and loses.
    """

    left: Tensor
    right: Tensor | None = None
    size: int = 0
    removed: Tensor | None = None
    along: Tensor | None = None

    def __len__(self) -> int:
        return len(self.left)

    @property
    def tokens(self) -> int:
        return 0 if self.right is None else self.right.shape[1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.left, self.right) if part is not None)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Term:
        """With `function` applied to each tensor that has an axis of rows."""
        right, removed = (p if p is None else function(p) for p in (self.right, self.removed))
        return replace(self, left=function(self.left), right=right, removed=removed)

    def rows(self, index: slice | Tensor) -> Term:
        return self.mapped(lambda part: part[index])

    def to(self, device: torch.device) -> Term:
        along = None if self.along is None else self.along.to(device)
        return replace(self.mapped(lambda part: part.to(device)), along=along)

    def formed(self) -> Tensor:
        """(rows, entries), in the parameter's own order."""
        if self.right is None:
            return self.left
        if self.size:
            blocks = self.right.new_zeros(len(self), self.size, self.right.shape[2])
            blocks.scatter_add_(1, self.left[..., None].expand_as(self.right), self.right)
        else:
            blocks = self.left.mT @ self.right
        if self.removed is not None and self.along is not None:
            blocks -= self.removed[..., None] * self.along
        return blocks.flatten(1)

    def compact(self) -> Term:
        """Formed, unless a pair of rows costs less through its pairs of tokens."""
        if self.right is None:
            return self
        left, right = self.size or self.left.shape[2], self.right.shape[2]
        through_tokens = self.tokens**2 * (right + (0 if self.size else left))
        return self if through_tokens < left * right else Term(self.formed())

    def combines_with(self, other: Term) -> bool:
        both = self.right is not None and other.right is not None
        return both and self.size == other.size and (self.along is None) == (other.along is None)

    def __add__(self, other: Term) -> Term:
        """The gradients of a parameter that is used twice."""
        if self.right is None or other.right is None or not self.combines_with(other):
            return Term(self.formed() + other.formed())
        left, right = torch.cat([self.left, other.left], 1), torch.cat([self.right, other.right], 1)
        removed = (
            None if self.removed is None or other.removed is None else self.removed + other.removed
        )
        return replace(self, left=left, right=right, removed=removed)


def entries(blocks: Tensor) -> Term:
    """The term for gradients of shape (rows, *parameter.shape)."""
    return Term(as_real(blocks).reshape(len(blocks), -1))


@dataclass(frozen=True)
class Gradients:
    """The gradients of some rows, by parameter. One that is left out has no effect on them."""

    count: int
    terms: dict[Hashable, Term]

    @property
    def nbytes(self) -> int:
        return sum(term.nbytes for term in self.terms.values())

    def rows(self, index: slice | Tensor) -> Gradients:
        count = len(range(self.count)[index]) if isinstance(index, slice) else len(index)
        return Gradients(count, {key: term.rows(index) for key, term in self.terms.items()})

    def to(self, device: torch.device) -> Gradients:
        return Gradients(self.count, {key: term.to(device) for key, term in self.terms.items()})


def _joined_term(found: list[Term | None], counts: list[int]) -> Term:
    model = next(term for term in found if term is not None)

    def zeros(count: int) -> Term:
        return model.mapped(lambda part: part.new_zeros(count, *part.shape[1:]))

    terms = [zeros(n) if term is None else term for term, n in zip(found, counts, strict=True)]
    if not all(model.combines_with(term) for term in terms):
        return Term(torch.cat([term.formed() for term in terms]))
    tokens = max(term.tokens for term in terms)

    def padded(part: Tensor) -> Tensor:
        missing = tokens - part.shape[1]
        return F.pad(part, (0, 0) * (part.ndim - 2) + (0, missing)) if missing else part

    removed = [term.removed for term in terms if term.removed is not None]
    return replace(
        model,
        left=torch.cat([padded(term.left) for term in terms]),
        right=torch.cat([padded(term.right) for term in terms if term.right is not None]),
        removed=torch.cat(removed) if removed else None,
    )


def joined(pieces: Sequence[Gradients]) -> Gradients:
    if len(pieces) == 1:
        return pieces[0]
    counts = [piece.count for piece in pieces]
    keys = dict.fromkeys(key for piece in pieces for key in piece.terms)
    terms = {key: _joined_term([piece.terms.get(key) for piece in pieces], counts) for key in keys}
    return Gradients(sum(counts), terms)


def _is_bias_of(bias: Term, weight: Term) -> bool:
    plain = weight.tokens == 1 and not weight.size and weight.along is None
    return (
        plain
        and bias.left.shape == weight.left[:, 0].shape
        and torch.equal(bias.left, weight.left[:, 0])
    )


def _fewest_products(left: Gradients, right: Gradients) -> list[list[Term]]:
    """The same sum with a layer's bias as a column of ones, and small formed terms side by side."""
    sides = [left] if right is left else [left, right]
    factored: list[list[Term]] = []
    formed: list[list[Tensor]] = []
    for key in sorted(
        left.terms.keys() & right.terms.keys(), key=lambda key: (isinstance(key, str), key)
    ):
        pair = [side.terms[key] for side in sides]
        if pair[0].combines_with(pair[-1]):
            factored.append(pair)
        elif (
            factored
            and not any(t.tokens for t in pair)
            and all(map(_is_bias_of, pair, factored[-1]))
        ):
            factored[-1] = [_with_ones(term) for term in factored[-1]]
        else:
            formed.append([term.formed() for term in pair])
    small = [pair for pair in formed if pair[0].shape[1] < CPU_TILE]
    formed = [pair for pair in formed if pair[0].shape[1] >= CPU_TILE]
    if small:
        formed.append([torch.cat(side, 1) for side in zip(*small, strict=True)])
    return factored + [[Term(side) for side in pair] for pair in formed]


def _with_ones(term: Term) -> Term:
    assert term.right is not None
    return replace(term, right=F.pad(term.right, (0, 1), value=1.0))


def _add_tile(tile: Tensor, first: Term, second: Term) -> None:
    if first.right is None or second.right is None:
        tile.addmm_(first.left, second.left.T)
        return
    if first.removed is not None and second.removed is not None:
        tile.addmm_(first.removed, second.removed.T, alpha=-1)
    step = max(1, TOKEN_PAIRS // (first.tokens * second.tokens * len(second)))
    lefts, rights = second.left.flatten(0, 1), second.right.flatten(0, 1)
    for start in range(0, len(first), step):
        rows = slice(start, start + step)
        left = first.left[rows].flatten(0, 1)
        products = first.right[rows].flatten(0, 1) @ rights.T
        factor = left[:, None] == lefts if first.size else left @ lefts.T
        if first.tokens == second.tokens == 1:
            tile[rows].addcmul_(products, factor)
        else:
            shape = (-1, first.tokens, len(second), second.tokens)
            tile[rows] += products.mul_(factor).view(shape).sum((1, 3))


def add_kernel(kernel: Tensor, left: Gradients, right: Gradients) -> None:
    """Add the rows' inner products to `kernel`. If `right` is `left`, half of them are computed."""
    size = CPU_TILE if kernel.device.type == "cpu" else ACCELERATOR_TILE
    pairs = _fewest_products(left, right)
    row_tiles = [slice(start, start + size) for start in range(0, left.count, size)]
    column_tiles = [slice(start, start + size) for start in range(0, right.count, size)]
    by_column = [[pair[-1].rows(tile) for pair in pairs] for tile in column_tiles]
    for i, rows in enumerate(row_tiles):
        by_row = [pair[0].rows(rows) for pair in pairs]
        for j, columns in enumerate(column_tiles[: i + 1] if right is left else column_tiles):
            tile = kernel.new_zeros(kernel[rows, columns].shape)
            for first, second in zip(by_row, by_column[j], strict=True):
                _add_tile(tile, first, second)
            if right is left and j == i:
                tile = (tile + tile.T) / 2
            elif right is left:
                kernel[columns, rows] += tile.T
            kernel[rows, columns] += tile
