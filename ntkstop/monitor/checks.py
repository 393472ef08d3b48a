"""The checks of a run, and its one way out: each measures the weights, and keeps the best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ntkstop.constants import WRECKED
from ntkstop.monitor.evaluator import Evaluator
from ntkstop.monitor.messages import wording
from ntkstop.monitor.messages.failures import cause_of
from ntkstop.monitor.messages.reporter import Reporter
from ntkstop.monitor.options import Options
from ntkstop.monitor.rules.base import Evaluation
from ntkstop.monitor.rules.decision import Stop, Wait
from ntkstop.monitor.weights.kept import KeptWeights
from ntkstop.monitor.weights.snapshots import are_finite
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights


class Checks:
    """`next_step` is the step from which the next one is due."""

    def __init__(
        self,
        evaluator: Evaluator,
        weights: KeptWeights,
        reporter: Reporter,
        options: Options,
        next_step: int,
    ) -> None:
        self.evaluator = evaluator
        self.next_step = next_step
        self._weights = weights
        self._reporter = reporter
        self._options = options
        self._is_past_the_best = False

    @contextmanager
    def surviving(self, step: int) -> Iterator[None]:
        """No error of ours may cost the user the training so far."""
        with interrupts.held():
            try:
                yield
            except Exception as error:
                self.evaluator.is_stale = True
                self._is_past_the_best = False
                if are_finite(self._weights.model):
                    self._reporter.note_failure(step, cause_of(error))
                    self.next_step = max(self.next_step, 2 * step)
                else:
                    self._reporter.note_weights_not_finite()

    def make(self, step: int, may_stop: bool) -> bool:
        """Whether it succeeded."""
        evaluator = self.evaluator
        evaluator.rule.require_supported()
        with self.surviving(step):
            self._look_for_constraints()
            evaluation, verdict = evaluator.evaluate(step, lambda rule: rule.check(step, may_stop))
            if isinstance(verdict, Wait):
                self.next_step = verdict.until
            why = verdict.why if isinstance(verdict, Stop) else None
            self._reporter.note_check(evaluator.rule, evaluation, why)
            if self._is_best(evaluation) and self._options.restore_best:
                self._weights.note_best(step, evaluator.evaluated_weights, evaluation.training_loss)
            return True
        return False

    def refresh(self, step: int) -> None:
        """Bring the logs up to this step, without deciding anything."""
        with self.surviving(step):
            self._reporter.latest = self.evaluator.evaluate(step, lambda r: r.measure(step)).check

    def _look_for_constraints(self) -> None:
        weights = self._weights
        found = self.evaluator.training.processes.gather(weights.look_for_constraints)
        if any(found) and weights.give_up_average() and self._options.average:
            self._reporter.warn(wording.NOT_AVERAGED)

    def _is_best(self, evaluation: Evaluation) -> bool:
        """With no out-of-fold loss, the lowest training loss is kept, in case of an accident."""
        if self.evaluator.take_change():
            self._weights.note_new_loss()
        best = self._weights.best
        lowest = best.training_loss if best else math.inf
        loss = evaluation.training_loss
        is_best = not loss > lowest if evaluation.is_best is None else evaluation.is_best
        is_best = math.isfinite(loss) and (is_best or lowest == math.inf)
        self._is_past_the_best = not is_best and (evaluation.has_risen or _is_wrecked(loss, lowest))
        return is_best

    def weights_to_leave(self, step: int) -> Weights:
        """What is to stand in place of the model's own tensors. The report is then about those."""
        evaluator = self.evaluator
        is_measured = self._measure_the_end(step)
        best = self._weights.best
        restored = self._weights.best_weights()
        if best and restored and self._restores(step, restored, is_measured):
            self._reporter.report.delivered_step = best.step
            self._describe(step, best.step, restored)
            return restored
        if is_measured:
            return evaluator.evaluated_weights
        with self.surviving(step):
            return evaluator.weights_to_evaluate()
        # If batch norm cannot be refitted, the average still is better than nothing.
        return evaluator.averaged()

    def _measure_the_end(self, step: int) -> bool:
        """Whether the report is now about the last weights."""
        evaluator = self.evaluator
        reporter = self._reporter
        if reporter.report.status == "diverged":
            return False
        with self.surviving(step):
            self._look_for_constraints()
            # Only at a stop are we sure that no update has followed the check.
            is_checked = reporter.report.stopped and reporter.report.step == step
            if is_checked and not reporter.has_failed and evaluator.evaluates_the_same():
                return True
            if evaluator.is_alone:
                reporter.withhold_estimates()
                return False
            evaluation = evaluator.evaluate(step, lambda rule: rule.finish(step), is_last=True)
            reporter.note_weights(evaluator.rule, evaluation)
            self._is_best(evaluation)
            return True
        return False

    def _restores(self, step: int, best: Weights, is_measured: bool) -> bool:
        if self._reporter.report.status == "diverged" or not are_finite(self._weights.model):
            return True
        if not is_measured and self._seems_wrecked(step, best):
            return True
        return self._is_past_the_best and self._weights.would_keep_structure(best)

    def _seems_wrecked(self, step: int, best: Weights) -> bool:
        """By one batch, where no more can be measured. Its loss is noisy, so it must double."""
        with self.surviving(step):
            now, lowest = map(self.evaluator.loss_of_a_batch, (self.evaluator.averaged(), best))
            return not now <= lowest + abs(lowest)
        return False

    def _describe(self, step: int, best_step: int, best: Weights) -> None:
        evaluator = self.evaluator
        self._reporter.withhold_estimates()
        if not evaluator.is_alone:
            with self.surviving(step):
                evaluation = evaluator.evaluate(step, lambda rule: rule.measure(best_step), best)
                self._reporter.note_weights(evaluator.rule, evaluation)


def _is_wrecked(training_loss: float, lowest: float) -> bool:
    """A training loss that has risen needs no kernel to be believed."""
    return math.isnan(training_loss) or training_loss > lowest + WRECKED * abs(lowest)
