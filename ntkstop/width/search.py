"""The search walks a grid of widths, and finds the stopping time τ on the kernel of each.

The paper's Algorithms 1 and 2 take the first width m with τ < m and m ≥ n / N(τ). Our adaptive
search keeps the second condition, and asks for a risk close to the best in place of the first.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from ntkstop.runtime.validation import require_count, require_positive
from ntkstop.spectral.rules import RULES
from ntkstop.spectral.spectrum import ZeroKernelError
from ntkstop.spectral.stopping import KernelEstimator, Problem, Solution
from ntkstop.width.families import ModelFamily

# How far above the best a width's risk may be. A narrow network gains on its kernel as it trains.
RISK_TOLERANCE = {"trained": 1.05, "fixed": 1.02}
# The risk counts as flat once a width this many times larger has not beaten the tolerance.
LOOK_AHEAD = 7
# The risk has a false plateau where a narrow model nearly interpolates, so the search goes at
# least to the number of rows, or this far.
LEAST_SEARCHED = 1000
# Steps cost a network real time, and what it learns beyond its kernel makes up for an early stop.
# So the discount on an estimated σ² is bounded, and a width that needs this many times the steps
# of the widest is passed over.
LEAST_NOISE_FRACTION = 0.5
MAX_SLOWDOWN = 5


@dataclass(frozen=True)
class Candidate:
    """One width that the search tried.

    Attributes:
        width: The number of units or features.
        steps: Its stopping time τ. None, as the next is, for all but one plain target.
        learning_rate: α / 2, the rate for full-batch SGD on the mean squared error.
        effective_dimension: N(τ).
        risk: Its test MSE at τ, as generalized cross-validation estimates it.
        accepted: Whether it meets the rule's conditions, or loses nothing against the best.
        estimated_loss: As in a report, where widths are compared by their out-of-fold
            predictions. `risk` is then their MSE, or None under a custom loss.
        estimated_accuracy: Likewise.
        standard_error: Likewise.
    """

    width: int
    steps: int | None
    learning_rate: float | None
    effective_dimension: float
    risk: float | None
    accepted: bool
    estimated_loss: float | None = None
    estimated_accuracy: float | None = None
    standard_error: float | None = None


@dataclass(frozen=True)
class SearchResult:
    chosen: Candidate
    candidates: list[Candidate]
    problem: Problem
    solution: Solution


def width_grid(largest: int, even: bool, refine: int = 1) -> list[int]:
    """⌊e^(j/refine)⌋ from ⌊e⌋ to `largest`; with `even`, odd ones are raised by one if they fit."""
    widths = [int(math.exp(j / refine)) for j in range(refine, refine * 40)]
    widths = [m for m in widths if m <= largest]
    if even:
        widths = [min(m + m % 2, largest - largest % 2) for m in widths]
    return sorted(set(widths))


@dataclass
class Search(ABC):
    family: ModelFamily
    noise_variance: list[float] | None = None
    filter: str = "gd"
    step_size: float | None = None
    c: float = 1.0
    c_tilde: float | None = None
    refine: int = 1
    max_width: int | None = None
    progress: Callable[[int], None] | None = None
    widths: list[int] | None = None
    _problems: dict[int, Problem] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        require_count(self.refine, "refine")
        if self.max_width is not None:
            require_count(self.max_width, "max_width", least=2)
        if self.c_tilde is not None:
            require_positive(self.c_tilde, "c_tilde")

    @abstractmethod
    def run(self) -> SearchResult: ...

    def _grid(self, limit: float = math.inf) -> list[int]:
        largest = int(min(self.max_width or self.family.max_width, limit))
        grid = self.widths or width_grid(largest, self.family.even, self.refine)
        self.family.require_memory(grid[-1])
        return grid

    def _estimator(self, rule: str) -> KernelEstimator:
        least_fraction = LEAST_NOISE_FRACTION if self.family.trained else 0.0
        return KernelEstimator(RULES[rule], self.filter, self.step_size, self.c, least_fraction)

    def _problem(self, width: int) -> Problem:
        if width not in self._problems:
            if self.progress is not None:
                self.progress(width)
            self._problems[width] = self.family.problem(width)
        return self._problems[width]

    def _alive(self, grid: list[int]) -> Iterator[int]:
        """The widths, analysed in turn, without narrow ones whose few units are all dead."""
        for width in grid:
            try:
                self._problem(width)
            except ZeroKernelError:
                if width == grid[-1]:
                    raise
            else:
                yield width

    def _wide_enough(self, width: int, solution: Solution) -> bool:
        """The paper's second condition, c̃·logᵖ n / m ≤ N(τ) / n; without c̃ that factor is 1."""
        rows = solution.criterion.rows
        factor = self.c_tilde * math.log(rows) ** self.family.log_power if self.c_tilde else 1
        return factor / width <= solution.stop.effective_dimension / rows


def _risk(solution: Solution) -> float:
    criterion = solution.criterion
    relative = criterion.risk(criterion.times(solution.stop.time))
    return float(relative * criterion.noise_variance.mean())


def _candidate(width: int, solution: Solution, accepted: bool) -> Candidate:
    stop = solution.stop
    rate = stop.step_size / 2
    return Candidate(width, stop.time, rate, stop.effective_dimension, _risk(solution), accepted)


class PaperSearch(Search):
    """The first width m with τ < m that is wide enough; failing that, the widest."""

    def run(self) -> SearchResult:
        estimator = self._estimator("paper")
        grid = self._grid(self.family.rows)
        candidates = []
        noise = self.noise_variance or self._problem(grid[-1]).noise.variance.tolist()
        for width in self._alive(grid):
            solution = estimator.solve(self._problem(width), noise, cap=width)
            accepted = solution.stop.time < width and self._wide_enough(width, solution)
            candidates.append(_candidate(width, solution, accepted))
            if accepted:
                break
        return SearchResult(candidates[-1], candidates, self._problem(width), solution)


class AdaptiveSearch(Search):
    """The smallest width that is wide enough and whose risk is close to the best."""

    def run(self) -> SearchResult:
        estimator = self._estimator("adaptive")
        grid = self._grid()
        tried = []
        for widest in self._alive(grid):
            tried.append(widest)
            is_enough = self.widths is None and widest >= min(self.family.rows, LEAST_SEARCHED)
            if widest < grid[-1] and not is_enough:
                continue
            result = self._best_of(tried, estimator)
            if result.chosen.accepted and widest >= LOOK_AHEAD * result.chosen.width:
                break
        return result

    def of(self, widths: list[int]) -> SearchResult:
        """With a candidate for each of these."""
        self.family.require_memory(widths[-1])
        return self._best_of(widths, self._estimator("adaptive"))

    def _best_of(self, widths: list[int], estimator: KernelEstimator) -> SearchResult:
        # One σ² for all: a narrow model would take what it cannot fit for noise.
        noise = self._problem(widths[-1]).noise
        given = self.noise_variance
        solutions = {m: estimator.solve(self._problem(m), given, noise=noise) for m in widths}
        longest = (
            MAX_SLOWDOWN * solutions[widths[-1]].stop.time if self.family.trained else math.inf
        )
        risks = {m: _risk(found) for m, found in solutions.items() if found.stop.time <= longest}
        tolerance = RISK_TOLERANCE["trained" if self.family.trained else "fixed"]
        good = [m for m, risk in risks.items() if risk <= tolerance * min(risks.values())]
        candidates = [
            _candidate(m, solution, m in good and self._wide_enough(m, solution))
            for m, solution in solutions.items()
        ]
        widest_good = next(c for c in reversed(candidates) if c.width in good)
        chosen = next((c for c in candidates if c.accepted), widest_good)
        return SearchResult(
            chosen, candidates, self._problem(chosen.width), solutions[chosen.width]
        )


SEARCHES: dict[str, type[Search]] = {"adaptive": AdaptiveSearch, "paper": PaperSearch}
