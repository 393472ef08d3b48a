"""Local stand-ins for the collectives in a user's step.

Processes replay different batches, and unequally many, so a real collective would wait for ever.
Each stand-in answers as if every process held what this one does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ntkstop.runtime.internals import OLDER_COLLECTIVES, replaced

_REAL = ContextVar("real collectives", default=False)


class _Done:
    def wait(self, *_: Any) -> bool:
        return True

    is_completed = wait


def _factor(group: Any, options: Any) -> int:
    operation = getattr(options, "reduceOp", options)
    return int(group.size()) if operation is None or operation == dist.ReduceOp.SUM else 1


def _reduce(group: Any, tensors: Any, options: Any = None) -> None:
    for tensor in [tensors] if isinstance(tensors, Tensor) else tensors:
        if tensor.dtype != torch.bool:
            tensor.mul_(_factor(group, options))


def _gather(group: Any, outputs: Any, inputs: Any, *_: Any) -> None:
    for parts, own in zip(outputs, inputs, strict=False):
        for part in parts:
            part.copy_(own) if part.shape == own.shape else part.zero_()


def _gather_into_one(group: Any, output: Tensor, own: Tensor, *_: Any) -> None:
    output.view(group.size(), -1).copy_(own.reshape(1, -1))


def _reduce_scatter(group: Any, outputs: Any, inputs: Any, options: Any = None) -> None:
    for output, parts in zip(outputs, inputs, strict=True):
        output.copy_(parts[group.rank()] * _factor(group, options))


def _reduce_scatter_one(group: Any, output: Tensor, whole: Tensor, options: Any = None) -> None:
    _reduce_scatter(group, [output.view(-1)], [whole.reshape(group.size(), -1)], options)


def _exchange(group: Any, outputs: Any, inputs: Any, *_: Any) -> None:
    _gather(group, [outputs], [inputs[group.rank()]])


def _scatter(group: Any, outputs: Any, inputs: Any, *_: Any) -> None:
    """Only the source has inputs."""
    outputs[0].copy_(inputs[0][group.rank()]) if inputs else outputs[0].zero_()


def _nothing(*_: Any, **__: Any) -> None:
    return None


_STAND_INS: dict[str, Callable[..., None]] = {
    **dict.fromkeys(("allreduce", "allreduce_coalesced", "reduce"), _reduce),
    **dict.fromkeys(("allgather", "gather"), _gather),
    **dict.fromkeys(("barrier", "monitored_barrier", "broadcast"), _nothing),
    "all_gather_single": _gather_into_one,
    "reduce_scatter": _reduce_scatter,
    "reduce_scatter_single": _reduce_scatter_one,
    "alltoall": _exchange,
    "scatter": _scatter,
}


def _local(real: Callable[..., Any], stand_in: Callable[..., None]) -> Callable[..., Any]:
    def collective(*arguments: Any, **options: Any) -> Any:
        if _REAL.get():
            return real(*arguments, **options)
        with torch.no_grad():
            stand_in(*arguments, *options.values())
        return _Done()

    return collective


@contextmanager
def local_collectives() -> Iterator[None]:
    """On the class of all process groups, so that it does not matter how they are reached."""
    with ExitStack() as stack:
        if dist.is_available() and dist.is_initialized():
            older = {old: _STAND_INS[new] for new, old in OLDER_COLLECTIVES.items()}
            places = [(dist.ProcessGroup, *pair) for pair in (_STAND_INS | older).items()]
            for owner, name, stand_in in [*places, (dist, "broadcast_object_list", _nothing)]:
                if hasattr(owner, name):
                    local = _local(getattr(owner, name), stand_in)
                    stack.enter_context(replaced(owner, name, local))
        yield


@contextmanager
def real_collectives() -> Iterator[None]:
    """For our own exchanges, which every process makes alike."""
    token = _REAL.set(True)
    try:
        yield
    finally:
        _REAL.reset(token)
