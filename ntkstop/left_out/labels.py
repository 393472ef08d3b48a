"""The labels whose left-out outputs are followed, as a table of columns by units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ntkstop.left_out.families import BERNOULLI, CATEGORICAL, Family
from ntkstop.runtime.rows import Array

# Labels that differ by less than this are smoothed alike.
ROUNDING = 1e-3


@dataclass(frozen=True)
class Labels:
    """A unit is what has a row of the kernel: an entry, or a whole row with its outputs as columns.

    Attributes:
        targets: (columns, units).
        weights: Of each label in the report, with the mean one for each output. Zero if missing.
        loss_weights: Of each label in the user's loss.
        importance: Of each label in training the copies: its weight over its output's variance.
        rows, outputs, pools: Of each label. Rows are numbered from zero.
        keys: The data set's key for each unit, if that is known.
        coverage: These labels, as a share of all that training fits.
        merges_classes: Whether the last column stands for all classes that no unit has.
    """

    family: Family
    targets: Array
    weights: Array
    loss_weights: Array
    importance: Array
    rows: Array
    outputs: Array
    pools: Array
    keys: list[Any] | None
    coverage: float
    merges_classes: bool = False

    @cached_property
    def is_known(self) -> Array:
        return self.weights > 0

    @cached_property
    def known_keys(self) -> list[Any] | None:
        """The key of each label that is not missing."""
        return self.keys and [self.keys[unit] for unit in self.is_known.nonzero()[1]]

    def loss(self, outputs: Array) -> float:
        """What the copies are trained on, and matched with the network by."""
        losses = self.family.losses(outputs, self.targets)
        return float((self.importance * losses).sum() / self.importance.sum())

    @cached_property
    def classes(self) -> Array | None:
        """None for amounts, and for soft targets such as a teacher's."""
        if self.family is CATEGORICAL:
            classes = self.targets.argmax(0)[None]
            shares = self.targets.max(0, keepdims=True)
        elif self.family is BERNOULLI:
            classes = (self.targets > 0.5).astype(np.int64)
            shares = np.maximum(self.targets, 1 - self.targets)
        else:
            return None
        return classes if np.ptp(shares[self.is_known]) < ROUNDING else None

    @cached_property
    def plain_targets(self) -> Array:
        """Without any smoothing."""
        if self.classes is None:
            return self.targets
        if self.family is BERNOULLI:
            return self.classes.astype(float)
        return np.asarray(np.arange(len(self.targets))[:, None] == self.classes, float)

    def are_of_the_units_of(self, other: Labels) -> bool:
        """Whether they differ in nothing but their targets and weights."""
        return (
            self.family is other.family
            and self.keys == other.keys
            and self.targets.shape == other.targets.shape
            and np.array_equal(self.outputs, other.outputs)
        )
