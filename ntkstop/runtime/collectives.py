"""Local stand-ins for the collectives in a user's step.

Processes replay different batches, and unequally many, so a real collective would wait for ever.
Each stand-in answers as if every process held what this one does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ntkstop.runtime.internals import functional_collectives, group_size, tree_flatten
from ntkstop.runtime.patches import gated, nothing

# Collectives are told by these parts of their names, which differ between versions of torch.
_WRITE_AN_OUTPUT = ("gather", "scatter", "alltoall", "all_to_all")
_WORK_IN_PLACE = ("reduce", "broadcast", "barrier", "send", "recv")


class _Done:
    def wait(self, *_: object) -> bool:
        return True

    is_completed = wait


def _tensors(values: Any) -> list[Tensor]:
    return [part for part in tree_flatten(values)[0] if isinstance(part, Tensor)]


def _fill(outputs: list[Tensor], inputs: list[Tensor], skipped_fraction: float) -> None:
    """Repeat the inputs in each output. A process that scatters begins at its own share of them."""
    for output in outputs:
        if not sum(part.numel() for part in inputs):
            output.zero_()
            continue
        values = torch.cat([part.flatten() for part in inputs])
        start = int(skipped_fraction * len(values))
        places = torch.arange(start, start + output.numel(), device=values.device)
        output.copy_(values[places % len(values)].view_as(output))


def _add_up(outputs: list[Tensor], size: int, arguments: tuple[Any, ...]) -> None:
    """Multiply by the number of processes, if the arguments ask for a sum."""
    operations = [getattr(argument, "reduceOp", argument) for argument in arguments]
    named = [o for o in operations if isinstance(o, dist.ReduceOp | dist.ReduceOp.RedOpType)]
    if all(operation == dist.ReduceOp.SUM for operation in named):
        for output in outputs:
            if output.dtype != torch.bool:
                output.mul_(size)


@torch.no_grad()
def _of_a_group(name: str, group: Any, *args: Any, **kwargs: Any) -> _Done:
    arguments = (*args, *kwargs.values())
    outputs = _tensors(arguments[:1])
    if any(word in name for word in _WRITE_AN_OUTPUT):
        fraction = 0 if "gather" in name else group.rank() / group.size()
        _fill(outputs, _tensors(arguments[1]), fraction)
    elif "recv" in name:
        _fill(outputs, [], 0)
    if "reduce" in name:
        _add_up(outputs, group.size(), arguments)
    return _Done()


def _functional(name: str, real: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The operation itself, on tensors without data, tells the shapes of its results."""
    takes_a_list = isinstance(args[0], list)
    inputs = _tensors(args[0])
    blanks = [part.detach().to("meta") for part in inputs]
    shaped = real(blanks if takes_a_list else blanks[0], *args[1:], **kwargs)
    results = []
    for tensor, blank in zip(inputs, _tensors(shaped), strict=True):
        places = torch.arange(blank.numel(), device=tensor.device) % max(1, tensor.numel())
        result = tensor.flatten()[places].view(blank.shape)
        if "sum" in args[1:]:
            result = result * group_size(args[-1])
        if name.endswith("_"):
            result = tensor.copy_(result)
        results.append(result)
    return results if takes_a_list else results[0]


def _is_collective(name: str) -> bool:
    return any(word in name for word in (*_WRITE_AN_OUTPUT, *_WORK_IN_PLACE))


def local_collectives() -> Iterator[AbstractContextManager[None]]:
    """The patches go on the class of all process groups, however those are reached."""
    if not (dist.is_available() and dist.is_initialized()):
        return
    for name in filter(_is_collective, dir(dist.ProcessGroup)):
        yield gated(dist.ProcessGroup, name, partial(_of_a_group, name))
    for owner, name, real in functional_collectives():
        if _is_collective(name):
            yield gated(owner, name, partial(_functional, name, real))
    # The bytes that these would unpickle never arrive.
    for name in ("broadcast_object_list", "scatter_object_list", "recv_object_list"):
        yield gated(dist, name, nothing)
