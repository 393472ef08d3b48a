"""Blocks: the entries that share their noise, and are therefore left out together.

A block is a row with all its outputs, joined with its copies and with the rest of its group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ntkstop.runtime.rows import Array, on_cpu, random_like
from ntkstop.runtime.validation import require_groups, require_rows

# Rows are told apart by so many random projections of their kernel values.
KEYS = 4
# Keys are equal if they differ by less than this fraction of their spread, or by rounding.
COPY_TOLERANCE = 2e-4
ROUNDING_STEPS = 100


@dataclass(frozen=True)
class Blocks:
    """`numbers` holds each entry's block. `distinct` counts the entries that copy no other."""

    numbers: Array
    distinct: int

    @property
    def are_single(self) -> bool:
        return bool(np.bincount(self.numbers).max() == 1)

    def by_size(self) -> Iterator[Array]:
        """For each size of block, the table (blocks, size) of their entries."""
        order = np.argsort(self.numbers, kind="stable")
        sizes = np.bincount(self.numbers)[self.numbers[order]]
        for size in np.unique(sizes):
            yield order[sizes == size].reshape(-1, size)

    def sample(self, entries: int, blocks: int, limit: int) -> Array:
        """Whole blocks drawn at random: at least so many entries and blocks, within `limit`."""
        sizes = np.bincount(self.numbers)
        order = np.random.default_rng(0).permutation(len(sizes))
        ends = sizes[order].cumsum()
        count = min(max(int((ends < entries).sum()) + 1, blocks), int((ends <= limit).sum()))
        return np.flatnonzero(np.isin(self.numbers, order[: max(1, count)]))


def keys_of(features: Tensor) -> Tensor:
    return features @ random_like(features.new_empty(features.shape[1], KEYS))


def _row_sums(values: Array, rows: Array) -> Array:
    return np.stack([np.bincount(rows, column) for column in values.T], 1)


def _originals(keys: Array, y: Array, rounding: float) -> Array:
    """For each row, the first that it is a copy of.

    Rows with one input count as copies only if all have one y. Where y differs among them, they are
    repeated measurements, and an equal pair is chance, as with a rounded target.
    """
    tolerance = np.maximum(COPY_TOLERANCE * keys.std(0), rounding * np.abs(keys).mean(0))
    order = keys[:, 0].argsort()
    apart = (np.abs(np.diff(keys[order], axis=0)) > tolerance).any(1)
    inputs = np.append(0, apart.cumsum())[order.argsort()]
    first = np.unique(inputs, return_index=True)[1][inputs]
    varied = np.bincount(inputs, (y != y[first]).any(1))[inputs] > 0
    return np.where(varied, np.arange(len(y)), first)


def find_blocks(
    keys: Tensor, y: Array, rows: Array | None = None, groups: Array | None = None
) -> Blocks:
    """All arguments have a value for each entry. Without `rows`, each entry is a row."""
    index = np.arange(len(y))
    _, starts, rows = np.unique(index if rows is None else rows, True, True)
    # Factors that differ within a row, so that no two of its outputs can be exchanged.
    y = y.reshape(len(y), -1) * np.sqrt(1 + index - starts[rows])[:, None]
    rounding = ROUNDING_STEPS * torch.finfo(keys.dtype).eps
    numbers = _originals(_row_sums(on_cpu(keys), rows), _row_sums(y, rows), rounding)
    own = np.arange(len(numbers))
    is_original = numbers == own
    require_rows(int(is_original.sum()), "distinct rows")
    if groups is not None:
        _, firsts, members = np.unique(groups[starts], True, True)
        links = (np.tile(own, 2), np.concatenate([numbers, firsts[members]]))
        graph = coo_array((np.ones(2 * len(own)), links), shape=(len(own), len(own)))
        count, numbers = connected_components(graph, directed=False)
        require_groups(count, "groups, once those that hold copies of a row are joined")
    return Blocks(np.unique(numbers, return_inverse=True)[1][rows], int(is_original[rows].sum()))
