"""Every private name of torch and Lightning that we use. `tests/test_internals.py` pins them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map

__all__ = ["tree_flatten", "tree_map"]


def saved(node: Any, name: str) -> Any:
    """What an autograd node kept of its operation's argument `name`."""
    value = getattr(node, f"_saved_{name}")
    return value.detach() if isinstance(value, Tensor) else value


def saved_axis(axis: int, count: int) -> int:
    """A saved axis among `count`. A node gives a negative one as if it were unsigned."""
    return (axis - 2**64 if axis >= 2**63 else axis) % count


def output_shape(node: Any, number: int) -> tuple[int, ...]:
    """The shape of the tensor that an autograd node's operation gave."""
    return tuple(node._input_metadata[number].shape)


def output_like(node: Any, number: int) -> dict[str, Any]:
    """The type and the device of that tensor."""
    metadata = node._input_metadata[number]
    return {"dtype": metadata.dtype, "device": metadata.device}


def move_towards(averages: list[Tensor], values: list[Tensor], weight: float) -> None:
    """`lerp_` on each pair, in one launch."""
    torch._foreach_lerp_(averages, values, weight)


@contextmanager
def substituted(model: nn.Module, values: dict[Tensor, Tensor]) -> Iterator[None]:
    """Parameters replaced by other tensors. `functional_call` mishandles a twice-named module."""
    slots: list[tuple[Any, str, Any]] = [
        (module._parameters, name, parameter)
        for module in model.modules()
        for name, parameter in module._parameters.items()
        if parameter in values
    ]
    try:
        for owner, name, parameter in slots:
            owner[name] = values[parameter]
        yield
    finally:
        for owner, name, parameter in slots:
            owner[name] = parameter


def averaged_module(callback: Any) -> nn.Module | None:
    """The twin that `WeightAveraging` or `StochasticWeightAveraging` keeps."""
    twin: nn.Module | None = callback._average_model
    return twin


def before_transfer(module: Any, batch: Any) -> Any:
    """`on_before_batch_transfer`, of the data module if it has one and else of the module."""
    return module._on_before_batch_transfer(batch, dataloader_idx=0)


def wrapped_sampler(wrapper: Any) -> Any:
    """The user's own sampler, inside Lightning's `DistributedSamplerWrapper`."""
    return wrapper.dataset._sampler
