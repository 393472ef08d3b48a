"""What the callback says. Plain ASCII, so that no console can fail on it after a long run."""

from __future__ import annotations

from typing import Any

from torch import nn

from ntkstop.monitor.report import Report
from ntkstop.reporting.doubts import NO_ESTIMATE, SPOIL_ESTIMATE, Doubt
from ntkstop.width.advice import WidthAdvice


def _limit(trainer: Any) -> str:
    if trainer.fast_dev_run:
        return "fast_dev_run"
    if trainer.should_stop:
        return "another callback or a time limit"
    if 0 <= trainer.max_steps <= trainer.global_step:
        return f"the Trainer's limit, max_steps={trainer.max_steps},"
    default = " (its default)" if trainer.max_epochs == 1000 else ""
    return f"the Trainer's limit, max_epochs={trainer.max_epochs}{default},"


def unfinished(report: Report, trainer: Any) -> str:
    return f"{_limit(trainer)} ended training first; {report.reason}"


def ending(report: Report, trainer: Any, step: int, checkpoint: str | None) -> str:
    if not report.stopped:
        line = f"ntkstop: not stopped by step {step}: {unfinished(report, trainer)}."
    else:
        line = f"ntkstop: stopped at step {report.step}: {report.reason}."
        if step > report.step:
            line += f" The Trainer's min_steps or min_epochs kept it going to step {step}."
    missing = [cause for doubt, cause in NO_ESTIMATE.items() if doubt.value in report.doubts]
    if missing:
        line += f" No estimate of the test MSE: {missing[0]}."
    elif report.estimated_mse is not None and report.status != "diverged":
        spoiled = any(doubt.value in report.doubts for doubt in SPOIL_ESTIMATE)
        line += f" Estimated test MSE {report.estimated_mse:.3g}"
        line += ", but a doubt makes that unreliable." if spoiled else "."
    if Doubt.JITTER.value in report.doubts and not report.stopped:
        line += " Jitter in the weights kept the rule from stopping: use average=True."
    if checkpoint is not None:
        line += f" Weights: {checkpoint}"
    if report.doubts:
        line += f" ({len(report.doubts)} doubt{'s' * (len(report.doubts) > 1)}: see report.doubts)"
    return line


def width_advice(advice: WidthAdvice, module: nn.Module, rows: int, own_model: bool) -> str:
    layers = [layer for layer in module.modules() if isinstance(layer, nn.Linear)]
    in_use = max((layer.out_features for layer in layers[:-1]), default=None)
    kind = "your kind of model" if own_model else "a two-layer network"
    unmet = "" if advice.met else " (no width met the rule's conditions)"
    beside = f"the width in use is {in_use}" if in_use else "this model has no hidden Linear layer"
    return f"ntkstop: recommended width {advice.width}{unmet} for {kind} on {rows} rows; {beside}."
