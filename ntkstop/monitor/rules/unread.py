"""Where no outputs or labels can be found in a loss, there is no residual and no kernel.

The adaptive rule then goes by the training loss, and by whether parts of the rows still agree on
its gradient (`observations.whole_gradients`).
"""

from __future__ import annotations

import math
from dataclasses import replace

from ntkstop.monitor.report import Check
from ntkstop.monitor.rules.base import Evaluation, RuleRun
from ntkstop.monitor.rules.decision import Evidence, Policy, State, Verdict, decide
from ntkstop.monitor.rules.estimates import Estimates
from ntkstop.monitor.rules.rule_state import RuleState
from ntkstop.runtime.errors import InputError


class UnreadableLossRun(RuleRun):
    progress: RuleState

    def begin(self, step: int, progress: RuleState | None = None) -> None:
        self.progress = replace(progress or RuleState(State(step, step)))
        self.noise_variance = [math.inf]
        if sum(self.observations.processes.gather(self._splits)) < 2:
            raise InputError(
                "No outputs or labels can be found in this loss, and one ready-made batch cannot "
                "be split to compare its gradients. Train on a DataLoader over the rows."
            )
        if math.isnan(self.progress.state.first_loss):
            self.progress.state = replace(self.progress.state, first_loss=self.gradient_ratio()[1])

    @property
    def policy(self) -> Policy:
        return replace(super().policy, asks_gradients=True, reads_the_loss=False)

    def _splits(self) -> int:
        return sum(map(len, self.observations.source.batch_keys))

    def measure(self, step: int) -> Evaluation:
        ratio, loss = self.gradient_ratio()
        check = Check(
            step,
            ratio=math.inf,
            training_mse=loss,
            noise_variance=math.inf,
            effective_dimension=0.0,
            scales=(),
            ratios=(),
            training_loss=loss,
            gradient_ratio=ratio,
        )
        return Evaluation(check, Estimates(), loss)

    def check(self, step: int, may_stop: bool) -> tuple[Evaluation, Verdict]:
        evaluation = self.measure(step)
        evidence = Evidence(
            step,
            may_stop,
            training_loss=evaluation.training_loss,
            gradient_ratio=evaluation.check.gradient_ratio,
        )
        self.progress.state, verdict = decide(self.policy, self.progress.state, evidence)
        return evaluation, verdict
