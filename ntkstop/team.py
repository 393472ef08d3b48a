"""The processes that train one model. They share the work, and fail together."""

from __future__ import annotations

import builtins
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


@dataclass(frozen=True)
class Team:
    """`broadcast(value, source)` gives every process the value of the process `source`."""

    rank: int = 0
    size: int = 1
    broadcast: Callable[[Any, int], Any] | None = None

    def share(self, items: list[Any]) -> list[Any]:
        """This process's part. The parts, in the order of the ranks, are `items` again."""
        start, end = (len(items) * rank // self.size for rank in (self.rank, self.rank + 1))
        return items[start:end]

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Everyone's result, which must be on the host. If one fails, all raise its error."""
        if self.size == 1 or self.broadcast is None:
            return [work()]
        result, own_error, failure = None, None, None
        try:
            result = work()
        except Exception as error:
            own_error, failure = error, (_builtin_kind(error), str(error))
        outcomes = [self.broadcast((result, failure), rank) for rank in range(self.size)]
        for rank, (_, failure) in enumerate(outcomes):
            if failure is not None:
                raise own_error if own_error and rank == self.rank else failure[0](failure[1])
        return [found for found, _ in outcomes]

    def agreed(self, work: Callable[[], Result]) -> Result:
        """Rank 0's result: rounding may differ between devices, and decisions must not."""
        return self.gather(work)[0]

    def stacked(self, work: Callable[[], Tensor], device: torch.device) -> Tensor:
        """Everyone's rows, one below the other."""
        if self.size == 1:
            return work()
        return torch.cat(self.gather(lambda: work().cpu())).to(device)


def _builtin_kind(error: Exception) -> type[Exception]:
    """The nearest class that every process can make again from a message."""
    kinds = [kind for kind in type(error).__mro__ if issubclass(kind, Exception)]
    return next(k for k in kinds if k in vars(builtins).values() or "ntkstop" in k.__module__)
