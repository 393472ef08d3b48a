"""What the rules share when they follow a training run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check
from ntkstop.monitor.rules.decision import Policy, Verdict
from ntkstop.monitor.rules.estimates import Estimates
from ntkstop.monitor.rules.rule_state import RuleState
from ntkstop.monitor.training import Training
from ntkstop.observations.monitored import MonitoredData
from ntkstop.observations.whole_gradients import WholeGradients, gradient_ratio
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.phases import phase


@dataclass(frozen=True)
class Evaluation:
    """All that is known of one set of weights.

    Attributes:
        training_loss: In units that compare within the run.
        is_best, has_risen: Whether their out-of-fold loss is the lowest so far, or clearly above
            it. The first is None if the rule follows no such loss.
    """

    check: Check
    estimates: Estimates
    training_loss: float
    is_best: bool | None = None
    has_risen: bool = False
    finds_no_signal: bool = False


class RuleRun(ABC):
    """One rule over one run. Its methods run inside `observations.measuring`.

    Attributes:
        progress: What a stored run needs to go on, if anything.
        noise_variance: σ² of each output, as given or last estimated.
        kernels: How many it has built.
    """

    progress: RuleState | None = None
    noise_variance: list[float]

    def __init__(self, observations: MonitoredData, training: Training, options: Options) -> None:
        self.observations = observations
        self.training = training
        self.options = options
        self.doubts: list[Doubt] = []
        self.kernels = 0
        steps = math.ceil(observations.source.training_batches / training.batches_per_step)
        self.epoch_steps = max(1, training.processes.agreed(lambda: steps))
        self._gradients: WholeGradients | None = None

    @property
    def policy(self) -> Policy:
        fixed_wait = self.options.check_every or (1 if self.training.full_batch else None)
        return Policy(fixed_wait, self.epoch_steps)

    def observe(self, observations: MonitoredData) -> None:
        """The same rows under the same loss, surveyed again."""
        self.observations = observations

    @abstractmethod
    def begin(self, step: int, progress: RuleState | None = None) -> None:
        """Build a kernel at the present weights. With `progress`, go on from there."""

    @abstractmethod
    def measure(self, step: int) -> Evaluation:
        """The present weights. Nothing changes."""

    @abstractmethod
    def check(self, step: int, may_stop: bool) -> tuple[Evaluation, Verdict]:
        """The present weights, and whether to stop or how long to wait."""

    def require_supported(self) -> None:  # noqa: B027
        """Refuse a change in training that the rule does not cover."""

    def finish(self, step: int) -> Evaluation:
        """The last weights of a run that ends between checks. Resumed, it goes on unchanged."""
        return self.measure(step)

    def gradient_ratio(self) -> tuple[float, float]:
        """The test on whole gradients, and the mean loss of a batch."""
        observations = self.observations
        with phase("gradient test"):
            if self._gradients is None or self._gradients.monitored is not observations:
                self._gradients = WholeGradients(observations, self.options.seed)
            gradients, loss = self._gradients.measure()
            return observations.processes.agreed(lambda: (gradient_ratio(gradients), loss))

    def add_doubts(self, present: dict[Doubt, bool]) -> None:
        self.doubts += [doubt for doubt in present if present[doubt] and doubt not in self.doubts]


def check_with(estimates: Estimates, **figures: Any) -> Check:
    return Check(
        **figures,
        estimated_mse=estimates.mse,
        estimated_loss=estimates.loss,
        estimated_accuracy=estimates.accuracy,
        training_loss=estimates.training_loss,
    )


def numbers_of(*parts: Tensor) -> list[float]:
    """Their values, in one transfer to the CPU."""
    return torch.cat([part.reshape(-1) for part in parts]).tolist()
