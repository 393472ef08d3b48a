"""A rule on the right rows and the right weights, kept up to date as training changes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ntkstop.constants import LATE_SPACING
from ntkstop.kernels.predictor import trainable
from ntkstop.monitor.adaptive import AdaptiveRun, Progress
from ntkstop.monitor.options import Options
from ntkstop.monitor.paper import PaperRun
from ntkstop.monitor.report import Check
from ntkstop.monitor.rule_run import RuleRun, Training
from ntkstop.reporting.progress import showing_progress
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.modes import trained_batch_norms
from ntkstop.residuals.observations import Observations
from ntkstop.residuals.readers import choose_reader
from ntkstop.residuals.reading import Reader
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.processes import Processes

Result = TypeVar("Result")


class Measurements:
    """Every process makes every call. `averaged()` gives the average that is judged, if any.

    Attributes:
        is_stale: Whether the rows must be surveyed again before the next piece of work.
        anchor: With full batches, the weights that gave the kernel in use.
    """

    observations: Observations
    rule: RuleRun

    def __init__(
        self, training: Training, source: Source, options: Options, averaged: Callable[[], Weights]
    ) -> None:
        self.averaged = averaged
        self.anchor: list[Tensor] = []
        self._compared_at = 0
        self.change_rows(training, source, options)

    def change_rows(self, training: Training, source: Source, options: Options) -> None:
        # Measuring keeps every activation, and a gradient or two for each. Where training saves
        # memory by checkpoints, smaller batches must do that for us.
        replayer = training.replayer if source.keys_are_rows and not source.is_filled else None
        segments = replayer.checkpointed_segments(source) if replayer else 0
        self.source = source.split(2 * segments) if segments else source
        self.training, self._options, self.is_stale = training, options, True

    def go_alone(self) -> None:
        """After an interrupt, the other processes can no longer be counted on."""
        self.training = replace(self.training, processes=Processes())
        self.observations.processes, self.is_stale = Processes(), False

    def begin(self, step: int) -> Check:
        """Build the first kernel, and give the criterion before any training."""
        # At the model's own weights, that kernel can share the survey's pass.
        other_weights = self.averaged() or self._unused_batch_norms()
        return self._surveyed(
            lambda: self._begin(step), with_gradients=not (self._options.is_paper or other_weights)
        )

    def resume(
        self, step: int, progress: Progress | None, fingerprint: list[float], anchor: list[Tensor]
    ) -> Check:
        """The kernel is not stored: it is built again from the weights that gave it.

        With mini-batches a resumed run differs anyway, and the present weights serve.
        """

        def begin_again() -> Check:
            tensors = self._changing()
            if fingerprint and not self.observations.entries.equals(fingerprint):
                return self._begin(step, progress and progress.after_a_change(step, False))
            if [a.shape for a in anchor] == [t.shape for t in tensors]:
                return self._begin(step, progress, dict(zip(tensors, anchor, strict=True)))
            return self._begin(step, progress and replace(progress, built_at=step))

        return self._surveyed(begin_again)

    def measured(self, step: int, work: Callable[[RuleRun], Result]) -> Result:
        """`work(rule)`, with the weights that would be delivered in the model."""

        def attempt() -> Result:
            self._follow_changes(step)
            with self.observations.measuring(self._with_statistics()):
                if compares_loss:
                    self.observations.require_same_loss()
                before, result = self.rule.fit, work(self.rule)
                if self.rule.fit is not before:
                    self._keep_anchor()
                return result

        self.is_stale |= not _same(trainable(self.training.model), self.observations.parameters)
        # With full batches every step is checked, and most need not look at the loss again.
        compares_loss = step - self._compared_at >= int(LATE_SPACING * self._compared_at)
        if compares_loss:
            self._compared_at = step
        try:
            return self._surveyed(attempt)
        except LossChangedError:
            self.is_stale = True
            compares_loss = False
            return self._surveyed(attempt)

    def delivered_weights(self) -> Weights:
        """What is judged, and delivered, in place of the model's own tensors."""
        return self._surveyed(self._with_statistics)

    def _with_statistics(self) -> Weights:
        weights = self.averaged()
        norms = trained_batch_norms(self.training.model) if weights else []
        layers = [layer for layer in norms if layer.running_mean not in weights]
        return weights | self.observations.norm_statistics(layers, weights)

    def _reader(self, batches: Batches) -> Reader:
        training = self.training
        return choose_reader(training.model, training.replayer, self._options.hints, batches)

    def _surveyed(self, work: Callable[[], Result], with_gradients: bool = False) -> Result:
        """`work()` on a fresh survey.

        Batches are halved for as long as memory runs out. After any other failure of the survey,
        they are given training's own size, which the model may depend on.
        """
        options, processes = self._options, self.training.processes

        def attempt() -> Result:
            if self.is_stale:
                arguments = self._reader, options.seed, processes, with_gradients, options.groups
                self.observations, self.is_stale = Observations(self.source, *arguments), False
            return work()

        def is_unsurveyed() -> bool:
            return self.is_stale

        shown = options.verbose and self.training.shows_progress and processes.rank == 0
        while True:
            try:
                with interrupts.held(), showing_progress(shown):
                    return processes.together(attempt)
            except Exception as error:
                if is_out_of_memory(error) and self.source.can_shrink(processes):
                    self.source = self.source.split(2)
                elif self.source.can_fill(processes) and all(processes.gather(is_unsurveyed)):
                    self.source = self.source.filled()
                else:
                    raise
            self.is_stale = True

    def _begin(
        self, step: int, progress: Progress | None = None, anchor: Weights | None = None
    ) -> Check:
        observations, options = self.observations, self._options
        weights = anchor or self._with_statistics()
        if not (weights or options.is_paper):
            weights = observations.norm_statistics(self._unused_batch_norms())
        rule = (PaperRun if options.is_paper else AdaptiveRun)(observations, self.training, options)
        with observations.measuring(weights):
            rule.begin(step, progress)
            self.rule = rule
            self._keep_anchor()
            return rule.check(step)

    def _follow_changes(self, step: int) -> None:
        """In the rows, in the loss, or in what is trainable."""
        new, old, progress = self.observations, self.rule.observations, self.rule.progress
        if new is old:
            return
        same_rows = new.entries.are_like(old.entries)
        if same_rows and _same(new.parameters, old.parameters):
            self.rule.observations = new
        else:
            self._begin(step, progress and progress.after_a_change(step, same_rows))

    def _changing(self) -> list[Tensor]:
        return [*trainable(self.training.model), *self.training.model.buffers()]

    def _keep_anchor(self) -> None:
        if self.training.full_batch:
            self.anchor = [tensor.detach().to("cpu", copy=True) for tensor in self._changing()]

    def _unused_batch_norms(self) -> list[torch.nn.Module]:
        """Statistics that have seen no batch would show a network that training never runs."""
        return [n for n in trained_batch_norms(self.training.model) if not n.num_batches_tracked]


def _same(some: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return list(map(id, some)) == list(map(id, others))
