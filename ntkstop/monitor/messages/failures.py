"""Telling whose fault an error is, and giving it a cause and a remedy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.errors import InputError, NtkstopError, TooLargeError
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.validation import is_users_own


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, NtkstopError) else f"{type(error).__name__}: {error}"


@contextmanager
def refusing(replayer: Replayer | None) -> Iterator[None]:
    """A fault of the user's own model or data comes through as it is."""
    try:
        yield
    except Exception as error:
        users_error = error if is_users_own(error) else replayer and replayer.own_fault(error)
        if users_error:
            raise users_error from users_error.__cause__
        if isinstance(error, NtkstopError):
            raise
        if is_out_of_memory(error):
            raise TooLargeError(
                f"ntkstop ran out of memory while measuring this model ({cause_of(error)}). "
                "Lower max_rows, or pass fewer rows as data=(x, y)."
            ) from error
        raise InputError(
            f"ntkstop cannot measure this model ({cause_of(error)}). Pass the rows as data=(x, y), "
            "and forward=lambda model, x: prediction."
        ) from error
