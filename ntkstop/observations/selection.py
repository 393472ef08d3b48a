"""The entries that were sampled from all batches, with their targets and weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ntkstop.readers.classes import SparseLabels
from ntkstop.readers.reading import Reading
from ntkstop.runtime.aliases import Key
from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import require_rows
from ntkstop.spectral.entries import Entries, means_by

_EQUAL_WEIGHTS = 1e-3


@dataclass(frozen=True)
class BatchEntries:
    """The entries of one batch. Each array has a value for each entry.

    Attributes:
        rows, outputs: Its place in the batch's reading.
        batch_weights: Its weight in the batch's loss.
        frequencies: How often training draws its row.
        units: The factor from what the reader gives to the units of its target.
        keys: Its row's key in the data set, if the reading is by row.
        is_one_output: As in the reading.
        output_count: How many outputs a row has, with or without a label.
    """

    rows: Array
    outputs: Array
    batch_weights: Array
    frequencies: Array
    targets: Array
    residuals: Array
    units: Array
    keys: list[Key] | None
    classes: SparseLabels | None
    is_one_output: bool
    output_count: int

    @classmethod
    def at(
        cls, mask: Array, reading: Reading, keys: list[Key], frequencies: dict[str, float] | None
    ) -> BatchEntries:
        rows, outputs = mask.nonzero()
        own_keys = list(map(keys.__getitem__, rows.tolist())) if reading.by_row else None
        drawn = np.ones(len(rows))
        if frequencies is not None and own_keys is not None:
            drawn = np.array([frequencies[repr(key)] for key in own_keys])
        return cls(
            rows,
            outputs,
            reading.weights[mask],
            drawn,
            reading.targets[mask],
            reading.residuals[mask],
            np.ones(len(rows)) if reading.units is None else reading.units[outputs],
            own_keys,
            reading.classes and reading.classes[reading.places[mask][:, 0]],
            reading.is_one_output,
            mask.shape[1],
        )


@dataclass
class Selection:
    """The parts of all batches and processes, as one."""

    parts: Sequence[BatchEntries]
    entries: Entries = field(init=False)
    keys: list[Key] | None = field(init=False)

    def __post_init__(self) -> None:
        self.entries = self._entries()
        self.keys = None
        if all(part.keys is not None for part in self.parts):
            self.keys = [key for part in self.parts for key in part.keys or ()]

    @property
    def output_count(self) -> int:
        return max(part.output_count for part in self.parts)

    def joined(self, name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in self.parts])

    def _entries(self) -> Entries:
        """The outputs are numbered from zero, and the weights of each have the mean one."""
        batch_rows = np.array([part.rows.max() + 1 for part in self.parts])
        batches = np.repeat(np.arange(len(self.parts)), [len(part.rows) for part in self.parts])
        rows = self.joined("rows") + (batch_rows.cumsum() - batch_rows)[batches]
        require_rows(len(np.unique(rows)))
        outputs = np.unique(self.joined("outputs"), return_inverse=True)[1]
        if self.parts[0].is_one_output:
            outputs = np.zeros_like(outputs)
        weights = _sample_weights(self.joined("batch_weights"), batches, outputs, batch_rows)
        # An entry that is drawn twice as often counts as one with twice the weight.
        weights = weights * self.joined("frequencies")
        weights /= means_by(outputs, weights)[outputs]
        return Entries(rows, outputs, weights, self.joined("targets"))

    def loss_weights(self) -> Array:
        """The weights, times each output's factor in the loss."""
        outputs = self.entries.outputs
        return np.asarray(
            self.entries.weights * means_by(outputs, self.joined("batch_weights"))[outputs]
        )


def _sample_weights(
    batch_weights: Array, batches: Array, outputs: Array, batch_rows: Array
) -> Array:
    """The weights in the loss, less what a batch's size puts into them."""
    cells = np.unique(batches * (outputs.max() + 1) + outputs, return_inverse=True)[1]
    uneven = np.abs(batch_weights / means_by(cells, batch_weights)[cells] - 1).max()
    if uneven < _EQUAL_WEIGHTS and cells.max() + 1 < len(cells):
        return np.ones_like(batch_weights)
    # The loss is a sum over the batch, or a mean.
    return min(
        batch_weights, batch_weights * batch_rows[batches], key=lambda w: float(np.log(w).var())
    )
