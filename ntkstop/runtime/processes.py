"""The processes that train one model. They share the work, and fail together."""

from __future__ import annotations

import builtins
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ntkstop.runtime.patches import THIS_THREAD, assigned

Result = TypeVar("Result")
# Marks an error that every process has raised.
_SHARED = "ntkstop_shared"


@dataclass(frozen=True)
class Processes:
    """`broadcast(value, source)` gives every process the value of the process `source`."""

    rank: int = 0
    size: int = 1
    broadcast: Callable[[Any, int], Any] | None = None

    def shard(self, items: list[Any]) -> list[Any]:
        """This process's part. The parts, in the order of the ranks, are `items` again."""
        start = len(items) * self.rank // self.size
        end = len(items) * (self.rank + 1) // self.size
        return items[start:end]

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Everyone's result, which must be on the CPU. If one fails, all raise its error.

        `work` may itself gather. A process that fails between two exchanges then takes part in the
        next one with its error, so that none is left waiting.
        """
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except Exception as error:
            if not hasattr(error, _SHARED):
                self._exchange(None, (_builtin_kind(error), str(error)))
                setattr(error, _SHARED, True)
            raise
        return self._exchange(result, None)

    def _exchange(self, result: Any, failure: tuple[type[Exception], str] | None) -> list[Any]:
        """Raises the first failure, unless that is the caller's own."""
        assert self.broadcast is not None
        with assigned(THIS_THREAD, "is_measuring", False):  # our own exchanges are real
            outcomes = [self.broadcast((result, failure), rank) for rank in range(self.size)]
        failures = {rank: failure for rank, (_, failure) in enumerate(outcomes) if failure}
        if failures and min(failures) != self.rank:
            raise _shared(*failures[min(failures)])
        return [result for result, _ in outcomes]

    def together(self, work: Callable[[], Result]) -> Result:
        """This process's own result, if no process failed."""
        results: list[Result] = []
        self.gather(lambda: results.append(work()))
        return results[0]

    def agreed(self, work: Callable[[], Result]) -> Result:
        """Rank 0's result: rounding may differ between devices, and decisions must not."""
        return self.gather(work)[0]

    def stacked(self, work: Callable[[], Tensor], device: torch.device) -> Tensor:
        """Everyone's rows, one below the other."""
        if self.size == 1:
            return work()
        return torch.cat(self.gather(lambda: work().cpu())).to(device)


def _shared(kind: type[Exception], message: str) -> Exception:
    """Made here, since an error that its own frame holds keeps all that frame's tensors alive."""
    error = kind(message)
    setattr(error, _SHARED, True)
    return error


def _builtin_kind(error: Exception) -> type[Exception]:
    """The nearest class that every process can make again from a message."""
    for kind in type(error).__mro__:
        is_known = kind in vars(builtins).values() or "ntkstop" in kind.__module__
        # A UnicodeError needs more than a message.
        if is_known and issubclass(kind, Exception) and not issubclass(kind, UnicodeError):
            return kind
    return Exception
