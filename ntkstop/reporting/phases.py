"""Where the time of a fit goes. This is the hook through which the benchmarks see it."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

TRAINING = "training"


class _Stopwatch:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.running = [TRAINING]
        self._clock = clock
        self._since = clock()

    def lap(self) -> None:
        now = self._clock()
        self.seconds[self.running[-1]] += now - self._since
        self._since = now


_STOPWATCH: ContextVar[_Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextmanager
def timing_phases(clock: Callable[[], float] = time.process_time) -> Iterator[dict[str, float]]:
    """Gives the seconds in each phase, without those inside it. All else counts as training."""
    stopwatch = _Stopwatch(clock)
    token = _STOPWATCH.set(stopwatch)
    try:
        yield stopwatch.seconds
    finally:
        stopwatch.lap()
        _STOPWATCH.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    stopwatch = _STOPWATCH.get()
    if stopwatch is None:
        yield
        return
    stopwatch.lap()
    stopwatch.running.append(name)
    try:
        yield
    finally:
        stopwatch.lap()
        stopwatch.running.pop()
