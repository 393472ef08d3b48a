"""Which labels get an out-of-fold prediction, and how their outputs are read from each batch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ntkstop.left_out.families import CATEGORICAL, SQUARED, Family
from ntkstop.left_out.labels import Labels
from ntkstop.observations.sampling import SampledEntries
from ntkstop.observations.selection import Selection
from ntkstop.observations.survey import MAX_PREDICTED
from ntkstop.readers.classes import SparseLabels
from ntkstop.readers.reading import BatchResiduals
from ntkstop.readers.slope.reader import IMPOSSIBLE
from ntkstop.runtime.rows import Array

# Past the limit, more classes than this are predicted for so many entries, and most are merged.
MANY_CLASSES = 512

ToDevice = Callable[[Array], Tensor]


class OutOfFoldLabels(ABC):
    """`sampled` has what this process reads of each batch."""

    labels: Labels
    sampled: list[SampledEntries]

    def values_in(self, batch_residuals: BatchResiduals, sampled: SampledEntries) -> Tensor:
        """(entries, columns): the logits, or without them the residuals."""
        return sampled.of(
            batch_residuals.residuals if batch_residuals.logits is None else batch_residuals.logits
        )

    @abstractmethod
    def outputs(self, values: Tensor) -> Tensor:
        """(columns, units), from the values of all batches and processes."""


def _as_outputs(values: Tensor, family: Family, targets: Tensor, units: Tensor) -> Tensor:
    return targets - values * units if family is SQUARED else values.clamp_min(IMPOSSIBLE)


class LabelsByEntry(OutOfFoldLabels):
    """The tested entries, which have a kernel already. Past the limit, the first of them.

    `own_start` is where this process's entries begin.
    """

    def __init__(
        self,
        tested: Selection,
        sampled: list[SampledEntries],
        family: Family,
        own_start: int,
        tensor: ToDevice,
    ) -> None:
        entries = tested.entries
        classes = None
        width = entries.columns
        if family is CATEGORICAL:
            classes = SparseLabels.joined([part.classes for part in tested.parts if part.classes])
            width = int(classes.counts.max())
        count = min(len(entries), MAX_PREDICTED // width)
        self._kept_classes: Tensor | None = None
        columns = np.arange(width)
        if classes is not None and count < len(entries) and width > MANY_CLASSES:
            count = min(len(entries), MANY_CLASSES)
            kept = np.unique(classes.classes[:count, 0])
            self._kept_classes = torch.from_numpy(kept).long()
            columns = np.full(width, len(kept))
            columns[kept] = np.arange(len(kept))
        starts = own_start + np.cumsum([0, *map(len, sampled)])
        self.sampled = [p.first(max(0, count - s)) for p, s in zip(sampled, starts, strict=False)]
        self._units = tensor(tested.joined("units")[:count])

        def first(values: Array) -> Array:
            return values[None, :count]

        self.labels = Labels(
            family,
            tensor(
                entries.targets[:count].T if classes is None else classes[:count].table(columns)
            ),
            tensor(first(entries.weights)),
            tensor(first(tested.loss_weights())),
            tensor(first(entries.scale**2)),
            first(entries.rows),
            first(tested.joined("outputs")),
            first(entries.pools),
            tested.output_count,
            tested.keys and tested.keys[:count],
            merges_classes=self._kept_classes is not None,
        )

    def values_in(self, batch_residuals: BatchResiduals, sampled: SampledEntries) -> Tensor:
        values = super().values_in(batch_residuals, sampled)
        if self._kept_classes is None:
            return values
        kept = self._kept_classes.to(values.device)
        others = values.index_fill(1, kept, -torch.inf).logsumexp(1, keepdim=True)
        return torch.cat([values[:, kept], others], 1)

    def outputs(self, values: Tensor) -> Tensor:
        return _as_outputs(values.T, self.labels.family, self.labels.targets, self._units)


class LabelsByRow(OutOfFoldLabels):
    """All outputs of each row, as columns on one kernel: that of the rows' `contrasts`."""

    def __init__(
        self,
        whole_rows: Selection,
        sampled: list[SampledEntries],
        contrasts: list[SampledEntries],
        family: Family,
        tensor: ToDevice,
    ) -> None:
        self.sampled = sampled
        self.contrasts = contrasts
        entries = whole_rows.entries
        _, firsts, rows = np.unique(entries.rows, return_index=True, return_inverse=True)
        cells = entries.outputs * len(firsts) + rows

        def table(values: Array) -> Array:
            filled = np.zeros((entries.output_count, len(firsts)), values.dtype)
            filled.flat[cells] = values
            return filled

        self._cells = tensor(cells)
        self._units = tensor(table(whole_rows.joined("units")))
        self.labels = Labels(
            family,
            tensor(table(entries.targets[:, 0])),
            tensor(table(entries.weights)),
            tensor(table(whole_rows.loss_weights())),
            tensor(table(entries.scale**2)),
            table(rows),
            table(whole_rows.joined("outputs")),
            table(entries.pools),
            whole_rows.output_count,
            whole_rows.keys and [whole_rows.keys[first] for first in firsts],
        )

    def outputs(self, values: Tensor) -> Tensor:
        targets = self.labels.targets
        table = targets.new_zeros(targets.numel()).scatter_(0, self._cells, values[:, 0])
        return _as_outputs(table.view_as(targets), self.labels.family, targets, self._units)
