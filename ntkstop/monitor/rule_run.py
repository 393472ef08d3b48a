"""What the two rules share when they follow a training run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check, LeftOut
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.observations import Observations
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.validation import as_noise_variance
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.diagnostics import relative_errors


@dataclass(frozen=True)
class Training:
    """What a front end knows of the run, where `Options` holds what the user chose.

    Attributes:
        replayer: Of the training loss, if the front end has it.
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


class RuleRun(ABC):
    """One rule over one run. Its methods run inside `observations.measuring`.

    Attributes:
        fit, errors: The kernel in use, and its left-out errors.
        progress: What a stored run needs to go on, if anything.
        noise_variance: σ² of each output, as given or last estimated.
    """

    fit: NetworkFit
    errors: LeftOut
    progress: Any = None
    noise_variance: list[float]

    def __init__(self, observations: Observations, training: Training, options: Options) -> None:
        self.observations, self.training, self.options = observations, training, options
        outputs = observations.entries.output_count
        self.given_noise = as_noise_variance(options.noise_variance, outputs)
        self.doubts: list[Doubt] = []

    @abstractmethod
    def begin(self, step: int, progress: Any = None) -> None:
        """Build a kernel at the present weights. With `progress`, go on from there."""

    @abstractmethod
    def check(self, step: int) -> Check:
        """The criterion at the present weights. Nothing changes."""

    @abstractmethod
    def judge(self, step: int, may_stop: bool) -> tuple[Check, str]:
        """The check, and the status that follows from it."""

    def require_supported(self) -> None:  # noqa: B027
        """Refuse a change in training that the rule does not cover."""

    def finish(self, step: int) -> Check:
        """For a run that ends before the stop. A resumed run goes on as if it had not."""
        return self.check(step)

    def left_out(self, fit: NetworkFit) -> LeftOut:
        return LeftOut(relative_errors(fit), fit.entries.pools, self.observations.keys)


def numbers_of(*parts: Tensor) -> list[float]:
    """A check's one transfer to the host."""
    return torch.cat([part.reshape(-1) for part in parts]).tolist()
