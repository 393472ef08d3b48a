"""This module finds when to stop gradient descent on a fixed kernel, without running it.

After t steps of size α from zero, the fit to y is U diag(w_t(λ)) Uᵀy, for a spectral filter w. So
the residual at any time has a closed form, and a rule can search over t directly. That is the
setting of Nguyen and Mücke's Section 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ntkstop.runtime.aliases import NoiseVariance
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.precision import float64_device, to_float64
from ntkstop.runtime.rows import Array, as_tensor, on_cpu
from ntkstop.runtime.validation import (
    as_device,
    as_noise_variance,
    as_targets,
    choose,
    require_finite,
    require_positive,
    require_rows,
)
from ntkstop.spectral.adaptive import Noise, estimate_noise
from ntkstop.spectral.blocks import find_blocks
from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.filters import FILTERS, STEP_LIMITS
from ntkstop.spectral.rules import RULES, Rule, SingleScaleRule
from ntkstop.spectral.spectrum import Projection, Spectrum, require_eigh_memory


@dataclass(frozen=True)
class StoppingTime:
    """What `stopping_time` found.

    Attributes:
        time: τ, in steps of `step_size`.
        met: False if a cap ended the search before the criterion held.
        step_size: α, as given or as the rule chose it.
        noise_variance: σ², as given or estimated; a list if there are several outputs.
        effective_dimension: N(τ).
    """

    time: int
    met: bool
    step_size: float
    noise_variance: float | list[float]
    effective_dimension: float


@dataclass(frozen=True)
class Problem:
    """A regression problem as the rules see it."""

    targets: Projection
    noise: Noise
    kappa_squared: float  # max K(x, x)

    @classmethod
    def of(cls, kernel: Decomposition, kappa_squared: float) -> Problem:
        """The columns of `kernel` come from `with_centered`."""
        outputs = kernel.values.shape[1] // 2
        noise = estimate_noise(kernel.columns(slice(outputs, None)))
        return cls(kernel.targets.columns(slice(outputs)), noise, kappa_squared)


def with_centered(y: Tensor) -> Tensor:
    y = to_float64(y)
    return torch.cat([y, y - y.mean(0)], 1)


def plain(values: list[float]) -> float | list[float]:
    """One number for one output, else the list."""
    return values[0] if len(values) == 1 else values


@dataclass(frozen=True)
class Solution:
    stop: StoppingTime
    criterion: Criterion

    def weights(self) -> Tensor:
        return self.criterion.weights(self.criterion.times(self.stop.time))


@dataclass(frozen=True)
class KernelEstimator:
    """A rule, a filter and their constants, checked once."""

    rule: Rule
    filter: str = "gd"
    step_size: float | None = None
    c: float = 1.0
    least_fraction: float = 0.0  # of an estimated σ² that is taken for noise

    def __post_init__(self) -> None:
        choose(FILTERS, self.filter, "filter")
        require_positive(self.c, "c")
        if self.step_size is not None:
            require_positive(self.step_size, "step_size")

    def criterion(
        self,
        problem: Problem,
        noise_variance: list[float] | None,
        noise: Noise | None = None,
    ) -> Criterion:
        """Without `noise_variance`, σ² is that of `noise`; by default, the problem's own."""
        top = float(problem.targets.eigenvalues[0])
        step_size = self.step_size or self.rule.step_size(top, problem.kappa_squared)
        limit = STEP_LIMITS.get(self.filter, torch.inf)
        if step_size * top > limit:
            raise InputError(
                f"The step size α = {step_size:.3g} makes the iteration diverge on this kernel. "
                f"Keep it below {limit / top:.3g}; a learning rate on the MSE is α / 2."
            )
        noise = noise or problem.noise
        noise_fraction = 1.0
        dependence = 1.0
        if self.rule.is_adaptive:
            dependence = float(problem.noise.dependence.mean())
            if not noise_variance:
                noise_fraction = max(
                    noise.noise_fraction(FILTERS[self.filter]), self.least_fraction
                )
        variance = noise.variance.new_tensor(noise_variance) if noise_variance else noise.variance
        constants = FILTERS[self.filter], self.c, noise_fraction, dependence
        return Criterion(problem.targets, variance, step_size, *constants)

    def solve(
        self,
        problem: Problem,
        noise_variance: list[float] | None,
        cap: int | None = None,
        noise: Noise | None = None,
    ) -> Solution:
        criterion = self.criterion(problem, noise_variance, noise)
        stop = self.rule.stop(criterion, problem.noise.ridge, cap)
        dimension = float(criterion.dimension(criterion.times(stop.time)))
        variance = plain(criterion.noise_variance.tolist())
        found = StoppingTime(stop.time, stop.met, criterion.step_size, variance, dimension)
        return Solution(found, criterion)


def gram_problem(gram: Tensor, y: Tensor, groups: Array | None = None) -> tuple[Problem, Spectrum]:
    require_eigh_memory(len(gram), gram.device, "Pass fewer rows, or use RandomFeatureRegressor")
    blocks = partial(find_blocks, y=on_cpu(y), groups=groups)
    kernel = Decomposition.of_gram(gram, with_centered(y), blocks)
    return Problem.of(kernel, float(gram.diagonal().max())), kernel.spectrum


def as_gram(gram: Any) -> Tensor:
    matrix = as_tensor(gram, "gram")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"gram must be a square matrix; got the shape {tuple(matrix.shape)}. "
            "Pass the kernel between every two training rows."
        )
    matrix = matrix if matrix.is_floating_point() else to_float64(matrix)
    require_rows(len(matrix))
    require_finite(matrix, "gram")
    if (matrix - matrix.T).abs().max() > 0.01 * matrix.abs().max():
        raise InputError("gram is not symmetric. Compute it between the same rows on both sides.")
    return matrix


def stopping_time(
    gram: Any,
    y: Any,
    noise_variance: NoiseVariance = None,
    rule: str = "adaptive",
    filter: str = "gd",
    step_size: float | None = None,
    *,
    c: float = 1.0,
    scale: float | None = None,
    device: str | torch.device | None = None,
) -> StoppingTime:
    """When to stop the kernel estimator f ← f + α K (y − f), K = gram / n, started at zero.

    Args:
        gram: The (n, n) kernel matrix, not divided by n.
        y: The targets, (n,) or (n, outputs).
        noise_variance: σ², or one for each output. Estimated by default.
        rule: "adaptive", "paper", or a rival: "discrepancy" or "celisse-wahl".
        filter: "gd", "tikhonov", "showalter", "cutoff" or "nu". The ν-method reaches the time t
            in ⌊√t⌋ iterations.
        step_size: α. By default just under 1/λ_max for "adaptive" and 1/κ² for the others.
        c: The factor on the threshold.
        scale: The one scale T of "celisse-wahl"; by default T·N(T) = n.
        device: Where to compute; by default where `gram` is.

    Returns:
        The time, with whether the rule was met and the σ² that it used.

    Raises:
        ValueError: If `gram` is no kernel matrix, `y` does not fit it, or an option is unknown.

    Examples:
        >>> x = torch.linspace(-3, 3, 200)[:, None]
        >>> noise = torch.randn(200, generator=torch.Generator().manual_seed(0))
        >>> y = x.sin()[:, 0] + 0.3 * noise
        >>> found = stopping_time(torch.exp(-torch.cdist(x, x) ** 2), y)
        >>> found.met, round(found.noise_variance, 1)
        (True, 0.1)
    """
    chosen = choose(RULES, rule, "rule")
    if scale is not None:
        if not isinstance(chosen, SingleScaleRule):
            raise InputError(f"rule={rule!r} takes no scale. Leave it out, or use 'celisse-wahl'.")
        chosen = SingleScaleRule(require_positive(scale, "scale"))
    estimator = KernelEstimator(chosen, filter, step_size, c)
    matrix = as_gram(gram)
    targets = as_targets(y, len(matrix))
    variance = as_noise_variance(noise_variance, targets.shape[1])
    if device is not None:
        matrix = matrix.to(float64_device(as_device(device)))
    return estimator.solve(gram_problem(matrix, targets)[0], variance).stop
