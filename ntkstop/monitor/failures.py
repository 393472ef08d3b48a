"""What becomes of an error while measuring: a refusal before the first update, a warning later."""

from __future__ import annotations

import dis
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ntkstop.monitor.report import Report
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.memory import is_out_of_memory

REMEDY = "Pass the rows as data=(x, y), and forward=lambda model, x: prediction."


def _is_ours(error: BaseException) -> bool:
    """Whether a `raise` of ours made it. Such an error names its own cause and remedy."""
    place = error.__traceback__
    while place is not None and place.tb_next is not None:
        place = place.tb_next
    if place is None or not place.tb_frame.f_globals.get("__name__", "").startswith("ntkstop."):
        return False
    return dis.opname[place.tb_frame.f_code.co_code[place.tb_lasti]] == "RAISE_VARARGS"


def _cause(error: Exception) -> str:
    return str(error) if _is_ours(error) else f"{type(error).__name__}: {error}"


@contextmanager
def refusing(remedy: str = REMEDY) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _is_ours(error) and not isinstance(error, RuntimeError):
            raise
        if is_out_of_memory(error):
            raise MemoryError(
                f"ntkstop ran out of memory while measuring this model ({_cause(error)}). "
                "Lower max_rows, or pass fewer rows as data=(x, y)."
            ) from error
        raise ValueError(
            f"ntkstop cannot measure this model ({_cause(error)}). {remedy}"
        ) from error


def warn_of(error: Exception, step: int) -> None:
    warnings.warn(
        f"ntkstop: measuring failed at step {step} ({_cause(error)}). Training goes on, and may "
        "not be stopped.",
        stacklevel=2,
    )


def note_failure(report: Report) -> None:
    if Doubt.MEASURING_FAILED.value not in report.doubts:
        report.doubts.append(Doubt.MEASURING_FAILED.value)
    report.estimated_mse = math.inf
