"""The decision over a training run. Every front end drives one `RunMonitor`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ntkstop.kernels.predictor import require_measurable, trainable
from ntkstop.monitor.adaptive import AdaptiveRun, Progress
from ntkstop.monitor.average import RunningAverage
from ntkstop.monitor.options import Options
from ntkstop.monitor.paper import PaperRun
from ntkstop.monitor.report import Check, Report, thinned
from ntkstop.monitor.rule_run import RuleRun, Training
from ntkstop.monitor.state import Resumption, report_in, resumption_in, state_of
from ntkstop.reporting.doubts import WARNED
from ntkstop.residuals.batches import Source
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.modes import trained_batch_norms
from ntkstop.residuals.observations import Observations, Weights
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.spectral.stopping import plain

# A check is one forward pass over the rows. It comes once for each training pass over them, and
# late in a run once for each such share of the steps so far.
LATE_SPACING = 1 / 16
DIVERGED = 1e6
MAX_HISTORY = 20_000

Result = TypeVar("Result")


class RunMonitor:
    """Begins at `step`, or where the stored `state` left off. Every process makes every call.

    Attributes:
        latest: The last check, or else the criterion before the first step.
    """

    latest: Check

    def __init__(
        self,
        training: Training,
        source: Source,
        options: Options,
        step: int = 0,
        state: dict[str, Any] | None = None,
    ) -> None:
        require_measurable(training.model)
        self._training, self._source, self._options = training, source, options
        self._average = RunningAverage(training.model) if options.average else None
        self.report, self._step, self._stale = Report(step=step), step, True
        self.next_check = self._after(step)
        self._anchor: list[Tensor] = []
        if state:
            self.load_state_dict(state)
        else:
            self._retried(self._begin)
            self.report.noise_variance = plain(self._rule.noise_variance)
            spread = float(np.var(self._observations.entries.targets))
            self._diverged_mse = DIVERGED * max(self.latest.training_mse, spread)
        if not self.report.stopped:
            self._add_doubts()

    def advance(self, step: int, may_stop: Callable[[], bool] = lambda: True) -> bool:
        """Note that `step` optimizer steps are done, and check if it is time. True: stop."""
        if self._average is not None and step > self._step:
            self._average.update()
        self._step = step
        if not self.report.stopped:
            self.report.step = step
            if step >= self.next_check:
                allowed, self.next_check = may_stop(), self._after(step)
                self._record(*self._measured(lambda: self._rule.judge(step, allowed)))
        return self.report.stopped

    def finish(self) -> None:
        """Bring the estimate up to the last step, and leave an average of our own in the model."""
        report = self.report
        checked = report.history and report.history[-1].step == self._step and report.stopped
        if not checked and report.status != "diverged":
            check, report.left_out = self._measured(lambda: self._rule.finish(self._step))
            report.estimated_mse = check.estimated_mse
            self._add_doubts()
        if self._average is not None:
            self.deliver()

    def delivered_weights(self) -> Weights:
        """What is judged, and delivered, in place of the model's own tensors."""
        weights = self._training.other_weights() if self._average is None else self._average.values
        norms = trained_batch_norms(self._training.model) if weights else []
        layers = [layer for layer in norms if layer.running_mean not in weights]
        return weights | self._observations.norm_statistics(layers, weights)

    def deliver(self) -> None:
        if self.report.status != "diverged":
            with torch.no_grad():
                for tensor, values in self._retried(self.delivered_weights).items():
                    tensor.copy_(values)

    def change_rows(self, source: Source) -> None:
        """From the next check on, judge these rows."""
        self._source, self._stale = source, True

    def state_dict(self) -> dict[str, Any]:
        resumption = None
        if not self.report.stopped:
            fingerprint = self._observations.entries.fingerprint()
            average = self._average.state() if self._average else None
            kept = self._anchor, average, self._rule.progress
            resumption = Resumption(self.next_check, self._diverged_mse, fingerprint, *kept)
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
            self.next_check, self._diverged_mse = stored.next_check, stored.diverged_mse
            if self._average is not None and stored.average:
                self._average.restore(stored.average)
            self._retried(lambda: self._resume(stored))
            if report.history and report.estimated_mse:
                self.latest = report.history[-1]

    def _resume(self, stored: Resumption) -> None:
        """The kernel is not stored: it is built again from the weights that gave it.

        With mini-batches a resumed run differs anyway, and the present weights serve.
        """
        tensors, progress, anchor = self._changing(), stored.progress, None
        if stored.fingerprint and not self._observations.entries.equals(stored.fingerprint):
            progress = progress and progress.after_a_change(self._step, same_rows=False)
        elif [a.shape for a in stored.anchor] == [t.shape for t in tensors]:
            anchor = dict(zip(tensors, stored.anchor, strict=True))
        else:
            progress = progress and replace(progress, built_at=self._step)
        self._begin(progress, anchor)

    def _after(self, step: int) -> int:
        if self._options.check_every is not None or self._training.full_batch:
            return step + (self._options.check_every or 1)
        one_pass = math.ceil(self._source.training_batches / self._training.batches_per_step)
        wait = max(1, one_pass, int(step * LATE_SPACING))
        return step + self._training.processes.agreed(lambda: wait)

    def _changing(self) -> list[Tensor]:
        return [*trainable(self._training.model), *self._training.model.buffers()]

    def _keep_anchor(self) -> None:
        if self._training.full_batch:
            self._anchor = [tensor.detach().to("cpu", copy=True) for tensor in self._changing()]

    def _begin(self, progress: Progress | None = None, anchor: Weights | None = None) -> None:
        observations, options, training = self._observations, self._options, self._training
        weights = anchor or self.delivered_weights()
        if not (weights or options.is_paper):
            # Statistics that have seen no batch would show a network that training never runs.
            norms = trained_batch_norms(training.model)
            weights = observations.norm_statistics([n for n in norms if not n.num_batches_tracked])
        rule: RuleRun = (PaperRun if options.is_paper else AdaptiveRun)(
            observations, training, options
        )
        with observations.measuring(weights):
            rule.begin(self._step, progress)
            self._rule, self.latest = rule, rule.check(self._step)
            self._keep_anchor()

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

        self._stale |= not _same(trainable(self._training.model), self._observations.parameters)
        try:
            return self._retried(attempt)
        except LossChangedError:
            self._stale = True
            return self._retried(attempt)

    def _retried(self, work: Callable[[], Result]) -> Result:
        """`work()` on a fresh survey, in batches that are halved for as long as memory runs out."""
        training = self._training

        def attempt() -> Result:
            if self._stale:
                self._observations = Observations(
                    self._source, training.choose_reader, self._options.seed, training.processes
                )
                self._stale = False
            return work()

        while True:
            try:
                return training.processes.together(attempt)
            except (MemoryError, RuntimeError) as error:
                can_shrink = is_out_of_memory(error) and self._source.can_shrink(training.processes)
                if not can_shrink:
                    raise
            self._source, self._stale = self._source.halved(), True

    def _add_doubts(self) -> None:
        for doubt in [*self._observations.doubts, *self._rule.doubts]:
            if doubt.value not in self.report.doubts:
                self.report.doubts.append(doubt.value)
                if doubt in WARNED and self._training.processes.rank == 0:
                    warnings.warn(f"ntkstop: {doubt.value}", stacklevel=2)

    def _record(self, check: Check, status: str) -> None:
        report, self.latest = self.report, check
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        report.status = status if check.training_mse <= self._diverged_mse else "diverged"
        report.noise_variance = plain(list(self._rule.noise_variance))
        report.effective_dimension = check.effective_dimension
        report.estimated_mse = math.inf if report.status == "diverged" else check.estimated_mse
        report.left_out = self._rule.errors
        self._add_doubts()
        report.reason = _reason(report.status, check)


def _same(some: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return list(map(id, some)) == list(map(id, others))


def _reason(status: str, check: Check) -> str:
    errors = f"training MSE {check.training_mse:.3g}, noise variance {check.noise_variance:.3g}"
    if status == "running" and check.ratio <= 1:
        return f"the ratio is {check.ratio:.3g}, but it is too early to stop ({errors})"
    return {
        "criterion": f"the residual looks like noise (ratio {check.ratio:.3f}, {errors})",
        "running": f"the ratio is {check.ratio:.3g} and must fall to 1 ({errors})",
        "cap": f"the paper's cap of n steps was reached, with the ratio at {check.ratio:.3g}",
        "diverged": f"training diverged (MSE {check.training_mse:.3g}); lower the learning rate",
    }[status]
