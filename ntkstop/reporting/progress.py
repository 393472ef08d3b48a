"""Progress on standard error, for work that lasts long enough to be taken for a hang."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

# In seconds: how long work may last unseen, and how far apart plain lines are.
DELAY = 1.0
LINE_INTERVAL = 5.0

Item = TypeVar("Item")
_SHOWN = ContextVar("progress is shown", default=False)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def tracked(items: Iterable[Item], label: str, unit: str = "batches") -> Iterator[Item]:
    """tqdm puts the bar below the trainer's. A log file or rich's display gets whole lines."""
    if not _SHOWN.get() or sys.stderr is None:
        # Not `yield from`, which would close a generator that is to be taken up again.
        for item in items:
            yield item
    elif "ipykernel" in sys.modules or (
        sys.stderr.isatty() and "rich" not in str(type(sys.stderr))
    ):
        yield from tqdm(items, f"ntkstop: {label}", leave=False, delay=DELAY, unit=f" {unit}")
    else:
        total = f" of {len(items)}" if isinstance(items, Sized) else ""
        due = time.monotonic() + DELAY
        for done, item in enumerate(items):
            if (now := time.monotonic()) >= due:
                print(f"ntkstop: {label}, {done}{total} {unit}", file=sys.stderr)
                due = now + LINE_INTERVAL
            yield item
