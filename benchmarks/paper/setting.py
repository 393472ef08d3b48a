"""The paper's two data sets, and a kernel estimator's whole path on them."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch

from benchmarks.tasks import concrete
from ntkstop.kernels.classical import gaussian
from ntkstop.spectral.rules import RULES, SingleScaleRule
from ntkstop.spectral.stopping import KernelEstimator, gram_problem

BOTH_RULES = ("paper", "adaptive")
TEST_ROWS = 1000


def synthetic(rows, seed, inputs=3):
    """x ~ N(0, I), y = xβ + ε with σ = 1, and β = (1, …, 1): (x, y, x_test, y_test, σ²)."""
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(rows + TEST_ROWS, inputs + 1, generator=generator, dtype=torch.float64)
    x, y = draws[:, :-1], draws.sum(1)
    return x[:rows], y[:rows], x[rows:], y[rows:], 1.0


_concrete = cache(concrete)


def real(rows, seed):
    """Concrete, standardized; σ² is left to be estimated."""
    table = torch.tensor(np.random.default_rng(seed).permutation(_concrete()))
    table = (table - table[:rows].mean(0)) / table[:rows].std(0)
    return table[:rows, :-1], table[:rows, -1], table[800:, :-1], table[800:, -1], None


def bandwidth(x):
    """γ in exp(−γ‖x − x′‖²)."""
    return 1 / x.shape[1]


class KernelPath:
    """Gradient descent on one kernel. Times are αt, so that the rules' step sizes compare."""

    def __init__(self, gram, y, test_kernel, y_test, noise_variance):
        self.problem, spectrum = gram_problem(gram, y[:, None])
        self.noise = noise_variance and [noise_variance]
        fitted = self.problem.targets.coefficients[:, 0] / (len(y) * spectrum.eigenvalues)
        self.directions, self.y_test = test_kernel @ spectrum.vectors * fitted, y_test

    @classmethod
    def gaussian(cls, x, y, x_test, y_test, noise_variance):
        gamma = bandwidth(x)
        return cls(gaussian(x, x, gamma), y, gaussian(x_test, x, gamma), y_test, noise_variance)

    def _errors(self, weights):
        return (weights @ self.directions.T - self.y_test).square().mean(-1).tolist()

    def stop(self, rule, scale=None):
        """(α·τ, test MSE)."""
        estimator = KernelEstimator(SingleScaleRule(scale) if scale else RULES[rule])
        solution = estimator.solve(self.problem, self.noise)
        return solution.stop.time * solution.stop.step_size, self._errors(solution.weights())

    def curve(self, times):
        criterion = KernelEstimator(RULES["paper"]).criterion(self.problem, self.noise)
        return self._errors(criterion.weights(criterion.times(times) / criterion.step_size))
