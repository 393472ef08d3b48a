"""A second opinion on a stopping time, from the leave-one-out error.

GCV gives every row the same leverage. Where some rows lie apart, a very smooth kernel fits them
with wild swings that GCV cannot see, and the noise estimate comes out too low.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.spectral.criterion import Criterion

# Loose, since a few rows dominate this error: only a clear rise overrules the criterion.
TOLERANCE = 1.25
TIMES_PER_E = 4


@dataclass(frozen=True)
class LeaveOneOut:
    vectors: Tensor  # some or all rows of U
    targets: Tensor  # the same rows of Y
    coefficients: Tensor  # UᵀY over all rows

    def errors(self, weights: Tensor) -> Tensor:
        """(times, outputs), for weights of shape (times, eigenvalues)."""
        fits = torch.einsum("ij,tjk->tik", self.vectors, weights[..., None] * self.coefficients)
        free = (1 - weights @ self.vectors.square().T).clamp_min(1e-9)
        return ((self.targets - fits) / free[..., None]).square().mean(1)

    def latest_safe(self, criterion: Criterion, time: int) -> int:
        """`time`, or the last before it at which the error is still near its lowest."""
        count = math.ceil(TIMES_PER_E * math.log(time)) + 1
        times = [max(1, round(time * math.exp(-i / TIMES_PER_E))) for i in range(count)]
        errors = self.errors(criterion.weights(criterion.times(times))) / criterion.noise_variance
        errors = errors.mean(1)
        return times[int((errors <= TOLERANCE * errors.min()).int().argmax())]
