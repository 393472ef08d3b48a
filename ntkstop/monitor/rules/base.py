"""What the rules share when they follow a training run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check
from ntkstop.monitor.rules.decision import Policy, Verdict
from ntkstop.monitor.rules.estimates import Estimates
from ntkstop.observations.monitored import Monitored
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.processes import Processes


@dataclass(frozen=True)
class Training:
    """What a front end knows of the run, where `Options` holds what the user chose.

    Attributes:
        replayer: It runs the training loss, if the front end has that.
        departures: What the host adds to the optimizer's steps, such as gradient clipping.
        other_weights: An average that someone else keeps and delivers, or nothing. If it holds no
            batch-norm statistics, they are fitted to it.
        owners: Objects beside the model that may hold a copy of its weights.
    """

    model: nn.Module
    replayer: Replayer | None
    full_batch: bool
    optimizer: torch.optim.Optimizer | None = None
    batch_size: int | None = None
    batches_per_step: int = 1
    departures: Sequence[str] = ()
    other_weights: Callable[[], Weights] = dict
    processes: Processes = field(default_factory=Processes)
    owners: tuple[Any, ...] = ()
    shows_progress: bool = True


@dataclass(frozen=True)
class Measured:
    """All that is known of one set of weights.

    `left_out_loss` is the one that guides the decision, if the rule has one. `doubts` are among
    the `DOUBTS`, which hold of these weights alone.
    """

    DOUBTS: ClassVar = (
        Doubt.SEPARABLE,
        Doubt.UPPER_BOUND,
        Doubt.PAST_THE_BEST,
        Doubt.NO_PREDICTIONS,
    )

    check: Check
    estimates: Estimates
    left_out_loss: float | None = None
    doubts: tuple[Doubt, ...] = ()


class RuleRun(ABC):
    """One rule over one run. Its methods run inside `observations.measuring`.

    Attributes:
        progress: What a stored run needs to go on, if anything.
        noise_variance: σ² of each output, as given or last estimated.
        kernels: How many it has built.
    """

    progress: Any = None
    noise_variance: list[float]

    def __init__(self, observations: Monitored, training: Training, options: Options) -> None:
        self.observations = observations
        self.training = training
        self.options = options
        self.doubts: list[Doubt] = []
        self.kernels = 0
        steps = math.ceil(observations.source.training_batches / training.batches_per_step)
        self._pass_steps = max(1, training.processes.agreed(lambda: steps))

    @property
    def policy(self) -> Policy:
        fixed_wait = self.options.check_every or (1 if self.training.full_batch else None)
        return Policy(fixed_wait, self._pass_steps, jitters=self.jitters)

    @property
    def jitters(self) -> bool:
        """Mini-batches make the weights jitter, unless an average of them is judged."""
        training = self.training
        return not (training.full_batch or self.options.average or training.other_weights())

    def observe(self, observations: Monitored) -> None:
        """The same rows under the same loss, surveyed again."""
        self.observations = observations

    @property
    def lowest_step(self) -> int | None:
        """The step of the check with the lowest left-out loss, if the run may go back to it."""
        return None

    @abstractmethod
    def begin(self, step: int, progress: Any = None) -> None:
        """Build a kernel at the present weights. With `progress`, go on from there."""

    @abstractmethod
    def measure(self, step: int) -> Measured:
        """The present weights. Nothing changes."""

    @abstractmethod
    def judge(self, step: int, may_stop: bool) -> tuple[Measured, Verdict]:
        """The present weights, and whether to stop or how long to wait."""

    def require_supported(self) -> None:  # noqa: B027
        """Refuse a change in training that the rule does not cover."""

    def note_step(self) -> None:
        """After each step of the optimizer, and outside `observations.measuring`."""
        if self.progress is not None:
            self.progress.gradients.note_step()

    def finish(self, step: int) -> tuple[Measured, bool]:
        """For a run that ends before the stop: also whether to go back to `lowest_step`.

        A resumed run goes on as if it had not ended.
        """
        return self.measure(step), False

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
    """Their values, in one transfer to the host."""
    return torch.cat([part.reshape(-1) for part in parts]).tolist()
