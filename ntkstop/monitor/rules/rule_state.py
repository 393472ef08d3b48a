"""All that rule="adaptive" needs in order to go on, in a resumed run or after a change."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from ntkstop.constants import FIRST_RANK
from ntkstop.monitor.rules.decision import State
from ntkstop.monitor.rules.estimator import OutOfFoldEstimator
from ntkstop.spectral.adaptive import FirstKernel


@dataclass
class RuleState:
    """The decision's state, and what the measurements behind it carry from check to check.

    Attributes:
        offset: The first prediction. A pretrained model may leave less to fit than y itself.
            None after a change of the rows or of what is trainable.
        groups: For each entry, the group that we found it in.
        same_rows: Whether `first` and `estimator` are of these rows, targets and weights.
    """

    state: State
    rank: int = FIRST_RANK
    first: FirstKernel | None = None
    estimator: OutOfFoldEstimator = field(default_factory=OutOfFoldEstimator)
    offset: Tensor | None = None
    groups: Tensor | None = None
    same_rows: bool = True

    def after_a_change(self, step: int, same_rows: bool) -> RuleState:
        """The rows have changed, or else what is trainable, which starts the count afresh."""
        state = State(origin=step if same_rows else self.state.origin, built_at=step)
        state = replace(state, grown_at=self.state.grown_at)
        return RuleState(state, self.rank, self.first, self.estimator, same_rows=same_rows)

    def with_more_rows(self, step: int) -> RuleState:
        changed = self.after_a_change(step, same_rows=False)
        return replace(changed, state=replace(changed.state, grown_at=step))

    def with_a_kernel_at(self, step: int) -> RuleState:
        return replace(self, state=replace(self.state, built_at=step))
