"""Making Ctrl-C wait for a safe moment.

Python runs a signal's handler between any two instructions, also in the middle of a `finally`. An
exception from there would leave the model half put back.
"""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from types import FrameType
from typing import Any

# A signal that comes again after so many seconds is let through, in case the user's code hangs.
PATIENCE = 3.0
_SIGNALS = [int(number) for number in signal.valid_signals()]


@dataclass
class _Hold:
    """`waiting` has the time at which each signal came, and the call of its handler."""

    is_on: bool = False
    waiting: dict[int, tuple[float, Callable[[], Any]]] = field(default_factory=dict)


_HOLD = _Hold()


@dataclass(frozen=True)
class _Deferring:
    handler: Callable[[int, FrameType | None], Any]

    def __call__(self, number: int, frame: FrameType | None) -> None:
        now = time.monotonic()
        first_came, _ = _HOLD.waiting.pop(number, (now, None))
        if _HOLD.is_on and now - first_came < PATIENCE:
            _HOLD.waiting[number] = first_came, partial(self.handler, number, None)
        else:
            self.handler(number, frame)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def let_through() -> None:
    """Run the handlers of the signals that have come. Call it where an exception does no harm."""
    while _HOLD.waiting and _is_main_thread():
        _, (_, handle) = _HOLD.waiting.popitem()
        handle()


@contextmanager
def held() -> Iterator[None]:
    """Every signal that has a handler in Python waits for `let_through`, or for the end."""
    if _HOLD.is_on or not _is_main_thread():
        yield
        return
    deferring: dict[int, _Deferring] = {}
    try:
        for number in _SIGNALS:
            handler = signal.getsignal(number)
            if callable(handler):
                # One of ours is left over if the last hold was interrupted at its very end.
                deferring[number] = (
                    handler if isinstance(handler, _Deferring) else _Deferring(handler)
                )
                signal.signal(number, deferring[number])
        _HOLD.is_on = True
        yield
    finally:
        _HOLD.is_on = False
        for number, ours in deferring.items():
            previous = ours.handler
            if signal.getsignal(number) is ours:
                signal.signal(number, previous)
        let_through()
