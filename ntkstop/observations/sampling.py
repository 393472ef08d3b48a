"""Which entries of a batch are measured, and how to take them out of what a reader gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.readers.reading import Plan, Reading
from ntkstop.runtime.precision import at_least_float32, moved
from ntkstop.runtime.rows import Array


def sampled_entries(reading: Reading, draws: np.random.Generator, per_row: int, most: int) -> Array:
    """A mask of at most `per_row` entries of each row; of about `most` if they are no true rows."""
    usable = reading.weights > 0
    if usable.shape[1] > per_row:
        ranks = np.where(usable, draws.random(usable.shape), 2).argsort(1).argsort(1)
        usable &= ranks < per_row
    if not reading.by_row and usable.sum() > most:
        kept_rows = len(usable) * most // usable.sum()
        usable &= (draws.permutation(len(usable)) < kept_rows)[:, None]
    return usable


@dataclass(frozen=True)
class SampledEntries:
    """Some entries of the batch `number`, row by row.

    Attributes:
        places, coefficients: As in a `Reading`.
        slots: Each entry's rank within its row. Those of one slot are in different rows.
        has_all_rows: Whether each row of the batch has an entry.
    """

    number: int
    plan: Plan
    places: Tensor
    coefficients: Tensor
    slots: Array
    has_all_rows: bool

    @classmethod
    def at(cls, mask: Array, reading: Reading, number: int, device: torch.device) -> SampledEntries:
        coefficients = torch.from_numpy(reading.coefficients[mask])
        return cls(
            number,
            reading.plan,
            torch.from_numpy(reading.places[mask]).to(device),
            moved(coefficients, device) if coefficients.shape[1] > 1 else coefficients,
            mask.cumsum(1)[mask] - 1,
            bool(mask.any(1).all()),
        )

    @classmethod
    def contrasts(cls, reading: Reading, number: int, device: torch.device) -> SampledEntries:
        """One entry for each row: the sum of all its outputs, with the same random signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (reading.weights.shape[1], 1))
        coefficients = signs * (reading.places >= 0) / reading.places.shape[2]
        shape = (len(coefficients), 1, -1)
        joined = replace(
            reading, places=reading.places.reshape(shape), coefficients=coefficients.reshape(shape)
        )
        has_labels = np.asarray((reading.weights > 0).any(1, keepdims=True))
        return cls.at(has_labels, joined, number, device)

    def __len__(self) -> int:
        return len(self.slots)

    def first(self, count: int) -> SampledEntries:
        return replace(
            self,
            places=self.places[:count],
            coefficients=self.coefficients[:count],
            slots=self.slots[:count],
        )

    def of(self, values: Tensor) -> Tensor:
        """The entries, out of a flat vector or table that a reader gave."""
        places = self.places.to(values.device)
        if places.shape[1] == 1:
            return values[places[:, 0]]
        sampled = at_least_float32(values[places]).movedim(1, -1)
        coefficients = self.coefficients.to(sampled)
        return (sampled * (coefficients if values.ndim == 1 else coefficients[:, None])).sum(-1)
