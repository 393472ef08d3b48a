"""A classifier's labels in little memory, however many classes there are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ntkstop.runtime.rows import Array, all_on_cpu


@dataclass(frozen=True)
class SparseLabels:
    """For each entry, the few `classes` with the largest `probabilities`, the largest first.

    The rest of its `counts` classes share what is left evenly, as under label smoothing.
    """

    classes: Array
    probabilities: Array
    counts: Array

    @classmethod
    def of(cls, y: Tensor, kept: int) -> SparseLabels:
        """`y` is (entries, classes)."""
        probabilities, classes = all_on_cpu(*y.topk(min(kept, y.shape[1])))
        padding = ((0, 0), (0, kept - probabilities.shape[1]))
        return cls(
            np.pad(classes.astype(np.int32), padding),
            np.pad(probabilities.astype(np.float32), padding),
            np.full(len(y), y.shape[1], np.int32),
        )

    @classmethod
    def joined(cls, parts: Sequence[SparseLabels]) -> SparseLabels:
        return cls(
            np.concatenate([part.classes for part in parts]),
            np.concatenate([part.probabilities for part in parts]),
            np.concatenate([part.counts for part in parts]),
        )

    def __getitem__(self, entries: Any) -> SparseLabels:
        return SparseLabels(
            self.classes[entries], self.probabilities[entries], self.counts[entries]
        )

    def table(self, columns: Array) -> Array:
        """(columns, entries), where `columns` has the column that each class is counted in."""
        entries = np.arange(len(self.counts))
        unnamed = self.counts - self.probabilities.shape[1]
        left = (1 - self.probabilities.sum(1, dtype=float)).clip(0)
        even_probability = np.where(unnamed > 0, left / unnamed.clip(1), 0)
        table = np.zeros((columns.max() + 1, len(entries)))
        for count in np.unique(self.counts):
            sizes = np.bincount(columns[:count], minlength=len(table))
            table[:, self.counts == count] = sizes[:, None] * even_probability[self.counts == count]
        np.add.at(
            table, (columns[self.classes].T, entries), self.probabilities.T - even_probability
        )
        return table
