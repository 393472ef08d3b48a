"""The adaptive criterion on one kernel, ready for any residual."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ntkstop.monitor.errors import ErrorCurve, estimated_mse
from ntkstop.monitor.fit import KernelFit
from ntkstop.monitor.judge import Settings, numbers_of
from ntkstop.monitor.report import Check
from ntkstop.residuals.grid import Array, on_host
from ntkstop.residuals.observations import Observations
from ntkstop.spectral.adaptive import deciding_scale
from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.rules import JUST_UNDER

# Beside the deciding scale, smaller ones are shown, a factor of e apart.
SHOWN_SCALES = 12
# The effective time is looked up on this grid, which runs to e⁴ times the deciding scale.
TIMES, PAST_TOP = 100, 4.0


def step_size_of(fit: KernelFit) -> float:
    return JUST_UNDER / float(fit.kernel.spectrum.eigenvalues[0])


class KernelTest:
    """`share` of σ² is taken for noise. `first` is the first kernel's error curve."""

    def __init__(
        self,
        observations: Observations,
        fit: KernelFit,
        settings: Settings,
        share: float,
        first: ErrorCurve,
    ) -> None:
        entries, targets = observations.entries, fit.noise.path.targets
        self.fit, self._first = fit, first
        self.noise_variance = settings.noise_variance or fit.noise_variance
        whitening: Array = np.sqrt(entries.weights / np.array(self.noise_variance)[entries.outputs])
        self._whitening = observations.tensor(whitening)[fit.kernel.kept]
        self._weights = observations.tensor(entries.weights / len(entries))
        one = torch.ones_like(fit.noise.variance)
        criterion = Criterion(targets, one, step_size_of(fit), c=settings.c, share=share)
        top = float(deciding_scale(criterion, fit.noise.ridge))
        count = min(SHOWN_SCALES, 1 + int(math.log(top)))
        self._scales = tuple(top / math.e**power for power in range(count))
        self._tests = criterion.tests(criterion.times(self._scales))
        times = criterion.times(np.exp(np.linspace(math.log(top) + PAST_TOP, 0, TIMES)))
        self._errors = on_host(criterion.training_error(times))
        self._dimensions = on_host(criterion.dimension(times))
        self._scaled = observations.tensor(fit.scale**2 / len(entries))

    def check(self, step: int, residual: Tensor) -> Check:
        kernel, squares = self.fit.kernel, residual.square()
        energy = kernel.spectrum.coefficients(residual[kernel.kept] * self._whitening).square()
        mse, scaled_mse, *ratios = numbers_of(
            self._weights @ squares, self._scaled @ squares, self._tests @ energy
        )
        # The effective time is when the kernel estimator's training error is the network's.
        dimension = float(np.interp(scaled_mse, self._errors, self._dimensions))
        noise = sum(self.noise_variance) / len(self.noise_variance)
        estimate = estimated_mse(self._first, self.fit.curve, mse)
        return Check(step, ratios[0], mse, noise, dimension, self._scales, tuple(ratios), estimate)
