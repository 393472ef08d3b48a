"""The decision over a training run. Every front end drives one `RunMonitor`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ntkstop.kernels.predictor import require_measurable, trainable
from ntkstop.monitor.adaptive import AdaptiveRun, Progress
from ntkstop.monitor.average import RunningAverage
from ntkstop.monitor.doubt_log import DoubtLog
from ntkstop.monitor.failures import note_failure, warn_of
from ntkstop.monitor.messages import reason
from ntkstop.monitor.observer import Observer
from ntkstop.monitor.options import Options
from ntkstop.monitor.paper import PaperRun
from ntkstop.monitor.report import Check, Report, thinned
from ntkstop.monitor.rule_run import RuleRun, Training
from ntkstop.monitor.state import Resumption, report_in, resumption_in, state_of
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Source
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.modes import trained_batch_norms
from ntkstop.residuals.observations import Observations, Weights
from ntkstop.spectral.adaptive import has_settled
from ntkstop.spectral.stopping import plain

# A check is one forward pass over the rows. It comes once for each training pass over them, and
# late in a run once for each such share of the steps so far.
LATE_SPACING = 1 / 16
# While the ratio is far above one, the run may grow by this root of it, and at most double.
RATIO_ROOT = 3
DIVERGED = 1e6
MAX_HISTORY = 20_000

Result = TypeVar("Result")


class RunMonitor:
    """Begins at `step`, or where the stored `state` left off. Every process makes every call.

    Attributes:
        latest: The last check, or else the criterion before the first step.
    """

    latest: Check
    _rule: RuleRun

    def __init__(
        self,
        training: Training,
        source: Source,
        options: Options,
        step: int = 0,
        state: dict[str, Any] | None = None,
    ) -> None:
        require_measurable(training.model)
        self._observer, self._options = Observer(training, source, options), options
        self._average = RunningAverage(training.model) if options.average else None
        self.report, self._step = Report(step=step), step
        self.next_check = self._after(step)
        self._anchor: list[Tensor] = []
        self._doubts = DoubtLog()
        if state:
            self.load_state_dict(state)
        else:
            # At the model's own weights, the first kernel can share the survey's pass.
            other_weights = self._other_weights() or self._unused_batch_norms()
            self._observer.run(self._begin, with_gradients=not (options.is_paper or other_weights))
            self.report.noise_variance = plain(self._rule.noise_variance)
            spread = float(np.var(self._observations.entries.targets))
            self._diverged_mse = DIVERGED * max(self.latest.training_mse, spread)
        if not self.report.stopped:
            self._doubts.update(self.report, self._rule)

    def advance(
        self, step: int, may_stop: Callable[[], bool] = lambda: True, is_due: bool = False
    ) -> bool:
        """Note that `step` optimizer steps are done, and check if it is time. True: stop."""
        if self._average is not None and step > self._step:
            self._average.update()
        self._step = step
        if not self.report.stopped:
            self.report.step = step
            if step >= self.next_check or (is_due and not self._has_failed):
                self._rule.require_supported()
                allowed, self.next_check = may_stop(), self._after(step)
                with self._surviving():
                    check, status = self._measured(lambda: self._rule.judge(step, allowed))
                    self._record(check, "criterion" if allowed and self._settles(check) else status)
                    self.next_check = self._after(step, check.ratio)
        return self.report.stopped

    def finish(self) -> None:
        """Bring the estimate up to the last step, and leave an average of our own in the model."""
        report = self.report
        checked = report.history and report.history[-1].step == self._step and report.stopped
        if not checked and report.status != "diverged":
            with self._surviving():
                self._note(self._measured(lambda: self._rule.finish(self._step)), is_last=True)
        if self._average is not None:
            self.deliver()

    def go_alone(self) -> None:
        self._observer.go_alone()

    @property
    def _training(self) -> Training:
        return self._observer.training

    @property
    def _observations(self) -> Observations:
        return self._observer.observations

    @property
    def fingerprint(self) -> list[float]:
        return self._observations.entries.fingerprint()

    def has_rows(self, fingerprint: list[float] | None) -> bool:
        return fingerprint is not None and self._observations.entries.equals(fingerprint)

    @property
    def _has_failed(self) -> bool:
        return Doubt.MEASURING_FAILED.value in self.report.doubts

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """No error of ours may cost the user the training so far."""
        try:
            yield
        except Exception as error:
            if not self._has_failed and self._training.processes.rank == 0:
                warn_of(error, self._step)
            note_failure(self.report)
            self._observer.is_stale, self.next_check = True, max(self.next_check, 2 * self._step)

    def _other_weights(self) -> Weights:
        return self._training.other_weights() if self._average is None else self._average.values

    def delivered_weights(self) -> Weights:
        """What is judged, and delivered, in place of the model's own tensors."""
        weights = self._other_weights()
        norms = trained_batch_norms(self._training.model) if weights else []
        layers = [layer for layer in norms if layer.running_mean not in weights]
        return weights | self._observations.norm_statistics(layers, weights)

    def deliver(self) -> None:
        if self.report.status == "diverged":
            return
        # If batch norm cannot be refitted, the average still is better than nothing.
        weights = self._other_weights()
        with self._surviving():
            weights = self._observer.run(self.delivered_weights)
        with torch.no_grad():
            for tensor, values in weights.items():
                tensor.copy_(values)

    def change_rows(self, source: Source, training: Training | None = None) -> None:
        """From the next check on, judge these rows."""
        self._observer.change_rows(source, training or self._training)

    def state_dict(self) -> dict[str, Any]:
        resumption = None
        if not self.report.stopped:
            average = self._average.state() if self._average else None
            kept = self._anchor, average, self._rule.progress, self._options.groups is not None
            resumption = Resumption(self.next_check, self._diverged_mse, self.fingerprint, *kept)
        return state_of(self._options.rule, self.report, resumption)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        report = report_in(state)
        if not report.stopped and state["rule"] != self._options.rule:
            raise ValueError(
                f"The stored run used rule={state['rule']!r}. Resume it with that rule."
            )
        self.report, self._step = report, max(self._step, report.step)
        if not report.stopped:
            stored = resumption_in(state)
            if stored.has_groups != (self._options.groups is not None):
                had = "groups, which are not stored" if stored.has_groups else "no groups"
                raise ValueError(f"The stored run had {had}. Resume it with the same groups=.")
            self.next_check, self._diverged_mse = stored.next_check, stored.diverged_mse
            if self._average is not None and stored.average:
                self._average.restore(stored.average)
            self._observer.run(lambda: self._resume(stored))
            if report.history and report.estimated_mse:
                self.latest = report.history[-1]

    def _resume(self, stored: Resumption) -> None:
        """The kernel is not stored: it is built again from the weights that gave it.

        With mini-batches a resumed run differs anyway, and the present weights serve.
        """
        tensors, progress, anchor = self._changing(), stored.progress, None
        if stored.fingerprint and not self.has_rows(stored.fingerprint):
            progress = progress and progress.after_a_change(self._step, same_rows=False)
        elif [a.shape for a in stored.anchor] == [t.shape for t in tensors]:
            anchor = dict(zip(tensors, stored.anchor, strict=True))
        else:
            progress = progress and replace(progress, built_at=self._step)
        self._begin(progress, anchor)

    def _after(self, step: int, ratio: float = 1) -> int:
        if self._options.check_every is not None or self._training.full_batch:
            return step + (self._options.check_every or 1)
        one_pass = math.ceil(
            self._observer.source.training_batches / self._training.batches_per_step
        )
        # A run that may stop by settling can do so at any ratio.
        is_far = ratio > 1 and not self._may_settle
        growth = min(2.0, ratio ** (1 / RATIO_ROOT)) - 1 if is_far else 0
        wait = max(1, one_pass, int(step * max(LATE_SPACING, growth)))
        return step + self._training.processes.agreed(lambda: wait)

    def _changing(self) -> list[Tensor]:
        return [*trainable(self._training.model), *self._training.model.buffers()]

    def _keep_anchor(self) -> None:
        if self._training.full_batch:
            self._anchor = [tensor.detach().to("cpu", copy=True) for tensor in self._changing()]

    def _unused_batch_norms(self) -> list[Any]:
        """Statistics that have seen no batch would show a network that training never runs."""
        return [n for n in trained_batch_norms(self._training.model) if not n.num_batches_tracked]

    def _begin(self, progress: Progress | None = None, anchor: Weights | None = None) -> None:
        observations, options, training = self._observations, self._options, self._training
        weights = anchor or self.delivered_weights()
        if not (weights or options.is_paper):
            weights = observations.norm_statistics(self._unused_batch_norms())
        rule: RuleRun = (PaperRun if options.is_paper else AdaptiveRun)(
            observations, training, options
        )
        with observations.measuring(weights):
            rule.begin(self._step, progress)
            self._rule, self.latest = rule, rule.check(self._step)
            self._keep_anchor()
        self._doubts.watch_weights(rule)

    def _follow_changes(self) -> None:
        """In the rows, in the loss, or in what is trainable."""
        new, old, progress = self._observations, self._rule.observations, self._rule.progress
        if new is old:
            return
        if self._average is not None:
            self._average.include_trainable()
        passed = {doubt.value for doubt in old.doubts if doubt not in new.doubts}
        self.report.doubts = [text for text in self.report.doubts if text not in passed]
        same_rows = new.entries.equals(old.entries.fingerprint())
        if same_rows and _same(new.parameters, old.parameters):
            self._rule.observations = new
        else:
            self._begin(progress and progress.after_a_change(self._step, same_rows))

    def _measured(self, work: Callable[[], Result]) -> Result:
        def attempt() -> Result:
            self._follow_changes()
            with self._observations.measuring(self.delivered_weights()):
                before, result = self._rule.fit, work()
                if self._rule.fit is not before:
                    self._keep_anchor()
                return result

        self._observer.is_stale |= not _same(
            trainable(self._training.model), self._observations.parameters
        )
        try:
            return self._observer.run(attempt)
        except LossChangedError:
            self._observer.is_stale = True
            return self._observer.run(attempt)

    @property
    def _may_settle(self) -> bool:
        return Doubt.PART_OF_LOSS in self._observations.doubts and not self._options.is_paper

    def _settles(self, check: Check) -> bool:
        if not self._may_settle:
            return False
        checks = [*self.report.history, check]
        steps, errors = [c.step for c in checks], [c.training_mse for c in checks]
        return has_settled(steps, errors, check.noise_variance)

    def _note(self, check: Check, is_last: bool) -> None:
        report = self.report
        report.doubts = [text for text in report.doubts if text != Doubt.MEASURING_FAILED.value]
        report.estimated_mse = math.inf if report.status == "diverged" else check.estimated_mse
        report.left_out, report.error_name = self._rule.errors, self._observations.error_name
        self._doubts.update(report, self._rule, is_last)

    def _record(self, check: Check, status: str) -> None:
        report, self.latest = self.report, check
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        report.status = status if check.training_mse <= self._diverged_mse else "diverged"
        report.noise_variance = plain(list(self._rule.noise_variance))
        report.effective_dimension = check.effective_dimension
        report.reason = reason(report.status, check)
        self._note(check, is_last=report.stopped)


def _same(some: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return list(map(id, some)) == list(map(id, others))
