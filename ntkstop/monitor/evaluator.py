"""The evaluator runs a rule on the right rows and the right weights, as training changes them.

It puts the running average into the model for each piece of work, surveys the rows again when the
loader, the loss or the trainable weights have changed, and tries smaller batches after a failure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ntkstop.batches.source import Batches, Source
from ntkstop.kernels.predictor import trainable
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check
from ntkstop.monitor.rules.adaptive import AdaptiveRun
from ntkstop.monitor.rules.base import RuleRun
from ntkstop.monitor.rules.paper import PaperRun
from ntkstop.monitor.rules.rule_state import RuleState
from ntkstop.monitor.rules.unread import UnreadableLossRun
from ntkstop.monitor.training import Training
from ntkstop.observations.monitored import MonitoredData, UnreadableLossData
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import choose_reader
from ntkstop.readers.reading import Reader
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.readers.subtraction.search import NoResidualError
from ntkstop.replay.modes import trained_batch_norms
from ntkstop.replay.traits import StepTraits, traits_of
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.progress import showing_progress
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.precision import is_mended_from_now_on
from ntkstop.runtime.processes import Processes
from ntkstop.spectral.entries import same_fingerprint

# The loss is compared with what it was once the run has grown by this factor.
LOSS_SPACING = 1.25

Result = TypeVar("Result")


class Evaluator:
    """Every process makes every call. `averaged()` gives the average to evaluate, if any.

    Attributes:
        is_stale: Whether the rows must be surveyed again before the next piece of work.
        is_alone: Whether the other processes, and with them their rows, have been given up.
        kernel_weights: With full batches, the weights that gave the kernel in use.
        evaluated_weights: What stood in place of the model's own tensors at the last measurement.
    """

    observations: MonitoredData
    rule: RuleRun

    def __init__(
        self, training: Training, source: Source, options: Options, averaged: Callable[[], Weights]
    ) -> None:
        self.averaged = averaged
        self.kernel_weights: list[Tensor] = []
        self.evaluated_weights: Weights = {}
        self.is_alone = False
        self._loss_compared_at = 0
        self._has_changed = False
        self._traits: StepTraits | None = None
        self.change_rows(training, source, options)

    def change_rows(self, training: Training, source: Source, options: Options) -> None:
        self.training = training
        self.source = source
        self._options = options
        self.is_stale = True
        if training.replayer is None or options.data is not None:
            return
        traits = self._traits = self._traits or traits_of(training.replayer, source)
        training.replayer.uses_index = traits.uses_index
        # Measuring keeps every activation, and a gradient or two for each. Where training saves
        # memory by checkpoints, smaller batches must do that for us.
        if traits.checkpoints and source.keys_are_rows and not source.is_filled:
            self.source = source.split(2 * traits.checkpoints)
        elif source.may_merge and not traits.checkpoints and options.loss is None:
            self.source = source.merged(traits.most_rows)

    def go_alone(self) -> None:
        """After an interrupt, the other processes can no longer be counted on."""
        if self.training.processes.size > 1:
            self.training = replace(self.training, processes=Processes())
            self.observations.processes = Processes()
            self.is_stale = False
            self.is_alone = True

    def take_change(self) -> bool:
        """Whether the rule has begun afresh since the last call, so that losses compare no more."""
        has_changed = self._has_changed
        self._has_changed = False
        return has_changed

    def evaluates_the_same(self) -> bool:
        """Whether an average stands in for the weights now exactly if it did when last measured."""
        return bool(self.averaged()) == bool(self.evaluated_weights)

    def loss_of_a_batch(self, weights: Weights) -> float:
        observations = self.observations
        with observations.measuring(weights):
            loss = observations.loss(observations.batches.fresh(0), seed=0)
        return 0.0 if loss is None else float(loss.detach().sum())

    def begin(self, step: int) -> Check:
        """Build the first kernel, and give the criterion before any training."""
        # At the model's own weights, that kernel can share the survey's pass.
        other_weights = self.averaged() or self._unused_batch_norms()
        shares_the_pass = not (self._options.is_paper or other_weights)
        return self._surveyed(lambda: self._begin(step), with_gradients=shares_the_pass)

    def resume(
        self,
        step: int,
        progress: RuleState | None,
        fingerprint: list[float],
        kernel_weights: list[Tensor],
    ) -> Check:
        """The kernel is not stored: it is built again from the weights that gave it.

        With mini-batches a resumed run differs anyway, and the present weights serve.
        """

        def begin_again() -> Check:
            tensors = self.changing()
            if fingerprint and not same_fingerprint(self.observations.fingerprint(), fingerprint):
                self._has_changed = True
                return self._begin(step, progress and progress.after_a_change(step, False))
            if [stored.shape for stored in kernel_weights] == [tensor.shape for tensor in tensors]:
                return self._begin(step, progress, dict(zip(tensors, kernel_weights, strict=True)))
            return self._begin(step, progress and progress.with_a_kernel_at(step))

        return self._surveyed(begin_again)

    def evaluate(
        self,
        step: int,
        work: Callable[[RuleRun], Result],
        weights: Weights | None = None,
        is_last: bool = False,
    ) -> Result:
        """`work(rule)`, with `weights` in the model: by default those that the run would leave."""
        # Most checks of a long run need not look at the loss again.
        compares_loss = is_last or step >= LOSS_SPACING * self._loss_compared_at
        if compares_loss:
            self._loss_compared_at = step

        def attempt() -> Result:
            self._follow_changes(step)
            self.evaluated_weights = weights or self._with_statistics()
            with self.observations.measuring(self.evaluated_weights):
                if compares_loss:
                    self.observations.require_same_loss()
                kernels = self.rule.kernels
                result = work(self.rule)
                if self.rule.kernels != kernels:
                    self._keep_kernel_weights()
                return result

        self.is_stale |= not _same(trainable(self.training.model), self.observations.parameters)
        try:
            return self._surveyed(attempt)
        except LossChangedError:
            self.is_stale = True
            compares_loss = False
            return self._surveyed(attempt)

    def weights_to_evaluate(self) -> Weights:
        """What is evaluated, and left in the model, in place of its own tensors."""
        return self._surveyed(self._with_statistics)

    def changing(self) -> list[Tensor]:
        """The model's tensors that training changes."""
        return [*trainable(self.training.model), *self.training.model.buffers()]

    def _with_statistics(self) -> Weights:
        weights = self.averaged()
        norms = trained_batch_norms(self.training.model) if weights else []
        layers = [layer for layer in norms if layer.running_mean not in weights]
        return weights | self.observations.norm_statistics(layers, weights)

    def _observed(self, with_gradients: bool) -> MonitoredData:
        options = self._options
        training = self.training
        processes = training.processes

        def reader(batches: Batches) -> Reader:
            return choose_reader(training.model, training.replayer, options.hints, batches)

        try:
            observations = Observations(
                self.source, reader, options.seed, processes, with_gradients, options.groups
            )
            if any(processes.gather(lambda: bool(self._traits and self._traits.carries_state))):
                observations.doubts.append(Doubt.CARRIED_STATE)
            return observations
        except NoResidualError:
            replayer = options.hints.replayer_of_unread_loss(training.model, training.replayer)
            if replayer is None or options.is_paper:
                raise
        return processes.together(
            lambda: UnreadableLossData(
                self.source, replayer, options.seed, processes, options.groups
            )
        )

    def _surveyed(self, work: Callable[[], Result], with_gradients: bool = False) -> Result:
        """`work()` on a fresh survey.

        After a failure on merged batches, training's own are tried. Batches are halved for as long
        as memory runs out. After any other failure of the survey, they are given training's own
        size, which the model may depend on.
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
                if isinstance(error, LossChangedError):
                    raise
                if any(processes.gather(partial(is_mended_from_now_on, error))):
                    pass
                elif any(processes.gather(lambda: self.source.unmerged is not None)):
                    self.source = self.source.unmerged or self.source
                elif is_out_of_memory(error) and self.source.can_shrink(processes):
                    self.source = self.source.split(2)
                elif has_no_survey() and self.source.can_fill(processes):
                    self.source = self.source.filled()
                else:
                    raise
            self.is_stale = True

    def _begin(
        self, step: int, progress: RuleState | None = None, kernel_weights: Weights | None = None
    ) -> Check:
        observations = self.observations
        options = self._options
        weights = kernel_weights or self._with_statistics()
        if not (weights or options.is_paper):
            weights = observations.norm_statistics(self._unused_batch_norms())
        kind: type[RuleRun] = AdaptiveRun
        if options.is_paper:
            kind = PaperRun
        elif isinstance(observations, UnreadableLossData):
            kind = UnreadableLossRun
        rule = kind(observations, self.training, options)
        with observations.measuring(weights):
            rule.begin(step, progress)
            self.rule = rule
            self._keep_kernel_weights()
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
            self._has_changed = True
            progress = self.rule.progress
            if progress and new.source.all_rows > old.source.all_rows > 0:
                self._begin(step, progress.with_more_rows(step))
            else:
                self._begin(step, progress and progress.after_a_change(step, same_rows))

    def _keep_kernel_weights(self) -> None:
        if self.training.full_batch:
            self.kernel_weights = [
                tensor.detach().to("cpu", copy=True) for tensor in self.changing()
            ]

    def _unused_batch_norms(self) -> list[torch.nn.Module]:
        """Statistics that have seen no batch would show a network that training never runs."""
        return [n for n in trained_batch_norms(self.training.model) if not n.num_batches_tracked]


def _same(some: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return list(map(id, some)) == list(map(id, others))
