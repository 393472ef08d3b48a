"""Keeping a report's doubts up to date, and warning of those that the user can still act on."""

from __future__ import annotations

import math
import warnings

from ntkstop.monitor.report import Report
from ntkstop.monitor.rules.base import Measured, RuleRun
from ntkstop.monitor.weights.shadows import ShadowSearch
from ntkstop.observations.observations import Observations
from ntkstop.reporting.doubts import WARNED, Doubt


class Doubting:
    """`warns` is False on all processes but the first."""

    def __init__(self) -> None:
        self.warns = False
        self._has_told_of_slow_path = False
        self._shadows: ShadowSearch | None = None
        # Those that the next measurement may no longer have.
        self._passing = {Doubt.MEASURING_FAILED, Doubt.STILL_LEARNING, *Measured.DOUBTS}

    def warn(self, text: str) -> None:
        if self.warns:
            warnings.warn(f"ntkstop: {text}", stacklevel=4)

    def add(self, report: Report, *doubts: Doubt) -> None:
        for doubt in doubts:
            if doubt.value not in report.doubts:
                report.doubts.append(doubt.value)
                if doubt in WARNED:
                    self.warn(doubt.value)

    def update(self, report: Report, rule: RuleRun, last: Measured | None, is_final: bool) -> None:
        observations = rule.observations
        present = [*observations.doubts, *rule.doubts, *(last.doubts if last else ())]
        has_figures = last is not None and last.estimates.mse != math.inf
        if has_figures and report.estimated_loss is None:
            present.append(Doubt.NO_LOSS_ESTIMATE)
        passed = {doubt.value for doubt in {*self._passing, Doubt.NO_LOSS_ESTIMATE} - {*present}}
        report.doubts = [text for text in report.doubts if text not in passed]
        self._passing.update(observations.doubts)
        self.add(report, *present)
        if isinstance(observations, Observations):
            # The search walks through all attributes, so it is made ever more rarely.
            is_due = is_final or len(report.history).bit_count() == 1
            if self._finds_other_weights(rule, observations, is_due):
                self.add(report, Doubt.OTHER_WEIGHTS)
            self._tell_of_slow_path(observations)

    def release(self) -> None:
        self._shadows = None

    def _finds_other_weights(self, rule: RuleRun, observations: Observations, is_due: bool) -> bool:
        used = [observations.parameters[number] for number in observations.tracer.used]
        if not used:
            return False
        if self._shadows is None or not self._shadows.knows(used):
            owners = [*rule.training.model.modules(), *rule.training.owners]
            self._shadows = ShadowSearch(used, owners)
        return is_due and self._shadows.finds_one()

    def _tell_of_slow_path(self, observations: Observations) -> None:
        if observations.tracer.slow and not self._has_told_of_slow_path:
            self._has_told_of_slow_path = True
            if text := observations.tracer.slow_path_warning(observations.model):
                self.warn(text)
