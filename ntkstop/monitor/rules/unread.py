"""rule="adaptive" under a loss that cannot be read. The test on whole gradients decides alone."""

from __future__ import annotations

import math
from dataclasses import replace

from ntkstop.monitor.report import Check
from ntkstop.monitor.rules.base import Measured, RuleRun
from ntkstop.monitor.rules.decision import Evidence, Policy, State, Verdict, decide
from ntkstop.monitor.rules.estimates import Estimates
from ntkstop.monitor.rules.progress import Progress


class UnreadRun(RuleRun):
    progress: Progress

    def begin(self, step: int, progress: Progress | None = None) -> None:
        self.progress = replace(progress or Progress(State(step, step)))
        self.noise_variance = [math.inf]
        if sum(self.observations.processes.gather(self._splits)) < 2:
            raise ValueError(
                "No outputs or labels can be found in this loss, and one ready-made batch cannot "
                "be split to compare its gradients. Train on a DataLoader over the rows."
            )

    @property
    def policy(self) -> Policy:
        return replace(super().policy, reads_the_loss=False)

    def _splits(self) -> int:
        return sum(map(len, self.observations.source.batch_keys))

    def measure(self, step: int) -> Measured:
        ratio, loss = self.progress.gradients.measure(self.observations, self.options, self.jitters)
        check = Check(
            step,
            ratio=math.inf,
            training_mse=loss,
            noise_variance=math.inf,
            effective_dimension=0.0,
            scales=(),
            ratios=(),
            estimated_mse=math.inf,
            training_loss=loss,
            gradient_ratio=ratio,
        )
        return Measured(self.observations.processes.agreed(lambda: check), Estimates())

    def judge(self, step: int, may_stop: bool) -> tuple[Measured, Verdict]:
        measured = self.measure(step)
        evidence = Evidence(step, may_stop, gradient_ratio=measured.check.gradient_ratio)
        self.progress.state, verdict = decide(self.policy, self.progress.state, evidence)
        return measured, verdict
