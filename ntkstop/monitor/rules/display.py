"""This module computes the adaptive rule's statistics for one residual.

Beside the two that decide, it gives the ratio at smaller scales and the effective dimension, which
the report only shows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.rows import on_cpu
from ntkstop.spectral.adaptive import NetworkTest

# Beside the deciding scale, smaller ones are shown, a factor of e apart.
SHOWN_SCALES = 12
# The effective time is looked up on a grid of so many times, up to e⁴ times the deciding scale.
TIMES = 100
PAST_TOP = 4.0


class TestStatistics(NamedTuple):
    """`ratios` has the ratio at each scale, the deciding one first."""

    mse: Tensor
    standardized_mse: Tensor
    agreement: Tensor
    ratios: Tensor


class RatioCurve:
    def __init__(self, test: NetworkTest) -> None:
        criterion = test.criterion
        entries = test.fit.entries
        count = min(SHOWN_SCALES, 1 + int(math.log(test.scale)))
        self.scales = tuple(test.scale / math.e**power for power in range(count))
        self._test = test
        self._tests = criterion.tests(criterion.times(self.scales))
        times = criterion.times(np.exp(np.linspace(math.log(test.scale) + PAST_TOP, 0, TIMES)))
        self._errors = on_cpu(criterion.training_error(times))
        self._dimensions = on_cpu(criterion.dimension(times))
        factors = np.stack([entries.weights, entries.scale**2]) / len(entries)
        self._factors = torch.from_numpy(factors).to(times)

    def of(self, residual: Tensor) -> TestStatistics:
        mse, standardized_mse = self._factors @ residual.square().mean(1)
        energy = self._test.energy(residual)
        agreement = self._test.agreement(residual, energy)
        return TestStatistics(mse, standardized_mse, agreement, self._tests @ energy)

    def dimension(self, standardized_mse: float) -> float:
        """N(t) at the time when the kernel estimator's training error is the network's."""
        return float(np.interp(standardized_mse, self._errors, self._dimensions))
