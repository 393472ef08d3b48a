"""The smoothed discrepancy criterion of Nguyen and Mücke, which every rule and front end shares.

Signal in a residual is smooth, and survives when the residual is averaged over similar examples.
Noise of the variance σ² mostly cancels, and leaves σ² N(T). The criterion is the ratio of the two.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ntkstop.spectral.filters import Filter, gradient_descent
from ntkstop.spectral.spectrum import Projection

# The theorem needs a step strictly below 1/κ², and stability one strictly below 1/λ_max.
JUST_UNDER = 0.999


def largest_step(eigenvalues: Tensor) -> float:
    return JUST_UNDER / float(eigenvalues[0])


@dataclass(frozen=True)
class Criterion:
    """ratio(T) = Σ w_T(λ_j) (Uᵀr)_j² / (c d σ² max(s N(T), log log n)), with N(T) = Σ w_T(λ_j).

    The paper has the `noise_fraction` s = 1, and independent rows, whose `dependence` d is 1. With
    several outputs, each is divided by its own σ² and the ratios are averaged.
    """

    targets: Projection
    noise_variance: Tensor
    step_size: float
    filter: Filter = gradient_descent
    c: float = 1.0
    noise_fraction: float = 1.0
    dependence: float = 1.0

    @property
    def rows(self) -> int:
        return self.targets.rows

    def times(self, values: object) -> Tensor:
        like = self.targets.eigenvalues
        return torch.as_tensor(values, dtype=like.dtype, device=like.device)

    def weights(self, times: Tensor) -> Tensor:
        """w_T(λ_j), with one more axis than `times`."""
        return self.filter(self.step_size * self.targets.eigenvalues, times[..., None])

    def dimension(self, times: Tensor) -> Tensor:
        return self.weights(times).sum(-1)

    def energy(self, coefficients: Tensor) -> Tensor:
        """(Uᵀr)_j² / σ², averaged over the outputs."""
        return (coefficients.square() / self.noise_variance).mean(-1)

    def tests(self, scales: Tensor) -> Tensor:
        """The vectors whose product with a residual's energy is its ratio at each scale."""
        weights = self.weights(scales)
        floor = math.log(math.log(self.rows))
        allowed = (self.noise_fraction * weights.sum(-1, keepdim=True)).clamp_min(floor)
        return weights / (self.c * self.dependence * allowed)

    @cached_property
    def _target_energy(self) -> Tensor:
        return self.energy(self.targets.coefficients)

    def energy_after(self, times: Tensor) -> Tensor:
        """The energy of the kernel estimator's residual at each time."""
        return (1 - self.weights(times)).square() * self._target_energy

    def training_error(self, times: Tensor) -> Tensor:
        """The kernel estimator's training MSE over σ², averaged over the outputs."""
        sums = self.targets.residual_sums(1 - self.weights(times))
        return (sums / self.noise_variance).mean(-1) / self.rows

    def risk(self, times: Tensor) -> Tensor:
        """Its test MSE over σ², by generalized cross-validation (Craven and Wahba, 1979).

        That is the training MSE over (1 − d N(t) / n)², which allows for the noise that was fitted.
        """
        free = 1 - self.dependence * self.dimension(times) / self.rows
        return self.training_error(times) / free.clamp_min(1 / self.rows).square()
