"""What a reader finds in one batch, laid out by row and output."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from torch import Tensor, nn

from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Fresh
from ntkstop.runtime.rows import Array

# What the mean square of a reader's residuals is called.
MSE, BRIER, OF_THE_MEAN = "MSE", "Brier score", "MSE of y - mean"


@dataclass(frozen=True)
class Reading:
    """The arrays are (rows, outputs).

    Attributes:
        places, shares: With a last axis more: an entry is the sum of what `read` gives at these
            places, times these shares. So an ensemble's members, or several terms on one
            prediction, make one entry.
        weights: Each entry's weight in the loss; zero if it is missing or masked.
        targets, residuals: y and y − prediction.
        by_row: Whether the rows are those of the batch. They may be its nodes or tokens.
        plan: What `read` needs to give the same entries again.
        predictions: What `read` would give for them, with its graph.
        units: For each output, the factor from what `read` gives to `targets` and `residuals`.
        is_one_output: Whether the columns are only views of one label, and share their noise.
    """

    places: Array
    shares: Array
    weights: Array
    targets: Array
    residuals: Array
    by_row: bool
    plan: Any = None
    predictions: Tensor | None = None
    units: Array | None = None
    is_one_output: bool = False

    @classmethod
    def empty(cls) -> Reading:
        """Of a batch with no label."""
        return cls.of(np.zeros((0, 1, 1), int), np.zeros(0), np.zeros(0), np.zeros(0), False, None)

    @classmethod
    def of(
        cls,
        places: Array,
        weights: Array,
        targets: Array,
        residuals: Array,
        by_row: bool,
        plan: Any,
    ) -> Reading:
        """From flat vectors, and each entry's `places` in them. Its uses count by their weights."""
        # A missing place is −1, which finds the zero that is appended.
        own = np.append(weights, 0)[places]
        total = own.sum(2)
        shares = own / np.where(total == 0, 1, total)[..., None]
        # A use that has no weight may hold a NaN, so the heaviest stands in for it.
        heaviest = np.take_along_axis(places, own.argmax(2)[..., None], 2)
        places = np.where(own == 0, heaviest, places)
        shares = np.where(np.isnan(shares), 1, shares)
        with np.errstate(invalid="ignore"):
            sums = [(np.append(part, 0)[places] * shares).sum(2) for part in (targets, residuals)]
        return cls(places, shares, total, sums[0], sums[1], by_row, plan)

    def averaged(self, members: Array) -> Reading:
        """`members[k]` lists the columns that make the output k."""
        weights = self.weights[:, members]
        return replace(
            self,
            places=self.places[:, members].reshape(len(weights), len(members), -1),
            shares=self.shares[:, members].reshape(len(weights), len(members), -1) / len(members.T),
            weights=weights.mean(2) * (weights > 0).all(2),
            targets=self.targets[:, members[:, 0]],
            residuals=self.residuals[:, members].mean(2),
        )

    def in_units(self, units: Array) -> Reading:
        targets, residuals = self.targets * units, self.residuals * units
        return replace(self, targets=targets, residuals=residuals, units=units)


class Reader(Protocol):
    """Gets predictions and targets out of batches. Both methods run inside `measuring`."""

    model: nn.Module
    doubts: list[Doubt]
    error_name: str
    is_random: bool  # it draws random numbers, and is given the same ones every time

    def measuring(self) -> AbstractContextManager[None]:
        """The model without dropout or batch statistics, and leaving no trace."""

    def survey(self, batch: Fresh, rows: int | None) -> Reading: ...

    def read(self, batch: Fresh, plan: Any) -> tuple[Tensor, Tensor]:
        """The predictions, differentiable, and the targets, as two flat vectors."""
