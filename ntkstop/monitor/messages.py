"""What every front end says of a run. Plain ASCII, so that no console can fail on it."""

from __future__ import annotations

import math
from typing import Any

from ntkstop.monitor.report import Check, Report
from ntkstop.reporting.doubts import NO_ESTIMATE, SPOIL_ESTIMATE, Doubt

LOGGED = ("ratio", "noise_variance", "effective_dimension", "training_mse", "estimated_mse")


def metrics_of(values: dict[str, Any]) -> dict[str, float]:
    """Those fields of a check that are logged, under their keys."""
    return {f"ntk/{name}": values[name] for name in LOGGED if values.get(name) is not None}


def reason(status: str, check: Check) -> str:
    errors = f"training MSE {check.training_mse:.3g}, noise variance {check.noise_variance:.3g}"
    if status == "running" and check.ratio <= 1:
        return f"the ratio is {check.ratio:.3g}, but it is too early to stop ({errors})"
    if status == "criterion" and check.ratio > 1:
        return f"the judged part of the loss has stopped falling ({errors})"
    return {
        "criterion": f"the residual looks like noise (ratio {check.ratio:.3f}, {errors})",
        "running": f"the ratio is {check.ratio:.3g} and must fall to 1 ({errors})",
        "cap": f"the paper's cap of n steps was reached, with the ratio at {check.ratio:.3g}",
        "diverged": f"training diverged (MSE {check.training_mse:.3g}); lower the learning rate",
    }[status]


def note_limit(report: Report, limit: str) -> None:
    """Put into the reason of an unfinished run what ended it."""
    if not report.stopped:
        ended = " ended training first; "
        report.reason = limit + ended + report.reason.rpartition(ended)[2]


def closing_line(report: Report, checkpoint: str | None = None) -> str:
    verdict = "stopped at" if report.stopped else "not stopped by"
    line = f"ntkstop: {verdict} step {report.step}: {report.reason}."
    if report.epoch is not None:
        line += f" That is in epoch {report.epoch}."
    doubts = {doubt for doubt in Doubt if doubt.value in report.doubts}
    causes = [cause for doubt, cause in NO_ESTIMATE.items() if doubt in doubts]
    if causes and report.estimated_mse == math.inf:
        line += f" No estimate of the test {report.error_name}: {causes[0]}."
    elif report.estimated_mse is not None and report.status != "diverged":
        line += f" Estimated test {report.error_name} {report.estimated_mse:.3g}"
        line += " (the squared error of y - mean)" * ("MSE" not in report.error_name)
        line += ", but a doubt makes that unreliable." if doubts & SPOIL_ESTIMATE else "."
    if Doubt.JITTER in doubts and not report.stopped:
        line += " Jitter in the weights kept the rule from stopping: use average=True."
    if checkpoint is not None:
        line += f" Weights: {checkpoint}"
    if report.doubts:
        line += f" ({len(report.doubts)} doubt{'s' * (len(report.doubts) > 1)}: see report.doubts)"
    return line
