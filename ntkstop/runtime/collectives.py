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
    def wait(self, *_: Any) -> bool:
        return True

    is_completed = wait


def _tensors(values: Any) -> list[Tensor]:
    return [part for part in tree_flatten(values)[0] if isinstance(part, Tensor)]


def _fill(outputs: list[Tensor], inputs: list[Tensor], skipped_share: float) -> None:
    """With the inputs, over and over. A process that scatters begins at its own share of them."""
    for output in outputs:
        values = torch.cat([part.flatten() for part in inputs] or [output.new_zeros(0)])
        places = torch.arange(output.numel(), device=values.device) + int(
            skipped_share * len(values)
        )
        output.copy_(values[places % len(values)].view_as(output)) if len(
            values
        ) else output.zero_()


def _add_up(outputs: list[Tensor], size: int, arguments: tuple[Any, ...]) -> None:
    """Unless the arguments ask for something other than a sum."""
    operations = [getattr(argument, "reduceOp", argument) for argument in arguments]
    named = [o for o in operations if isinstance(o, dist.ReduceOp | dist.ReduceOp.RedOpType)]
    if all(operation == dist.ReduceOp.SUM for operation in named):
        for output in outputs:
            output.mul_(True if output.dtype == torch.bool else size)


@torch.no_grad()
def _of_a_group(name: str, group: Any, *args: Any, **kwargs: Any) -> _Done:
    arguments = (*args, *kwargs.values())
    outputs = _tensors(arguments[:1])
    if any(word in name for word in _WRITE_AN_OUTPUT):
        share = 0 if "gather" in name else group.rank() / group.size()
        _fill(outputs, _tensors(arguments[1]), share)
    elif "recv" in name:
        _fill(outputs, [], 0)
    if "reduce" in name:
        _add_up(outputs, group.size(), arguments)
    return _Done()


def _functional(name: str, real: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The operation itself, on tensors without data, tells the shapes of its results."""
    given = _tensors(args[0])
    blanks = [part.detach().to("meta") for part in given]
    shaped = real(blanks if isinstance(args[0], list) else blanks[0], *args[1:], **kwargs)
    results = []
    for own, blank in zip(given, _tensors(shaped), strict=True):
        places = torch.arange(blank.numel(), device=own.device) % max(1, own.numel())
        factor = group_size(args[-1]) if "sum" in args[1:] else 1
        result = own.flatten()[places].view(blank.shape) * factor
        results.append(own.copy_(result) if name.endswith("_") else result)
    return results if isinstance(args[0], list) else results[0]


def _is_collective(name: str) -> bool:
    return any(word in name for word in (*_WRITE_AN_OUTPUT, *_WORK_IN_PLACE))


def local_collectives() -> Iterator[AbstractContextManager[None]]:
    """On the class of all process groups, so that it does not matter how they are reached."""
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
