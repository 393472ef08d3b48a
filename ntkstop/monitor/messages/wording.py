"""What every front end says of a run, and of a failure. Plain ASCII, for any console."""

from __future__ import annotations

import dis
import math
from collections.abc import Iterator
from contextlib import contextmanager

from ntkstop.monitor.report import Check, Report
from ntkstop.monitor.rules.decision import Why
from ntkstop.readers.reading import ErrorKind
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import (
    BOUND_ESTIMATE,
    NO_ESTIMATE,
    SPOIL_ESTIMATE,
    Doubt,
)
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.validation import is_users_own

# What is logged, and its worst value, which stands in for a host that needs one before any check.
LOGGED = {
    "ratio": math.inf,
    "noise_variance": math.inf,
    "effective_dimension": math.inf,
    "training_mse": math.inf,
    "agreement": math.inf,
    "estimated_mse": math.inf,
    "estimated_loss": math.inf,
    "estimated_accuracy": 0.0,
}


def logs_of(check: Check | None) -> dict[str, float]:
    values = {f"ntk/{name}": getattr(check, name, None) for name in LOGGED}
    return {key: value for key, value in values.items() if value is not None}


def status_of(why: Why | None) -> str:
    return {None: "running", Why.CAP: "cap", Why.DIVERGED: "diverged"}.get(why, "criterion")


def reason(why: Why | None, check: Check, kind: ErrorKind) -> str:
    """Why the run stopped at this check, or else why it goes on."""
    training = f"training {kind.value} {check.training_mse:.3g}"
    errors = f"{training}, noise variance {check.noise_variance:.3g}"
    if why is Why.DIVERGED:
        return f"{why.value} (MSE {check.training_mse:.3g}); lower the learning rate"
    if why is Why.CAP:
        return f"{why.value}, with the ratio at {check.ratio:.3g}"
    if why is Why.NOISE:
        return f"{why.value} (ratio {check.ratio:.3f}, {errors})"
    if why is Why.HARM:
        return f"{why.value} (agreement {check.agreement:.3g}, {training})"
    if why is Why.OVERFITTED:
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


def _figures(report: Report, is_bound: bool) -> str:
    """Such as "loss 0.41 +- 0.02, accuracy 85.0%, Brier score 0.22"."""
    assert report.estimated_mse is not None
    at_most = "at most " if is_bound else ""
    at_least = "at least " if is_bound else ""
    loss = report.estimated_loss
    spread = "" if is_bound or not report.standard_error else f" +- {report.standard_error:.2g}"
    mse = f"{report.error_name} {at_most}{report.estimated_mse:.3g}"
    if loss is None:
        parts = [mse]
    elif math.isclose(loss, report.estimated_mse, rel_tol=1e-2):
        parts = [mse + spread]
    else:
        parts = [f"loss {at_most}{loss:.3g}{spread}", mse]
    if report.estimated_accuracy is not None:
        parts.insert(-1, f"accuracy {at_least}{report.estimated_accuracy:.1%}")
    return ", ".join(parts)


def _quality(report: Report) -> str | None:
    """How good the delivered model is, or why we cannot tell."""
    doubts = {doubt for doubt in Doubt if doubt.value in report.doubts}
    causes = [cause for doubt, cause in NO_ESTIMATE.items() if doubt in doubts]
    if causes and report.estimated_mse == math.inf:
        return f"No estimate of the test {report.error_name}: {causes[0]}."
    is_slope = report.error_name == ErrorKind.SLOPE.value
    if report.estimated_mse is None or is_slope or report.status == "diverged":
        return None
    has_fallen = Doubt.KEPT_FALLING in doubts
    # The noise estimate also falls in a classifier that grows too sure, or in a run that memorizes.
    has_learned = has_fallen and report.stopped and report.error_name == ErrorKind.DIFFERENCE.value
    is_bound = has_learned or bool(doubts & BOUND_ESTIMATE)
    if doubts & SPOIL_ESTIMATE or (has_fallen and not is_bound):
        return f"Estimated test {_figures(report, False)}, but a doubt makes that unreliable."
    return f"Estimated test {_figures(report, is_bound)}."


def closing_line(report: Report, checkpoint: str | None = None) -> str:
    """Where it stopped and how good the model is; then why."""
    where = f"{'stopped at' if report.stopped else 'not stopped by'} step {report.step}"
    if report.epoch is not None:
        where += f", in epoch {report.epoch}"
    if report.delivered_step < report.step:
        where += f", and went back to the better weights of step {report.delivered_step}"
    sentences = [f"ntkstop: {where}.", _quality(report), f"Why: {report.reason}."]
    if Doubt.JITTER.value in report.doubts and not report.stopped:
        sentences.append("Jitter in the weights kept the rule from stopping: use average=True.")
    if checkpoint is not None:
        sentences.append(f"Weights: {checkpoint}")
    if report.doubts:
        doubts = "1 doubt" if len(report.doubts) == 1 else f"{len(report.doubts)} doubts"
        sentences.append(f"({doubts}: see report.doubts)")
    return " ".join(filter(None, sentences))


def _is_ours(error: BaseException) -> bool:
    """Whether a `raise` of ours made it. Such an error names its own cause and remedy."""
    place = error.__traceback__
    while place is not None and place.tb_next is not None:
        place = place.tb_next
    if place is None or not place.tb_frame.f_globals.get("__name__", "").startswith("ntkstop."):
        return False
    return dis.opname[place.tb_frame.f_code.co_code[place.tb_lasti]] == "RAISE_VARARGS"


def cause_of(error: Exception) -> str:
    return str(error) if _is_ours(error) else f"{type(error).__name__}: {error}"


@contextmanager
def refusing(replayer: Replayer | None) -> Iterator[None]:
    """A fault of the user's own model or data comes through as it is."""
    try:
        yield
    except Exception as error:
        users_error = error if is_users_own(error) else replayer and replayer.own_fault(error)
        if users_error:
            raise users_error from users_error.__cause__
        if _is_ours(error) and not isinstance(error, RuntimeError):
            raise
        if is_out_of_memory(error):
            raise MemoryError(
                f"ntkstop ran out of memory while measuring this model ({cause_of(error)}). "
                "Lower max_rows, or pass fewer rows as data=(x, y)."
            ) from error
        raise ValueError(
            f"ntkstop cannot measure this model ({cause_of(error)}). Pass the rows as data=(x, y), "
            "and forward=lambda model, x: prediction."
        ) from error
