"""Keeping a run's report and doubts up to date, and warning of what the user can still act on."""

from __future__ import annotations

import math
import warnings

from ntkstop.monitor.messages import wording
from ntkstop.monitor.report import Check, PerRow, Report, thinned
from ntkstop.monitor.rules.base import Evaluation, RuleRun
from ntkstop.monitor.rules.decision import StopReason
from ntkstop.monitor.rules.estimates import Estimates
from ntkstop.monitor.weights.user_ema import UserEmaDetector
from ntkstop.observations.observations import Observations
from ntkstop.reporting.doubts import WARNED, Doubt
from ntkstop.spectral.stopping import plain

MAX_HISTORY = 20_000


class Reporter:
    """It begins with a stored report, and the names of its doubts.

    Attributes:
        doubts: One of an earlier release that we no longer have stays as its sentence.
        latest: The last figures, or else the criterion before the first step.
        diverged_mse: The training MSE past which the run has diverged.
        has_failed: Whether the last attempt to measure did.
        warns: False on all processes but the first.
    """

    def __init__(self, report: Report, names: list[str]) -> None:
        self.report = report
        self.doubts: list[Doubt | str] = [Doubt.__members__.get(name, name) for name in names]
        self.latest: Check | None = None
        self.diverged_mse = math.inf
        self.has_failed = False
        self.warns = False
        self._has_told_of_slow_path = False
        self._ema_detector: UserEmaDetector | None = None
        # Those that the next measurement may no longer have.
        self._passing = {Doubt.MEASURING_FAILED, Doubt.NO_SIGNAL, Doubt.OTHER_MODEL}

    @property
    def doubt_names(self) -> list[str]:
        return [doubt.name if isinstance(doubt, Doubt) else doubt for doubt in self.doubts]

    def warn(self, text: str) -> None:
        if self.warns:
            warnings.warn(f"ntkstop: {text}", stacklevel=4)

    def doubt(self, *doubts: Doubt) -> None:
        for doubt in doubts:
            if doubt not in self.doubts:
                self.doubts.append(doubt)
                if doubt in WARNED:
                    self.warn(doubt.value)
        self.report.doubts = [d.value if isinstance(d, Doubt) else d for d in self.doubts]

    def note_rule(self, rule: RuleRun, is_final: bool = False) -> None:
        observations = rule.observations
        self.report.error_name = observations.error_kind.value
        present = [*observations.doubts, *rule.doubts]
        self.doubts = [d for d in self.doubts if d in present or d not in self._passing]
        self._passing.update(observations.doubts)
        self.doubt(*present)
        if isinstance(observations, Observations):
            # The search walks through all attributes, so it is made ever more rarely.
            is_due = is_final or len(self.report.history).bit_count() == 1
            if self._finds_other_weights(rule, observations, is_due):
                self.doubt(Doubt.OTHER_WEIGHTS)
            self._tell_of_slow_path(observations)

    def note_check(self, rule: RuleRun, evaluation: Evaluation, why: StopReason | None) -> None:
        report = self.report
        check = evaluation.check
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        why = StopReason.DIVERGED if self._has_diverged(check) else why
        report.status = wording.status_of(why)
        report.reason = wording.reason(why, check, rule.observations.error_kind)
        report.noise_variance = plain(list(rule.noise_variance))
        report.effective_dimension = check.effective_dimension
        self.note_weights(rule, evaluation, is_final=report.stopped)

    def note_weights(self, rule: RuleRun, evaluation: Evaluation, is_final: bool = True) -> None:
        """The report is from now on about the weights that were measured."""
        self.latest = evaluation.check
        self.has_failed = False
        self._show(Estimates() if self._has_diverged(evaluation.check) else evaluation.estimates)
        self.note_rule(rule, is_final)
        if is_final and evaluation.finds_no_signal:
            self.doubt(Doubt.NO_SIGNAL)

    def _has_diverged(self, check: Check) -> bool:
        return not check.training_mse <= self.diverged_mse

    def note_weights_not_finite(self) -> None:
        if not self.report.stopped:
            self.report.status = wording.status_of(StopReason.DIVERGED)
            self.report.reason = wording.NOT_FINITE
        self._show(Estimates())

    def note_failure(self, step: int, cause: str) -> None:
        if not self.has_failed:
            self.warn(wording.on_failure(step, cause))
        self.has_failed = True
        self.withhold_estimates()
        self.doubt(Doubt.MEASURING_FAILED)

    def withhold_estimates(self) -> None:
        """The order of the rows' errors still holds."""
        errors = self.report.left_out
        self._show(Estimates(lambda: PerRow(errors)))

    def _show(self, estimates: Estimates) -> None:
        report = self.report
        report.estimated_mse = estimates.mse
        report.estimated_loss = estimates.loss
        report.estimated_accuracy = estimates.accuracy
        report.standard_error = estimates.standard_error
        report.take_rows_from(estimates.per_row)

    def release(self) -> None:
        """Let go of the model, and of its device."""
        self._ema_detector = None
        self.report.per_row()

    def _finds_other_weights(self, rule: RuleRun, observations: Observations, is_due: bool) -> bool:
        used = [observations.parameters[number] for number in observations.cache.tracer.used]
        if not used:
            return False
        if self._ema_detector is None or not self._ema_detector.knows(used):
            owners = [*rule.training.model.modules(), *rule.training.owners]
            self._ema_detector = UserEmaDetector(used, owners)
        return is_due and self._ema_detector.finds_one()

    def _tell_of_slow_path(self, observations: Observations) -> None:
        tracer = observations.cache.tracer
        if tracer.slow and not self._has_told_of_slow_path:
            self._has_told_of_slow_path = True
            if text := tracer.slow_path_warning(observations.model):
                self.warn(text)
