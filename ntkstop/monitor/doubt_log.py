"""Putting doubts into the report, and warning of those that the user can still act on."""

from __future__ import annotations

import warnings
from functools import partial

from ntkstop.monitor.report import Report
from ntkstop.monitor.rule_run import RuleRun
from ntkstop.monitor.shadow import ShadowSearch
from ntkstop.reporting.doubts import WARNED, Doubt


class DoubtLog:
    def __init__(self) -> None:
        self._shadows: ShadowSearch | None = None
        self._told_of_slow_path = False

    def watch_weights(self, rule: RuleRun) -> None:
        """Call it after a first kernel, which shows which parameters are behind the predictions."""
        observations = rule.observations
        if used := [observations.parameters[number] for number in observations.tracer.used]:
            self._shadows = ShadowSearch(used)

    def update(self, report: Report, rule: RuleRun, is_last: bool = False) -> None:
        observations, training = rule.observations, rule.training
        found, texts = [*observations.doubts, *rule.doubts], []
        # The search walks through all attributes, so it is made ever more rarely.
        if self._shadows and (is_last or len(report.history).bit_count() == 1):
            search = partial(self._shadows.finds_one, [*training.model.modules(), *training.owners])
            found += [Doubt.OTHER_WEIGHTS] * training.processes.agreed(search)
        for doubt in found:
            if doubt.value not in report.doubts:
                report.doubts.append(doubt.value)
                texts += [f"ntkstop: {doubt.value}"] * (doubt in WARNED)
        if not self._told_of_slow_path and observations.tracer.slow:
            self._told_of_slow_path = True
            texts += filter(None, [observations.tracer.slow_path_warning(training.model)])
        for text in texts if training.processes.rank == 0 else ():
            warnings.warn(text, stacklevel=2)
