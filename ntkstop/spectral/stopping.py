"""The stopping time of a kernel estimator, from its Gram matrix or from a spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ntkstop.precision import to_float64
from ntkstop.rows import as_tensor
from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.filters import FILTERS, STEP_LIMITS
from ntkstop.spectral.leave_one_out import LeaveOneOut
from ntkstop.spectral.noise import NoiseEstimate, estimate_noise
from ntkstop.spectral.repeats import distinct_rows, kernel_groups
from ntkstop.spectral.rules import RULES, Rule, SingleScaleRule
from ntkstop.spectral.spectrum import Projection, Spectrum, require_eigh_memory
from ntkstop.validation import (
    as_device,
    as_noise_variance,
    as_targets,
    choose,
    require_finite,
    require_positive,
    require_rows,
)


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

    both: Projection  # of `with_centered(y)`
    kappa_squared: float  # max K(x, x)
    distinct_rows: int
    leave_one_out: LeaveOneOut | None = None

    @property
    def targets(self) -> Projection:
        return self.both.columns(slice(len(self.both.outside) // 2))

    @cached_property
    def noise(self) -> NoiseEstimate:
        centered = self.both.columns(slice(len(self.both.outside) // 2, None))
        return estimate_noise(centered.counting(self.distinct_rows))


def with_centered(y: Tensor, mean: Tensor | None = None) -> Tensor:
    y = to_float64(y)
    return torch.cat([y, y - (y.mean(0) if mean is None else mean)], 1)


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
class Solver:
    """A rule, a filter and their constants, checked once."""

    rule: Rule
    filter: str = "gd"
    step_size: float | None = None
    c: float = 1.0
    least_share: float = 0.0  # of an estimated σ² that is taken for noise

    def __post_init__(self) -> None:
        choose(FILTERS, self.filter, "filter")
        require_positive(self.c, "c")
        if self.step_size is not None:
            require_positive(self.step_size, "step_size")

    def criterion(
        self,
        problem: Problem,
        noise_variance: list[float] | None,
        noise: NoiseEstimate | None = None,
    ) -> Criterion:
        """Without `noise_variance`, σ² is that of `noise`; by default, the problem's own."""
        top = float(problem.targets.eigenvalues[0])
        step_size = self.step_size or self.rule.step_size(top, problem.kappa_squared)
        limit = STEP_LIMITS.get(self.filter, torch.inf)
        if step_size * top > limit:
            raise ValueError(
                f"The step size α = {step_size:.3g} makes the iteration diverge on this kernel. "
                f"Keep it below {limit / top:.3g}; a learning rate on the MSE is α / 2."
            )
        noise, targets, c = noise or problem.noise, problem.targets, self.c
        if self.rule.discounts_copies:
            targets = targets.counting(problem.distinct_rows)
        if self.rule.doubts_estimate and not noise_variance:
            c *= max(noise.share, self.least_share)
        variance = noise.variance.new_tensor(noise_variance) if noise_variance else noise.variance
        return Criterion(targets, variance, step_size, FILTERS[self.filter], c)

    def solve(
        self,
        problem: Problem,
        noise_variance: list[float] | None,
        cap: int | None = None,
        noise: NoiseEstimate | None = None,
    ) -> Solution:
        criterion = self.criterion(problem, noise_variance, noise)
        stop = self.rule.stop(criterion, problem.noise.ridge, cap)
        time = stop.time
        if self.rule.doubts_estimate and not noise_variance and problem.leave_one_out:
            time = problem.leave_one_out.latest_safe(criterion, time)
        dimension = float(criterion.dimension(criterion.times(time)))
        variance = plain(criterion.noise_variance.tolist())
        found = StoppingTime(time, stop.met, criterion.step_size, variance, dimension)
        return Solution(found, criterion)


def gram_problem(gram: Tensor, y: Tensor) -> tuple[Problem, Spectrum]:
    require_eigh_memory(len(gram), gram.device, "Pass fewer rows, or use RandomFeatureRegressor")
    spectrum = Spectrum.from_gram(gram)
    distinct = len(distinct_rows(kernel_groups(gram), y.to(gram.device)))
    require_rows(distinct, "distinct rows")
    both = spectrum.project(with_centered(y))
    targets = to_float64(y, spectrum.vectors.device)
    second_opinion = LeaveOneOut(spectrum.vectors, targets, both.coefficients[:, : y.shape[1]])
    return Problem(both, float(gram.diagonal().max()), distinct, second_opinion), spectrum


def as_gram(gram: Any) -> Tensor:
    matrix = as_tensor(gram, "gram")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"gram must be a square matrix; got the shape {tuple(matrix.shape)}. "
            "Pass the kernel between every two training rows."
        )
    matrix = matrix if matrix.is_floating_point() else to_float64(matrix)
    require_rows(len(matrix))
    require_finite(matrix, "gram")
    if (matrix - matrix.T).abs().max() > 0.01 * matrix.abs().max():
        raise ValueError("gram is not symmetric. Compute it between the same rows on both sides.")
    return matrix


def stopping_time(
    gram: Any,
    y: Any,
    noise_variance: Any = None,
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

    >>> x = torch.linspace(-3, 3, 200)[:, None]
    >>> y = x.sin()[:, 0] + 0.3 * torch.randn(200, generator=torch.Generator().manual_seed(0))
    >>> found = stopping_time(torch.exp(-torch.cdist(x, x) ** 2), y)
    >>> found.met, round(found.noise_variance, 1)
    (True, 0.1)
    """
    chosen = choose(RULES, rule, "rule")
    if scale is not None:
        if not isinstance(chosen, SingleScaleRule):
            raise ValueError(f"rule={rule!r} takes no scale. Leave it out, or use 'celisse-wahl'.")
        chosen = SingleScaleRule(require_positive(scale, "scale"))
    solver = Solver(chosen, filter, step_size, c)
    matrix = as_gram(gram)
    targets = as_targets(y, len(matrix))
    variance = as_noise_variance(noise_variance, targets.shape[1])
    if device is not None:
        matrix = to_float64(matrix, as_device(device)).to(matrix.dtype)
    return solver.solve(gram_problem(matrix, targets)[0], variance).stop
