"""Which row each token belongs to: a position, a node, an edge or a picture, in any layout.

Backward runs twice, with the cotangent 1 and with a mark u_i of its own for each row i. The ratio
of a token's two gradients is then the mark of its row. If it is no mark, rows mix there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ntkstop.runtime.precision import as_real, at_least_float32
from ntkstop.runtime.rows import random_like

# A token's gradients are compared through this many random projections.
PROJECTIONS = 4


@dataclass(frozen=True)
class TokenRows:
    """`owners` holds each token's row, or −1 for none. Without it, rows have equal runs in turn."""

    rows: int
    owners: Tensor | None = None

    @cached_property
    def _slots(self) -> tuple[Tensor, Tensor]:
        """(rows, most tokens): the token in each slot, and whether there is one."""
        assert self.owners is not None
        ordered, order = self.owners.sort(stable=True)
        edges = torch.searchsorted(ordered, torch.arange(self.rows + 1, device=order.device))
        slots = torch.arange(max(1, int(edges.diff().max())), device=order.device)
        positions = edges[:-1, None] + slots
        return order[positions.clamp_max(len(order) - 1)], positions < edges[1:, None]

    def by_row(self, tokens: Tensor, masked: bool = False) -> Tensor:
        """(rows, tokens of a row, ...). Spare slots hold zeros if `masked`, and else anything."""
        if self.owners is None:
            return tokens.reshape(self.rows, -1, *tokens.shape[1:])
        index, used = self._slots
        picked = tokens.index_select(0, index.flatten()).unflatten(0, index.shape)
        return picked.mul_(used.view(*used.shape, *[1] * (tokens.ndim - 1))) if masked else picked

    def summed(self, tokens: Tensor) -> Tensor:
        if self.owners is None:
            return tokens if len(tokens) == self.rows else self.by_row(tokens).sum(1)
        total = tokens.new_zeros(self.rows, *tokens.shape[1:])
        return total.index_add_(0, self.owners.clamp_min(0), tokens)


class Marks:
    """The marks of one batch. `draws` keeps random tensors from one batch to the next."""

    def __init__(self, output: Tensor, draws: dict[object, Tensor]) -> None:
        self.rows = len(output)
        self._draws = draws
        key = (self.rows, output.dtype)
        if key not in draws:
            # Off the whole numbers and of either sign, so that no mixture of marks is a mark.
            noise = random_like(at_least_float32(output.detach()))
            whole = torch.arange(1, self.rows + 1, device=output.device)
            draws[key] = ((whole + noise.abs().frac() / 4) * noise.sign()).to(output.dtype)
        self.values = draws[key]
        self.tolerance = torch.finfo(output.dtype).eps ** 0.5
        # By the number of tokens: the last uneven layout found, and each token's mark in it.
        self._found: dict[int, tuple[TokenRows, Tensor]] = {}

    def _projected(self, tokens: Tensor) -> Tensor:
        tokens = at_least_float32(as_real(tokens).reshape(len(tokens), -1))
        if tokens.shape[1] <= PROJECTIONS:
            return tokens
        key = ("projection", tokens.shape[1], tokens.dtype)
        if key not in self._draws:
            self._draws[key] = random_like(tokens.new_empty(PROJECTIONS, tokens.shape[1]))
        return tokens @ self._draws[key].T

    def token_rows(self, plain: Tensor, marked: Tensor) -> TokenRows | None:
        """From the two gradients, with tokens on the first axis. None if a token serves two."""
        tolerance = max(self.tolerance, torch.finfo(plain.dtype).eps ** 0.5)
        if not len(plain):
            return None
        plain = self._projected(plain)
        marked = self._projected(marked)
        marks = self.values.to(plain.dtype)[:, None]
        allowed = tolerance * _norm(marked)

        def explains(factors: Tensor) -> bool:
            runs = (len(factors), -1)
            return _norm(marked.reshape(runs) - factors * plain.reshape(runs)) <= allowed

        if len(plain) in self._found and explains(self._found[len(plain)][1]):
            return self._found[len(plain)][0]
        if len(plain) % self.rows == 0 and explains(marks):
            return TokenRows(self.rows)
        # Scaled first, since the square of a tiny gradient would underflow.
        size = plain.abs().amax(1, keepdim=True)
        unit = plain / size.clamp_min(torch.finfo(plain.dtype).tiny)
        ratios = ((marked * unit).sum(1) / (plain * unit).sum(1)).nan_to_num(0, 0, 0)
        owners = (ratios.abs().round().clamp(1, self.rows) - 1).long()
        if not explains(factors := marks[owners]):
            return None
        if not bool(size.all()):  # not kept: in the next layer, those tokens may have a row
            return TokenRows(self.rows, owners.masked_fill(size[:, 0] == 0, -1))
        self._found[len(plain)] = TokenRows(self.rows, owners), factors
        return self._found[len(plain)][0]


def _norm(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values))
