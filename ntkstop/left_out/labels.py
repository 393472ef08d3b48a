"""The labels that get an out-of-fold prediction, as a table of columns by units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ntkstop.left_out.families import BERNOULLI, CATEGORICAL, Family
from ntkstop.runtime.aliases import Key
from ntkstop.runtime.rows import Array

# Labels that differ by less than this are smoothed alike.
ROUNDING = 1e-3


@dataclass(frozen=True)
class Labels:
    """A unit is what has a row of the kernel: an entry, or a whole row with its outputs as columns.

    The tensors are in float64, on the device of the spectrum.

    Attributes:
        targets: (columns, units).
        weights: Of each label in the report, with the mean one for each output. Zero if missing.
        loss_weights: Of each label in the user's loss.
        importance: Of each label in cross-validation: its weight over its output's variance.
        rows, outputs, pools: Of each label. Rows are numbered from zero.
        output_count: How many outputs the loss has for a row, with or without a label.
        keys: The data set's key for each unit, if that is known.
        merges_classes: Whether the last column stands for all classes that no unit has.
    """

    family: Family
    targets: Tensor
    weights: Tensor
    loss_weights: Tensor
    importance: Tensor
    rows: Array
    outputs: Array
    pools: Array
    output_count: int
    keys: list[Key] | None
    merges_classes: bool = False

    @cached_property
    def is_known(self) -> Array:
        return np.asarray((self.weights > 0).cpu().numpy())

    @cached_property
    def _fractions(self) -> Tensor:
        return self.importance / self.importance.sum()

    def loss(self, outputs: Tensor) -> float:
        """What the kernel models are trained on, and matched with the network by."""
        return float((self._fractions * self.family.losses(outputs, self.targets)).sum())

    @cached_property
    def classes(self) -> Tensor | None:
        """None for continuous targets, and for soft ones such as a teacher's."""
        if self.family is CATEGORICAL:
            top, classes = self.targets.max(0, keepdim=True)
        elif self.family is BERNOULLI:
            classes = (self.targets > 0.5).long()
            top = torch.maximum(self.targets, 1 - self.targets)
        else:
            return None
        known = top[self.weights > 0]
        return classes if known.max() - known.min() < ROUNDING else None

    @cached_property
    def plain_targets(self) -> Tensor:
        """Without any label smoothing."""
        if self.classes is None:
            return self.targets
        if self.family is BERNOULLI:
            return self.classes.double()
        return torch.zeros_like(self.targets).scatter_(0, self.classes, 1)

    def are_of_the_units_of(self, other: Labels) -> bool:
        """Whether they differ in nothing but their targets and weights."""
        return (
            self.family is other.family
            and self.keys == other.keys
            and self.targets.shape == other.targets.shape
            and np.array_equal(self.outputs, other.outputs)
        )
