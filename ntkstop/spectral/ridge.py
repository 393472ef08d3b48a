"""Ridge smoothers S = K (K + ρ)⁻¹ and their exact leave-one-out errors r_i / (1 − h_ii)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.spectral.spectrum import Projection

# The grid of ridges, which reaches this factor past both ends of the spectrum.
RIDGES_PER_E = 4
OVERHANG = 100
# No error goes below this share of the target's variance, so that ratios stay finite.
FLOOR = 1e-10
CHUNK_ENTRIES = 2**20


@dataclass(frozen=True)
class SampledRows:
    """Some or all rows of the eigenvectors U and of the targets.

    `copies` counts how often each is among all the rows: its copies are left out with it.
    """

    vectors: Tensor
    targets: Tensor
    copies: Tensor | None = None

    def residuals(self, whole: Projection, ridges: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """r and 1 − h, as (rows, ridges, outputs) and (rows, ridges, 1), a few rows at a time."""
        weights = whole.eigenvalues[:, None] / (whole.eigenvalues[:, None] + ridges)
        fits = (weights[..., None] * whole.coefficients[:, None]).flatten(1)
        size = max(1, CHUNK_ENTRIES // max(fits.shape))
        for start in range(0, len(self.vectors), size):
            rows = slice(start, start + size)
            vectors = self.vectors[rows].to(weights.dtype)
            leverage = vectors.square() @ weights
            if self.copies is not None:
                leverage *= self.copies[rows, None]
            fitted = (vectors @ fits).unflatten(1, (len(ridges), -1))
            free = (1 - leverage).clamp_min(torch.finfo(self.vectors.dtype).eps ** 0.75)
            yield self.targets[rows, None] - fitted, free[..., None]


@dataclass(frozen=True)
class RidgePath:
    """The errors are (ridges, outputs), from the largest ridge down."""

    targets: Projection  # centered, with each copied row counted once
    ridges: Tensor
    dimensions: Tensor  # tr S
    training: Tensor  # mean r²
    variance: Tensor  # mean r² / (1 − h)
    left_out: Tensor  # mean r² / (1 − h)²

    @classmethod
    def of(cls, centered: Projection, rows: SampledRows, distinct_rows: int) -> RidgePath:
        values = centered.eigenvalues
        top, span = values[0] * OVERHANG, float(values[0] / values[-1]) * OVERHANG**2
        steps = torch.arange(math.ceil(RIDGES_PER_E * math.log(span)), device=values.device)
        ridges = top * (-steps.to(values.dtype) / RIDGES_PER_E).exp()
        kept = ridges[:, None] / (values + ridges[:, None])
        floor = FLOOR * centered.residual_sums(torch.ones_like(values))
        training = torch.maximum(centered.residual_sums(kept), floor) / centered.rows
        sums = torch.full_like(training, torch.finfo(training.dtype).tiny).repeat(3, 1, 1)
        for residuals, free in rows.residuals(centered, ridges):
            squares = residuals.square_()
            for power in range(3):
                sums[power] += squares.sum(0)
                squares /= free
        # The training error is that of all rows, so a sample only has to tell the inflation.
        variance, left_out = training * sums[1:] / sums[0]
        counted = centered.counting(distinct_rows)
        return cls(counted, ridges, (1 - kept).sum(1), training, variance, left_out)
