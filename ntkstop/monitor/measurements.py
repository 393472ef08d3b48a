"""A rule on the right rows and the right weights, kept up to date as training changes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ntkstop.batches.source import Batches, Source
from ntkstop.constants import LATE_SPACING
from ntkstop.kernels.predictor import trainable
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check
from ntkstop.monitor.rules.adaptive import AdaptiveRun
from ntkstop.monitor.rules.base import RuleRun, Training
from ntkstop.monitor.rules.paper import PaperRun
from ntkstop.monitor.rules.progress import Progress
from ntkstop.monitor.rules.unread import UnreadRun
from ntkstop.observations.monitored import Monitored, Unread
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import choose_reader
from ntkstop.readers.reading import Reader
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.readers.subtraction.search import NoResidualError
from ntkstop.replay.modes import trained_batch_norms
from ntkstop.reporting.progress import showing_progress
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.processes import Processes
from ntkstop.spectral.entries import same_fingerprint

Result = TypeVar("Result")


class Measurements:
    """Every process makes every call. `averaged()` gives the average that is judged, if any.

    Attributes:
        is_stale: Whether the rows must be surveyed again before the next piece of work.
        anchor: With full batches, the weights that gave the kernel in use.
        judged_weights: What stood in place of the model's own tensors at the last measurement.
    """

    observations: Monitored
    rule: RuleRun

    def __init__(
        self, training: Training, source: Source, options: Options, averaged: Callable[[], Weights]
    ) -> None:
        self.averaged = averaged
        self.anchor: list[Tensor] = []
        self.judged_weights: Weights = {}
        self._loss_compared_at = 0
        self.change_rows(training, source, options)

    def change_rows(self, training: Training, source: Source, options: Options) -> None:
        self.training = training
        self.source = source
        self.is_stale = True
        self._options = options
        # Measuring keeps every activation, and a gradient or two for each. Where training saves
        # memory by checkpoints, smaller batches must do that for us.
        if training.replayer is not None and source.keys_are_rows and not source.is_filled:
            segments = training.replayer.checkpointed_segments(source)
            self.source = source.split(2 * segments) if segments else source

    def go_alone(self) -> None:
        """After an interrupt, the other processes can no longer be counted on."""
        self.training = replace(self.training, processes=Processes())
        self.observations.processes = Processes()
        self.is_stale = False

    def begin(self, step: int) -> Check:
        """Build the first kernel, and give the criterion before any training."""
        # At the model's own weights, that kernel can share the survey's pass.
        other_weights = self.averaged() or self._unused_batch_norms()
        shares_the_pass = not (self._options.is_paper or other_weights)
        return self._surveyed(lambda: self._begin(step), with_gradients=shares_the_pass)

    def resume(
        self, step: int, progress: Progress | None, fingerprint: list[float], anchor: list[Tensor]
    ) -> Check:
        """The kernel is not stored: it is built again from the weights that gave it.

        With mini-batches a resumed run differs anyway, and the present weights serve.
        """

        def begin_again() -> Check:
            tensors = self.changing()
            if fingerprint and not same_fingerprint(self.observations.fingerprint(), fingerprint):
                return self._begin(step, progress and progress.after_a_change(step, False))
            if [stored.shape for stored in anchor] == [tensor.shape for tensor in tensors]:
                return self._begin(step, progress, dict(zip(tensors, anchor, strict=True)))
            return self._begin(step, progress and progress.with_a_kernel_at(step))

        return self._surveyed(begin_again)

    def measured(
        self, step: int, work: Callable[[RuleRun], Result], weights: Weights | None = None
    ) -> Result:
        """`work(rule)`, with `weights` in the model: by default those that would be delivered."""
        # With full batches every step is checked, and most need not look at the loss again.
        compares_loss = step - self._loss_compared_at >= int(LATE_SPACING * self._loss_compared_at)
        if compares_loss:
            self._loss_compared_at = step

        def attempt() -> Result:
            self._follow_changes(step)
            self.judged_weights = weights or self._with_statistics()
            with self.observations.measuring(self.judged_weights):
                if compares_loss:
                    self.observations.require_same_loss()
                kernels = self.rule.kernels
                result = work(self.rule)
                if self.rule.kernels != kernels:
                    self._keep_anchor()
                return result

        self.is_stale |= not _same(trainable(self.training.model), self.observations.parameters)
        try:
            return self._surveyed(attempt)
        except LossChangedError:
            self.is_stale = True
            compares_loss = False
            return self._surveyed(attempt)

    def delivered_weights(self) -> Weights:
        """What is judged, and delivered, in place of the model's own tensors."""
        return self._surveyed(self._with_statistics)

    def changing(self) -> list[Tensor]:
        """The model's tensors that training changes."""
        return [*trainable(self.training.model), *self.training.model.buffers()]

    def _with_statistics(self) -> Weights:
        weights = self.averaged()
        norms = trained_batch_norms(self.training.model) if weights else []
        layers = [layer for layer in norms if layer.running_mean not in weights]
        return weights | self.observations.norm_statistics(layers, weights)

    def _observed(self, with_gradients: bool) -> Monitored:
        options = self._options
        training = self.training
        processes = training.processes

        def reader(batches: Batches) -> Reader:
            return choose_reader(training.model, training.replayer, options.hints, batches)

        try:
            return Observations(
                self.source, reader, options.seed, processes, with_gradients, options.groups
            )
        except NoResidualError:
            replayer = options.hints.replayer_of_unread_loss(training.model, training.replayer)
            if replayer is None or options.is_paper:
                raise
        return processes.together(lambda: Unread(self.source, replayer, options.seed, processes))

    def _surveyed(self, work: Callable[[], Result], with_gradients: bool = False) -> Result:
        """`work()` on a fresh survey.

        Batches are halved for as long as memory runs out. After any other failure of the survey,
        they are given training's own size, which the model may depend on.
        """
        processes = self.training.processes

        def attempt() -> Result:
            if self.is_stale:
                self.observations = self._observed(with_gradients)
                self.is_stale = False
            return work()

        def has_no_survey() -> bool:
            return any(processes.gather(lambda: self.is_stale))

        shown = self._options.verbose and self.training.shows_progress and processes.rank == 0
        while True:
            try:
                with interrupts.held(), showing_progress(shown):
                    return processes.together(attempt)
            except Exception as error:
                if is_out_of_memory(error) and self.source.can_shrink(processes):
                    self.source = self.source.split(2)
                elif has_no_survey() and self.source.can_fill(processes):
                    self.source = self.source.filled()
                else:
                    raise
            self.is_stale = True

    def _begin(
        self, step: int, progress: Progress | None = None, anchor: Weights | None = None
    ) -> Check:
        observations = self.observations
        options = self._options
        weights = anchor or self._with_statistics()
        if not (weights or options.is_paper):
            weights = observations.norm_statistics(self._unused_batch_norms())
        kind: type[RuleRun] = AdaptiveRun
        if options.is_paper:
            kind = PaperRun
        elif isinstance(observations, Unread):
            kind = UnreadRun
        rule = kind(observations, self.training, options)
        with observations.measuring(weights):
            rule.begin(step, progress)
            self.rule = rule
            self._keep_anchor()
            return rule.measure(step).check

    def _follow_changes(self, step: int) -> None:
        """Begin afresh after a change in the rows, in the loss, or in what is trainable."""
        new = self.observations
        old = self.rule.observations
        if new is old:
            return
        same_rows = new.is_like(old)
        if same_rows and _same(new.parameters, old.parameters):
            self.rule.observe(new)
        else:
            progress = self.rule.progress
            self._begin(step, progress and progress.after_a_change(step, same_rows))

    def _keep_anchor(self) -> None:
        if self.training.full_batch:
            self.anchor = [tensor.detach().to("cpu", copy=True) for tensor in self.changing()]

    def _unused_batch_norms(self) -> list[torch.nn.Module]:
        """Statistics that have seen no batch would show a network that training never runs."""
        return [n for n in trained_batch_norms(self.training.model) if not n.num_batches_tracked]


def _same(some: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return list(map(id, some)) == list(map(id, others))
