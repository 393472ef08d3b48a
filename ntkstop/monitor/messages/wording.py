"""What every front end says of a run. Plain ASCII, for any console."""

from __future__ import annotations

import math

from ntkstop.monitor.report import Check, Report
from ntkstop.monitor.rules.decision import StopReason
from ntkstop.readers.reading import ErrorKind
from ntkstop.reporting.doubts import NO_ESTIMATE, Doubt

# What is logged, and its worst value, which stands in for a monitor before any check.
LOGGED = {
    "ratio": math.inf,
    "noise_variance": math.inf,
    "effective_dimension": math.inf,
    "training_mse": math.inf,
    "agreement": math.inf,
    "gradient_ratio": math.inf,
    "estimated_mse": math.inf,
    "estimated_loss": math.inf,
    "estimated_accuracy": 0.0,
}
NOT_FINITE = "training diverged (the weights are NaN or infinite); lower the learning rate"
NOT_AVERAGED = (
    "your code constrains the weights, as a clamp or pruning does, and an average would undo that. "
    "So the weights are evaluated and kept as they are."
)


def logs_of(check: Check | None, error_name: str) -> dict[str, float]:
    """Only what exists, and is what its name says."""
    names = list(LOGGED)
    if error_name == ErrorKind.SLOPE.value:
        names.remove("training_mse")
    if error_name == ErrorKind.LOSS.value:
        names = ["gradient_ratio"]
    values = {f"ntk/{name}": getattr(check, name, None) for name in names}
    return {key: value for key, value in values.items() if value is not None}


def on_validation_rows(remedy: str) -> str:
    return (
        "ntkstop: this run also has validation rows. The stop does not use them, so unless they "
        f"serve something else, {remedy}."
    )


def on_failure(step: int, cause: str) -> str:
    return f"measuring failed at step {step} ({cause}). Training goes on, and may not be stopped."


def status_of(why: StopReason | None) -> str:
    return {None: "running", StopReason.CAP: "cap", StopReason.DIVERGED: "diverged"}.get(
        why, "criterion"
    )


def reason(why: StopReason | None, check: Check, kind: ErrorKind) -> str:
    """Why the run stopped at this check, or else why it goes on."""
    training = f"training {kind.value} {check.training_mse:.3g}"
    errors = f"{training}, noise variance {check.noise_variance:.3g}"
    if why is StopReason.DIVERGED:
        return f"{why.value} (MSE {check.training_mse:.3g}); lower the learning rate"
    if why is StopReason.CAP:
        return f"{why.value}, with the ratio at {check.ratio:.3g}"
    if why is StopReason.NOISE:
        return f"{why.value} (ratio {check.ratio:.3f}, {errors})"
    if why is StopReason.HARM:
        return f"{why.value} (agreement {check.agreement:.3g}, {training})"
    if why in (StopReason.OVERFITTED, StopReason.FLAT):
        return f"{why.value} ({training})"
    if check.gradient_ratio is not None:
        cause = "the rows still agree on the gradient" if why is None else why.value
        return f"{cause} (gradient ratio {check.gradient_ratio:.3g}, {training})"
    if check.ratio <= 1:
        agreement = "" if check.agreement is None else f"agreement {check.agreement:.3g}, "
        return f"the ratio is {check.ratio:.3g}, but training may still help ({agreement}{errors})"
    return f"the ratio is {check.ratio:.3g} and must fall to 1 ({errors})"


def note_limit(report: Report, limit: str) -> None:
    """Put into the reason of an unfinished run what ended it."""
    if not report.stopped:
        ended = " ended training first; "
        report.reason = limit + ended + report.reason.rpartition(ended)[2]


def _figures(report: Report) -> str:
    """Such as "loss 0.41 +- 0.02, accuracy 85.0%, Brier score 0.22"."""
    assert report.estimated_mse is not None
    loss = report.estimated_loss
    spread = f" +- {report.standard_error:.2g}" if report.standard_error else ""
    mse = f"{report.error_name} {report.estimated_mse:.3g}"
    if loss is None:
        parts = [mse]
    elif math.isclose(loss, report.estimated_mse, rel_tol=1e-2):
        parts = [mse + spread]
    else:
        parts = [f"loss {loss:.3g}{spread}", mse]
    if report.estimated_accuracy is not None:
        parts.insert(-1, f"accuracy {report.estimated_accuracy:.1%}")
    return ", ".join(parts)


def _quality(report: Report, doubts: list[Doubt | str]) -> str | None:
    """How good the model is, or why we cannot tell."""
    if report.estimated_mse is not None and math.isfinite(report.estimated_mse):
        return f"Estimated test {_figures(report)}."
    causes = [cause for doubt, cause in NO_ESTIMATE.items() if doubt in doubts]
    return f"No estimate of the test loss: {causes[0]}." if causes else None


def closing_line(report: Report, doubts: list[Doubt | str], checkpoint: str | None = None) -> str:
    """Where it stopped and how good the model is; then why."""
    where = f"{'stopped at' if report.stopped else 'not stopped by'} step {report.step}"
    if report.epoch is not None:
        where += f", in epoch {report.epoch}"
    if report.delivered_step < report.step:
        where += f", and restored the better weights of step {report.delivered_step}"
    sentences = [f"ntkstop: {where}.", _quality(report, doubts), f"Why: {report.reason}."]
    if checkpoint is not None:
        sentences.append(f"Weights: {checkpoint}")
    if doubts:
        count = "1 doubt" if len(doubts) == 1 else f"{len(doubts)} doubts"
        sentences.append(f"({count}: see report.doubts)")
    return " ".join(filter(None, sentences))
