"""The noise variance, from the ridge smoother that generalized cross-validation (GCV) picks."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.spectral.spectrum import Projection

RIDGES = 160
# A smoother that nearly interpolates leaves too few residuals to estimate anything from.
MIN_FREE_SHARE = 0.1
# No estimate goes below this share of the target's variance, so ratios stay finite.
FLOOR = 1e-10
# Below this share the rows have no noise, or share it with near copies.
NEGLIGIBLE = 1e-5
SHARE_MARGIN = 1.1


@dataclass(frozen=True)
class NoiseEstimate:
    """One entry for each output."""

    variance: Tensor  # ‖(I − S)y‖² / tr(I − S)
    risk: Tensor  # n ‖(I − S)y‖² / tr(I − S)², which estimates the test MSE
    ridge: Tensor
    collapsed: Tensor  # GCV wanted to interpolate: the noise may be far lower than `variance`

    @property
    def share(self) -> float:
        """How much of `variance` to take for noise, averaged over the outputs.

        A smoother that spends many degrees of freedom is still finding signal, and what it
        cannot resolve is counted in `variance`. The ratio below is tr(I − S) / n.
        """
        return float((SHARE_MARGIN * self.variance / self.risk).clamp_max(1).mean())


def estimate_noise(centered: Projection) -> NoiseEstimate:
    """Search S = K (K + ρ)⁻¹ over ρ, in O(n) for each, for targets whose mean was removed."""
    eigenvalues, rows = centered.eigenvalues, centered.rows
    lowest, highest = (eigenvalues[-1] / 100).log(), (eigenvalues[0] * 100).log()
    grid = torch.linspace(0, 1, RIDGES, dtype=eigenvalues.dtype, device=eigenvalues.device)
    ridges = (highest + grid * (lowest - highest)).exp()
    kept = ridges[:, None] / (eigenvalues + ridges[:, None])
    free = kept.sum(1) + (rows - len(eigenvalues))
    total = centered.residual_sums(torch.ones_like(eigenvalues))
    sums = torch.maximum(centered.residual_sums(kept), FLOOR * total)
    allowed = free >= MIN_FREE_SHARE * rows
    risks = (rows * sums / free[:, None] ** 2).masked_fill(~allowed[:, None], torch.inf)
    # The largest ridge that is as good as the best: where the risk is flat, the simplest fit.
    best = (risks <= risks.amin(0) * (1 + 1e-4)).int().argmax(0)
    residual = sums.gather(0, best[None])[0]
    at_limit = (best == allowed.sum() - 1) & ~allowed[-1]
    return NoiseEstimate(
        variance=residual / free[best],
        risk=rows * residual / free[best] ** 2,
        ridge=ridges[best],
        collapsed=at_limit | (residual / free[best] <= NEGLIGIBLE * total / rows),
    )
