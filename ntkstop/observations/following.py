"""Which labels get a left-out prediction, and how their outputs are read from each batch."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ntkstop.left_out.families import CATEGORICAL, SQUARED, Family
from ntkstop.left_out.labels import Labels
from ntkstop.observations.picking import Picked
from ntkstop.observations.selection import Selection
from ntkstop.observations.survey import MOST_FOLLOWED
from ntkstop.readers.classes import ClassShares
from ntkstop.readers.reading import Readout
from ntkstop.readers.slope.reader import IMPOSSIBLE
from ntkstop.runtime.rows import Array

# Past the limit, more classes than this are followed for so many entries, and most are merged.
MANY_CLASSES = 512


class Following(ABC):
    """`picked` has what this process reads of each batch."""

    labels: Labels
    picked: list[Picked]

    def values_in(self, readout: Readout, picked: Picked) -> Tensor:
        """(entries, columns): the logits, or without them the residuals."""
        return picked.of(readout.residuals if readout.logits is None else readout.logits)

    @abstractmethod
    def outputs(self, values: Array) -> Array:
        """(columns, units), from the values of all batches and processes."""


def _as_outputs(values: Array, family: Family, targets: Array, units: Array) -> Array:
    return targets - values * units if family is SQUARED else values.clip(IMPOSSIBLE)


class ByEntry(Following):
    """The judged entries, which have a kernel already. Past the limit, the first of them.

    `own_start` is where this process's entries begin, and `share` what all are of training's.
    """

    def __init__(
        self, judged: Selection, picked: list[Picked], family: Family, own_start: int, share: float
    ) -> None:
        entries = judged.entries
        shares = None
        width = entries.columns
        if family is CATEGORICAL:
            shares = ClassShares.joined([part.classes for part in judged.parts if part.classes])
            width = int(shares.counts.max())
        count = min(len(entries), MOST_FOLLOWED // width)
        self._kept_classes: Tensor | None = None
        columns = np.arange(width)
        if shares is not None and count < len(entries) and width > MANY_CLASSES:
            count = min(len(entries), MANY_CLASSES)
            kept = np.unique(shares.classes[:count, 0])
            self._kept_classes = torch.from_numpy(kept).long()
            columns = np.full(width, len(kept))
            columns[kept] = np.arange(len(kept))
        starts = own_start + np.cumsum([0, *map(len, picked)])
        self.picked = [p.first(max(0, count - s)) for p, s in zip(picked, starts, strict=False)]
        self._units = judged.joined("units")[:count]

        def first(values: Array) -> Array:
            return values[None, :count]

        self.labels = Labels(
            family,
            entries.targets[:count].T if shares is None else shares[:count].table(columns),
            first(entries.weights),
            first(judged.loss_weights()),
            first(entries.scale**2),
            first(entries.rows),
            first(judged.joined("outputs")),
            first(entries.pools),
            judged.keys and judged.keys[:count],
            share * count / len(entries),
            merges_classes=self._kept_classes is not None,
        )

    def values_in(self, readout: Readout, picked: Picked) -> Tensor:
        values = super().values_in(readout, picked)
        if self._kept_classes is None:
            return values
        kept = self._kept_classes.to(values.device)
        others = values.index_fill(1, kept, -torch.inf).logsumexp(1, keepdim=True)
        return torch.cat([values[:, kept], others], 1)

    def outputs(self, values: Array) -> Array:
        return _as_outputs(values.T, self.labels.family, self.labels.targets, self._units)


class ByRow(Following):
    """All outputs of each row, as columns on one kernel: that of the rows' `contrasts`."""

    def __init__(
        self,
        whole_rows: Selection,
        picked: list[Picked],
        contrasts: list[Picked],
        family: Family,
        share: float,
    ) -> None:
        self.picked = picked
        self.contrasts = contrasts
        self._entries = entries = whole_rows.entries
        self._units = whole_rows.joined("units")
        _, firsts, self._rows = np.unique(entries.rows, return_index=True, return_inverse=True)
        self.labels = Labels(
            family,
            self._table(entries.targets[:, 0]),
            self._table(entries.weights),
            self._table(whole_rows.loss_weights()),
            self._table(entries.scale**2),
            self._table(self._rows),
            self._table(entries.outputs),
            self._table(entries.pools),
            whole_rows.keys and [whole_rows.keys[first] for first in firsts],
            share,
        )

    def _table(self, values: Array) -> Array:
        table = np.zeros((self._entries.output_count, self._rows[-1] + 1), values.dtype)
        table[self._entries.outputs, self._rows] = values
        return table

    def outputs(self, values: Array) -> Array:
        targets = self._entries.targets[:, 0]
        return self._table(_as_outputs(values[:, 0], self.labels.family, targets, self._units))
