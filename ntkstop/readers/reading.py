"""What a reader finds in one batch, laid out by row and output."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from torch import Tensor, nn

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.left_out.families import Family
from ntkstop.left_out.figures import LossForm
from ntkstop.readers.classes import SparseLabels
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.rows import Array
from ntkstop.spectral.entries import are_close

# What a reader needs to find the same entries of a batch again. Each reader has its own kind.
Plan: TypeAlias = Any


class ErrorKind(Enum):
    """What a reader's residuals are. The value is the report's name for their mean square."""

    DIFFERENCE = "MSE"
    PROBABILITY = "Brier score"
    MEAN = "MSE of y - mean"
    SLOPE = "squared slope"
    LOSS = "loss"  # where no residual can be found


class BatchResiduals(NamedTuple):
    """For each prediction, the columns of its residual, and under a likelihood its outputs.

    A custom loss has no predictions to compute it from, and so gives the batch's `loss`.
    """

    residuals: Tensor
    logits: Tensor | None = None
    loss: Tensor | None = None


@dataclass(frozen=True)
class Reading:
    """The arrays are (rows, outputs).

    Attributes:
        places, coefficients: With a last axis more: an entry is the sum of what `read` gives at
            these places, times these coefficients. So an ensemble's members, or several terms on
            one prediction, make one entry.
        weights: Each entry's weight in the loss; zero if it is missing or masked.
        targets, residuals: y and y − prediction, with a last axis more, that of the columns.
        by_row: Whether the rows are those of the batch. They may be its nodes or tokens.
        plan: What `read` needs to give the same entries again.
        predictions, batch_residuals: What `predictions`, with its graph, and `read` would give.
        units: For each output, the factor from what `read` gives to `targets` and `residuals`.
        is_one_output: Whether all outputs are of one kind, and share their noise.
        is_flat: Whether they are the units of a layer, and no pixels or tokens.
        classes: The label of each prediction, if that is a class.
        terms: How many subtractions the loss takes, tested or not.
    """

    places: Array
    coefficients: Array
    weights: Array
    targets: Array
    residuals: Array
    by_row: bool
    plan: Plan = None
    predictions: Tensor | None = None
    batch_residuals: BatchResiduals | None = None
    units: Array | None = None
    is_one_output: bool = False
    is_flat: bool = False
    classes: SparseLabels | None = None
    terms: int = 0

    @classmethod
    def empty(cls) -> Reading:
        """The reading of a batch with no label."""
        none = np.zeros((0, 1))
        return cls.of(np.zeros((0, 1, 1), int), np.zeros(0), none, none, False, None)

    @classmethod
    def of(
        cls,
        places: Array,
        weights: Array,
        targets: Array,
        residuals: Array,
        by_row: bool,
        plan: Plan,
    ) -> Reading:
        """From a reader's flat tables, and each entry's `places` in them. Uses count by weight."""
        # A missing place is −1, which finds the zero that is appended.
        use_weights = np.append(weights, 0)[places]
        total = use_weights.sum(2)
        coefficients = use_weights / np.where(total == 0, 1, total)[..., None]
        # A use that has no weight may hold a NaN, so the heaviest stands in for it.
        heaviest = np.take_along_axis(places, use_weights.argmax(2)[..., None], 2)
        places = np.where(use_weights == 0, heaviest, places)
        coefficients = np.where(np.isnan(coefficients), 1, coefficients)
        tables = (np.vstack([part, np.zeros(part.shape[1])]) for part in (targets, residuals))
        with np.errstate(invalid="ignore"):
            sums = [(table[places] * coefficients[..., None]).sum(2) for table in tables]
        return cls(places, coefficients, total, sums[0], sums[1], by_row, plan)

    def without_rows_from(self, count: int) -> Reading:
        """Rows that only fill up a batch have no weight, if they can be told."""
        if not self.by_row or count >= len(self.weights):
            return self
        return replace(self, weights=self.weights * (np.arange(len(self.weights)) < count)[:, None])

    def is_of_the_same_loss(self, other: Reading) -> bool:
        if self.terms != other.terms or not are_close(self.weights, other.weights):
            return False
        used = other.weights > 0
        return are_close(self.targets[used], other.targets[used])

    def averaged(self, members: Array) -> Reading:
        """`members[k]` lists the columns that make the output k."""
        weights = self.weights[:, members]
        return replace(
            self,
            places=self.places[:, members].reshape(len(weights), len(members), -1),
            coefficients=self.coefficients[:, members].reshape(len(weights), len(members), -1)
            / len(members.T),
            weights=weights.mean(2) * (weights > 0).all(2),
            targets=self.targets[:, members[:, 0]],
            residuals=self.residuals[:, members].mean(2),
        )

    def in_units(self, units: Array, offsets: Array) -> Reading:
        targets = self.targets * units[:, None] + offsets[:, None]
        residuals = self.residuals * units[:, None]
        return replace(self, targets=targets, residuals=residuals, units=units)


class Reader(Protocol):
    """Gets predictions and residuals out of batches. Its methods run inside `measuring()`."""

    model: nn.Module
    doubts: list[Doubt]
    error_kind: ErrorKind
    family: Family
    is_random: bool  # it draws random numbers, and is given the same ones every time
    may_hide_its_labels: bool  # in how the rows are paired, say, so that y looks constant

    def measuring(self) -> AbstractContextManager[None]:
        """The model without dropout or batch statistics, and leaving no trace."""

    def survey(self, batch: CachedBatch, rows: int | None) -> Reading: ...

    def predictions(self, batch: CachedBatch, plan: Plan) -> Tensor:
        """A flat vector, whose gradients give the kernel."""

    def read(self, batch: CachedBatch, plan: Plan) -> BatchResiduals: ...

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        """The loss with its graph. `seed` fixes any random numbers that it draws."""

    def has_changed(self, batch: CachedBatch, rows: int | None, earlier: Reading) -> bool:
        """Whether the loss has other weights, targets or terms than in the `earlier` reading."""

    def is_summed(self, batches: Batches) -> bool:
        """Whether the loss grows with the number of rows."""

    def loss_form(
        self, batch: CachedBatch, rows: int | None, total_weight: float
    ) -> LossForm | None:
        """The form of the loss of a batch whose entries have `total_weight` on average."""
