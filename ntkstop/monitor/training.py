"""What a front end knows of the run, where `Options` holds what the user chose."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import nn

from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.processes import Processes


@dataclass(frozen=True)
class Training:
    """One call of the trainer's `fit`.

    Attributes:
        replayer: It runs the training loss, if the front end has that.
        full_batch: Whether each step sees all rows. None leaves that to the rows.
        departures: What the trainer adds to the optimizer's steps, such as gradient clipping.
        other_average: Gives the average that someone else keeps, if anyone does. If it holds no
            batch-norm statistics, they are fitted to it.
        owners: Objects beside the model that may hold a copy of its weights.
        prints: False if the trainer itself has been silenced.
        validation_remedy: What to do about rows that the trainer only evaluates on, if it has any.
    """

    model: nn.Module
    replayer: Replayer | None
    optimizer: torch.optim.Optimizer | None = None
    full_batch: bool | None = None
    batch_size: int | None = None
    batches_per_step: int = 1
    departures: Sequence[str] = ()
    other_average: Callable[[], Weights] | None = None
    processes: Processes = field(default_factory=Processes)
    owners: tuple[object, ...] = ()
    shows_progress: bool = True
    prints: bool = True
    validation_remedy: str | None = None

    @property
    def is_schedule_free(self) -> bool:
        """Such an optimizer swaps in an average of its own for evaluation."""
        # accelerate's wrapper has the method whatever it wraps.
        return hasattr(getattr(self.optimizer, "optimizer", self.optimizer), "eval")
