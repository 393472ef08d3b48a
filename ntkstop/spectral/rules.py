"""Each rule here turns a `Criterion` into a stopping time for a kernel estimator.

The paper's rule and our adaptive one smooth the residual before they compare it with the noise.
The two others are its predecessors, against which the paper's experiments measure it: Morozov's
discrepancy principle (1966), and its smoothed form by Celisse and Wahl (2021).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.constants import SCALE
from ntkstop.spectral.adaptive import deciding_scale
from ntkstop.spectral.criterion import JUST_UNDER, Criterion

LONGEST = 2**53
SEARCH_POINTS = 32
SCAN_ENTRIES = 2**20


@dataclass(frozen=True)
class RuleTime:
    time: int
    met: bool  # False: a cap ended the search, not the criterion


def first_time(
    holds: Callable[[Tensor], Tensor], criterion: Criterion, cap: int = LONGEST
) -> RuleTime:
    """The first whole time in [1, cap] at which a condition that stays true holds."""
    low = 0
    high = cap
    while True:
        ratio = (high / (low + 1)) ** (1 / (SEARCH_POINTS - 1))
        inner = {round((low + 1) * ratio**i) for i in range(SEARCH_POINTS - 1)}
        times = sorted({t for t in inner | {(low + high + 1) // 2} if low < t < high} | {high})
        passed = holds(criterion.times(times)).tolist()
        if not any(passed):
            return RuleTime(high, met=high < cap)
        index = passed.index(True)
        low = times[index - 1] if index else low
        high = times[index]
        if high == low + 1:
            return RuleTime(high, met=True)


class Rule(ABC):
    is_adaptive = False  # whether the fraction s and the dependence within blocks count

    def step_size(self, top_eigenvalue: float, kappa_squared: float) -> float:
        return JUST_UNDER / kappa_squared

    @abstractmethod
    def stop(self, criterion: Criterion, ridge: Tensor, cap: int | None = None) -> RuleTime:
        """`ridge` is the noise estimate's, for each output. `cap` replaces the rule's own."""


class PaperRule(Rule):
    """The first t ≤ n at which the ratio is at most 1 for all T = t·e^p ≤ n."""

    @staticmethod
    def scales(time: Tensor, rows: int) -> Tensor:
        """T for each time and each p; a T past n is replaced by t, which is tested anyway."""
        powers = torch.arange(int(math.log(rows)) + 1, dtype=time.dtype, device=time.device)
        scales = time[..., None] * powers.exp()
        return torch.where(scales <= rows, scales, time[..., None])

    def stop(self, criterion: Criterion, ridge: Tensor, cap: int | None = None) -> RuleTime:
        cap = criterion.rows if cap is None else cap
        # The scales move with t, so the test can be met and then fail again: every t is tried.
        block = max(1, SCAN_ENTRIES // len(criterion.targets.eigenvalues))
        start = 1
        size = min(16, block)
        while start <= cap:
            times = criterion.times(range(start, min(start + size, cap + 1)))
            energy = criterion.energy_after(times)
            for power in reversed(range(int(math.log(criterion.rows / start)) + 1)):
                scales = self.scales(times, criterion.rows)[:, power]
                passed = (criterion.tests(scales) * energy).sum(1) <= 1
                times = times[passed]
                energy = energy[passed]
            if len(times):
                return RuleTime(int(times[0]), met=True)
            start = start + size
            size = min(2 * size, block)
        return RuleTime(cap, met=False)


class AdaptiveRule(Rule):
    """`ntkstop.spectral.adaptive` on one fixed kernel: no cap, and the largest stable step."""

    is_adaptive = True

    def step_size(self, top_eigenvalue: float, kappa_squared: float) -> float:
        return JUST_UNDER / top_eigenvalue

    def stop(self, criterion: Criterion, ridge: Tensor, cap: int | None = None) -> RuleTime:
        test = criterion.tests(deciding_scale(criterion, ridge))

        def holds(times: Tensor) -> Tensor:
            return criterion.energy_after(times) @ test <= 1

        return first_time(holds, criterion, cap or LONGEST)


class DiscrepancyRule(Rule):
    """The classical principle: the first t at which the training MSE is at most cσ²."""

    def stop(self, criterion: Criterion, ridge: Tensor, cap: int | None = None) -> RuleTime:
        def holds(times: Tensor) -> Tensor:
            return criterion.training_error(times) <= criterion.c

        if cap is None:
            # What lies outside the kernel's range may exceed σ²; stop once the rest is fitted.
            slowest = criterion.step_size * float(criterion.targets.eigenvalues[-1])
            cap = min(LONGEST, math.ceil(SCALE / slowest))
        return first_time(holds, criterion, cap)


@dataclass(frozen=True)
class SingleScaleRule(Rule):
    """Celisse and Wahl: one scale T, which is also the emergency stop. By default T·N(T) = n."""

    scale: float | None = None

    def stop(self, criterion: Criterion, ridge: Tensor, cap: int | None = None) -> RuleTime:
        scale = self.scale or emergency_stop(criterion)
        weights = criterion.weights(criterion.times(scale))

        def holds(times: Tensor) -> Tensor:
            return criterion.energy_after(times) @ weights <= criterion.c * weights.sum()

        return first_time(holds, criterion, min(max(1, int(scale)), cap or LONGEST))


def emergency_stop(criterion: Criterion) -> int:
    """The first whole T with T·N(T) ≥ n."""
    return first_time(lambda t: t * criterion.dimension(t) >= criterion.rows, criterion).time


RULES: dict[str, Rule] = {
    "adaptive": AdaptiveRule(),
    "paper": PaperRule(),
    "discrepancy": DiscrepancyRule(),
    "celisse-wahl": SingleScaleRule(),
}
