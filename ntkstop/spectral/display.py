"""What a check shows beside the ratio that decides: other scales, the MSE and N(t)."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.rows import on_host
from ntkstop.spectral.adaptive import NetworkTest

# Beside the deciding scale, smaller ones are shown, a factor of e apart.
SHOWN_SCALES = 12
# The effective time is looked up on this grid, which runs to e⁴ times the deciding scale.
TIMES, PAST_TOP = 100, 4.0


class Display:
    def __init__(self, test: NetworkTest) -> None:
        criterion, entries, top = test.criterion, test.fit.entries, test.scale
        count = min(SHOWN_SCALES, 1 + int(math.log(top)))
        self.scales = tuple(top / math.e**power for power in range(count))
        self._test, self._tests = test, criterion.tests(criterion.times(self.scales))
        times = criterion.times(np.exp(np.linspace(math.log(top) + PAST_TOP, 0, TIMES)))
        self._errors = on_host(criterion.training_error(times))
        self._dimensions = on_host(criterion.dimension(times))
        factors = np.stack([entries.weights, entries.scale**2]) / len(entries)
        self._factors = torch.from_numpy(factors).to(times)

    def of(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The MSE, the MSE of the standardized entries, and the ratio at each scale."""
        mse, standardized = self._factors @ residual.square()
        return mse, standardized, self._tests @ self._test.energy(residual)

    def dimension(self, standardized_mse: float) -> float:
        """N(t) at the time when the kernel estimator's training error is the network's."""
        return float(np.interp(standardized_mse, self._errors, self._dimensions))
