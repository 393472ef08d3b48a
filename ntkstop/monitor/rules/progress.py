"""All that rule="adaptive" needs in order to go on, in a resumed run or after a change."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from ntkstop.constants import FIRST_RANK
from ntkstop.monitor.rules.decision import State
from ntkstop.monitor.rules.estimates import Paths
from ntkstop.monitor.rules.gradients import GradientTest
from ntkstop.monitor.weights.average import step_weight
from ntkstop.spectral.adaptive import FirstKernel


@dataclass(frozen=True)
class RecentMean:
    """A running mean of the checks' residuals. It is about what averaged weights would give."""

    count: int = 0
    value: Tensor | None = None

    def with_one_more(self, value: Tensor) -> RecentMean:
        if self.value is None or self.value.shape != value.shape:
            return RecentMean(1, value)
        mean = self.value.to(value).lerp(value, step_weight(self.count + 1))
        return RecentMean(self.count + 1, mean)


@dataclass
class Progress:
    """The decision's state, and what the measurements behind it carry from check to check.

    Attributes:
        offset: The first prediction. A pretrained model may leave less to fit than y itself.
        signature: The first kernel's. None after a change of the rows or of what is trainable.
        same_rows: Whether `first` and `paths` are of these rows, with these targets and weights.
    """

    state: State
    rank: int = FIRST_RANK
    first: FirstKernel | None = None
    paths: Paths = field(default_factory=Paths)
    offset: Tensor | None = None
    signature: Tensor | None = None
    same_rows: bool = True
    mean_residual: RecentMean = field(default_factory=RecentMean)
    gradients: GradientTest = field(default_factory=GradientTest)

    def after_a_change(self, step: int, same_rows: bool) -> Progress:
        """The rows have changed, or else what is trainable, which starts the count afresh."""
        state = State(origin=step if same_rows else self.state.origin, built_at=step)
        return Progress(state, self.rank, self.first, self.paths, same_rows=same_rows)

    def with_a_kernel_at(self, step: int) -> Progress:
        return replace(self, state=replace(self.state, built_at=step))
