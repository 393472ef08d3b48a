"""Keeping the observations up to date, in batches that fit into memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ntkstop.monitor.options import Options
from ntkstop.monitor.rule_run import Training
from ntkstop.reporting.progress import showing_progress
from ntkstop.residuals.batches import Source
from ntkstop.residuals.observations import Observations
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.processes import Processes

Result = TypeVar("Result")


class Observer:
    """Setting `is_stale` has the rows surveyed again before the next piece of work."""

    observations: Observations

    def __init__(self, training: Training, source: Source, options: Options) -> None:
        self._options = options
        self.change_rows(source, training)

    def change_rows(self, source: Source, training: Training) -> None:
        # Measuring keeps every activation, and a gradient or two for each. Where training saves
        # memory by checkpoints, smaller batches must do that for us.
        replayer = training.replayer
        segments = (
            replayer.checkpointed_segments(source) if replayer and source.keys_are_rows else 0
        )
        self.source = source.split(2 * segments) if segments else source
        self.training, self.is_stale = training, True

    def go_alone(self) -> None:
        """After an interrupt, the other processes can no longer be counted on."""
        self.training = replace(self.training, processes=Processes())
        self.observations.processes, self.is_stale = Processes(), False

    def run(self, work: Callable[[], Result], with_gradients: bool = False) -> Result:
        """`work()` on a fresh survey, in batches that are halved for as long as memory runs out."""
        training, options, processes = self.training, self._options, self.training.processes

        def attempt() -> Result:
            if self.is_stale:
                arguments = training.choose_reader, options.seed, processes
                self.observations = Observations(
                    self.source, *arguments, with_gradients, options.groups
                )
                self.is_stale = False
            return work()

        while True:
            try:
                with showing_progress(training.shows_progress and processes.rank == 0):
                    return processes.together(attempt)
            except RuntimeError as error:
                if not (is_out_of_memory(error) and self.source.can_shrink(processes)):
                    raise
            self.source, self.is_stale = self.source.split(2), True
