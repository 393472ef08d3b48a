"""What every front end says of a run, and of a failure. Plain ASCII, for any console."""

from __future__ import annotations

import dis
import math
from collections.abc import Iterator
from contextlib import contextmanager

from ntkstop.monitor.report import Check, Report
from ntkstop.reporting.doubts import NO_ESTIMATE, SPOIL_ESTIMATE, Doubt
from ntkstop.residuals.reading import MSE, SLOPE
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.validation import is_users_own

# What is logged, and its worst value, which stands in for a host that needs one before any check.
LOGGED = {
    **dict.fromkeys(("ratio", "noise_variance", "effective_dimension", "training_mse"), math.inf),
    **dict.fromkeys(("agreement", "estimated_mse", "estimated_loss"), math.inf),
    "estimated_accuracy": 0.0,
}


def logs_of(check: Check | None) -> dict[str, float]:
    values = {f"ntk/{name}": getattr(check, name, None) for name in LOGGED}
    return {key: value for key, value in values.items() if value is not None}


def reason(status: str, check: Check, error_name: str) -> str:
    errors = (
        f"training {error_name} {check.training_mse:.3g}, noise variance {check.noise_variance:.3g}"
    )
    if status == "running" and check.ratio <= 1:
        agreement = "" if check.agreement is None else f"agreement {check.agreement:.3g}, "
        return f"the ratio is {check.ratio:.3g}, but training may still help ({agreement}{errors})"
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


def _estimates(report: Report) -> str:
    mse, loss, accuracy = report.estimated_mse, report.estimated_loss, report.estimated_accuracy
    if mse is None or report.error_name == SLOPE:
        return ""
    is_mse = loss is not None and report.error_name == MSE and math.isclose(loss, mse, rel_tol=1e-2)
    parts = [] if loss is None or is_mse else [f"loss {loss:.3g}"]
    parts += [] if accuracy is None else [f"accuracy {accuracy:.1%}"]
    return ", ".join([*parts, f"{report.error_name} {mse:.3g}"])


def closing_line(report: Report, checkpoint: str | None = None) -> str:
    verdict = "stopped at" if report.stopped else "not stopped by"
    line = f"ntkstop: {verdict} step {report.step}: {report.reason}."
    if report.epoch is not None:
        line += f" That is in epoch {report.epoch}."
    doubts = {doubt for doubt in Doubt if doubt.value in report.doubts}
    causes = [cause for doubt, cause in NO_ESTIMATE.items() if doubt in doubts]
    if causes and report.estimated_mse == math.inf:
        line += f" No estimate of the test {report.error_name}: {causes[0]}."
    elif (estimates := _estimates(report)) and report.status != "diverged":
        line += f" Estimated test {estimates}"
        line += ", but a doubt makes that unreliable." if doubts & SPOIL_ESTIMATE else "."
    if Doubt.JITTER in doubts and not report.stopped:
        line += " Jitter in the weights kept the rule from stopping: use average=True."
    if checkpoint is not None:
        line += f" Weights: {checkpoint}"
    if report.doubts:
        line += f" ({len(report.doubts)} doubt{'s' * (len(report.doubts) > 1)}: see report.doubts)"
    return line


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
        if own := (error if is_users_own(error) else replayer and replayer.own_fault(error)):
            raise own from own.__cause__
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
