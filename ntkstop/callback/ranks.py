"""One process decides, and all agree."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def on_rank_zero(trainer: Any, work: Callable[[], Result]) -> Result:
    """The result of `work` on rank 0, on every rank. If it fails, all fail, and none waits."""
    if trainer.world_size == 1:
        return work()
    result: Any = None
    failure = None
    if trainer.is_global_zero:
        try:
            result = work()
        except Exception as error:
            trainer.strategy.broadcast((None, f"{type(error).__name__}: {error}"))
            raise
    result, failure = trainer.strategy.broadcast((result, None))
    if failure is not None:
        raise RuntimeError(f"NTKEarlyStopping failed on rank 0. {failure}")
    return result
