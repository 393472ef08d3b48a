"""Per-example gradients are held as factors where that takes less memory, and else formed.

A linear layer that takes a_t for the token t, and gets the gradient g_t at its output, has the
weight gradient Σ_t g_t a_tᵀ (Goodfellow, 2015). With few tokens, g and a are far smaller than that.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.runtime.precision import as_real
from ntkstop.runtime.rows import Array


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
    def width(self) -> int:
        """Of one row's formed gradient."""
        if self.right is None:
            return self.left.shape[1]
        return (self.size or self.left.shape[2]) * self.right.shape[2]

    @property
    def token_width(self) -> int:
        """Of one token's factors."""
        assert self.right is not None
        return (1 if self.size else self.left.shape[2]) + self.right.shape[2]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.left, self.right) if part is not None)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Term:
        """With `function` applied to each tensor that has an axis of rows."""
        right, removed = (p if p is None else function(p) for p in (self.right, self.removed))
        return replace(self, left=function(self.left), right=right, removed=removed)

    def rows(self, index: slice | Tensor) -> Term:
        return self.mapped(lambda part: part[index])

    def scaled(self, factors: Tensor) -> Term:
        """Each row's gradient times its factor."""
        left = self.left
        right = self.right
        factors = factors[:, None]
        if right is None:
            return Term(left * factors)
        if self.size:
            return replace(self, right=right * factors[..., None])
        removed = None if self.removed is None else self.removed * factors
        return replace(self, left=left * factors[..., None], removed=removed)

    def units(self, index: slice) -> Term:
        """The factored term of some of the parameter's rows."""
        removed = None if self.removed is None else self.removed[:, index]
        along = None if self.along is None else self.along[index]
        return replace(self, left=self.left[..., index], removed=removed, along=along)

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

    def squared_norms(self) -> Tensor:
        """Of each row's gradient."""
        if self.right is None:
            return self.left.square().sum(1)
        left = self.left
        overlaps = left[..., None] == left[:, None] if self.size else left @ left.mT
        norms = (overlaps * (self.right @ self.right.mT)).sum((1, 2))
        return norms if self.removed is None else norms - self.removed.square().sum(1)

    def compact(self) -> Term:
        """In the form that takes less memory."""
        if self.right is None or self.tokens * self.token_width < self.width:
            return self
        return Term(self.formed())

    def combines_with(self, other: Term) -> bool:
        both = self.right is not None and other.right is not None
        return both and self.size == other.size and (self.along is None) == (other.along is None)

    def __add__(self, other: Term) -> Term:
        """The gradients of a parameter that is used twice."""
        if self.right is None or other.right is None or not self.combines_with(other):
            return Term(self.formed() + other.formed())
        left = torch.cat([self.left, other.left], 1)
        right = torch.cat([self.right, other.right], 1)
        removed = (
            None if self.removed is None or other.removed is None else self.removed + other.removed
        )
        return replace(self, left=left, right=right, removed=removed)


def formed_term(blocks: Tensor) -> Term:
    """The term for gradients of shape (rows, *parameter.shape)."""
    # Rearranged while still complex: copying pairs of reals is several times slower.
    return Term(as_real(blocks.reshape(len(blocks), -1).contiguous()).flatten(1))


@dataclass(frozen=True)
class Gradients:
    """The gradients of some rows, by parameter. One that is left out has no effect on them."""

    count: int
    terms: dict[Hashable, Term]

    @classmethod
    def compact(cls, count: int, terms: Iterable[tuple[int, Term]]) -> Gradients:
        return cls(count, {number: term.compact() for number, term in terms})

    @property
    def nbytes(self) -> int:
        return sum(term.nbytes for term in self.terms.values())

    def rows(self, index: slice | Tensor) -> Gradients:
        count = len(range(self.count)[index]) if isinstance(index, slice) else len(index)
        return Gradients(count, {key: term.rows(index) for key, term in self.terms.items()})

    def scaled(self, factors: Array) -> Gradients:
        if not self.terms or (factors == 1).all():
            return self
        some = next(iter(self.terms.values()))
        there = torch.from_numpy(factors).to(some.left if some.right is None else some.right)
        return Gradients(self.count, {key: term.scaled(there) for key, term in self.terms.items()})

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
