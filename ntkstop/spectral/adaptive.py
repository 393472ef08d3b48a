"""The adaptive rule, which the monitor, the width search and the regressors share.

1. Take the ridge ρ with the lowest leave-one-out error, and σ² = mean r² / (1 − h) there.
2. Smooth a residual at the one scale αT = SCALE / ρ, as the paper does.
3. Stop when its energy is at most s σ² N(T), where s is what that ridge fit itself leaves.

A given σ² is trusted, with s = 1. A network learns features, so its kernel is renewed as
`needs_new_kernel` says, with ρ, σ² and N, while s stays the first kernel's (`network_share`). The
kernel that a pass brings is the last, and has s = 1: fitted noise has lowered its σ² already.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.filters import Filter, gradient_descent
from ntkstop.spectral.ridge import RidgePath

# A smoother that nearly interpolates leaves too few residuals to estimate σ² from.
MIN_FREE_SHARE = 1 / 20
# Signal that the best ridge fit only half recovers must count in full, so we look past ρ.
SCALE = 10
# A network learns features: a pass on a kernel from the first half of the run brings a new one.
RECENT = 2
# A poor kernel may never give a pass, so it is renewed when the run is this much longer.
STALE = 8


@dataclass(frozen=True)
class Noise:
    """One entry for each output. `index` is the place of its ridge on the path."""

    path: RidgePath
    index: Tensor
    at_limit: Tensor  # the leave-one-out error was still falling at MIN_FREE_SHARE

    @property
    def ridge(self) -> Tensor:
        return self.path.ridges[self.index]

    @property
    def variance(self) -> Tensor:
        return self.path.variance.gather(0, self.index[None])[0]

    @property
    def left_out(self) -> Tensor:
        return self.path.left_out.gather(0, self.index[None])[0]

    def share(self, step_size: float, filter: Filter = gradient_descent) -> float:
        """s: a good fit leaves less than σ² N, since it has taken up some of the noise."""
        targets, ridge = self.path.targets, self.ridge
        criterion = Criterion(targets, self.variance, step_size, filter)
        left = targets.coefficients * ridge / (targets.eigenvalues[:, None] + ridge)
        weights = criterion.weights(deciding_scale(criterion, ridge))
        return min(1.0, float(weights @ criterion.energy(left) / weights.sum()))


def usable_ridges(path: RidgePath) -> int:
    return max(1, int((path.dimensions <= (1 - MIN_FREE_SHARE) * path.targets.rows).sum()))


def estimate_noise(path: RidgePath) -> Noise:
    errors = path.left_out[: usable_ridges(path)]
    # Of ridges that differ by rounding alone, the largest: the simplest fit.
    rounding = torch.finfo(torch.float32).eps ** 0.5
    index = (errors <= errors.amin(0) * (1 + rounding)).int().argmax(0)
    return Noise(path, index, (index == len(errors) - 1) & (len(errors) < len(path.ridges)))


def deciding_scale(criterion: Criterion, ridge: Tensor) -> Tensor:
    return (SCALE / (criterion.step_size * ridge.min())).clamp_min(1)


def network_share(share: float, explained: float, coverage: float) -> float:
    """s for a network, whose trained kernels lower σ² by themselves.

    What a further discount can gain is signal, so it counts as far as the first kernel has
    `explained` the variance. A network that also fits labels beyond the share `coverage` that is
    seen takes up that much less of their noise.
    """
    return 1 - coverage * (1 - math.pow(share, max(0.0, explained)))


def needs_new_kernel(passed: bool, steps: int, built_at: int) -> bool:
    """Steps count from the first kernel, which is not stale before the run has STALE³ of them."""
    if passed:
        return steps > RECENT * built_at
    return steps >= STALE * max(built_at, STALE**2)
