"""Every private name of torch and Lightning that we use. A test pins each of them."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import checkpoint
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map

from ntkstop.runtime.aliases import AutogradNode, Batch, LightningModule, Sampler
from ntkstop.runtime.patches import THIS_THREAD, around, gated, replaced, shared

__all__ = ["tree_flatten", "tree_map"]

_APPLY: Any = torch.autograd.function.BackwardCFunction.apply


class BeforeWrites(TorchDispatchMode):
    """Calls `notify(tensor)` before any operation writes to a tensor."""

    supports_higher_order_operators = True

    def __init__(self, notify: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._notify = notify

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not hasattr(func, "_schema"):  # one of a higher order, such as flex attention
            return func(*args, **kwargs)
        # Batch norm updates its statistics without declaring it.
        undeclared = "batch_norm" in func.__name__
        if undeclared or func._schema.is_mutable:
            for position, argument in enumerate(func._schema.arguments):
                declared = argument.alias_info is not None and argument.alias_info.is_write
                if declared or (undeclared and argument.name.startswith("running")):
                    value = args[position] if position < len(args) else kwargs.get(argument.name)
                    for part in tree_flatten(value)[0]:
                        if isinstance(part, Tensor) and part.layout == torch.strided:
                            self._notify(part)
        return func(*args, **kwargs)


@contextmanager
def _emptied(tables: list[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for table in filter(None, tables):
            stack.callback(table.update, dict(table))
            table.clear()
        yield


def without_gradient_hooks(model: nn.Module) -> Iterator[AbstractContextManager[None]]:
    """No hook of a parameter or a module runs, and none can be registered meanwhile."""
    tables = [parameter._backward_hooks for parameter in model.parameters()]
    for module in model.modules():
        tables += [vars(module).get("_backward_hooks"), vars(module).get("_backward_pre_hooks")]
    yield _emptied(tables)
    everywhere: Any = nn.modules.module
    tables = [everywhere._global_backward_hooks, everywhere._global_backward_pre_hooks]
    yield shared("hooks of all modules", partial(_emptied, tables))
    yield gated(Tensor, "register_hook", _no_hook)


def _no_hook(tensor: Tensor, hook: Any) -> Any:
    return torch.utils.hooks.RemovableHandle(OrderedDict())


def saved(node: AutogradNode, name: str) -> Any:
    """What an autograd node kept of its operation's argument `name`."""
    value = getattr(node, f"_saved_{name}")
    return value.detach() if isinstance(value, Tensor) else value


def saved_axis(axis: int, count: int) -> int:
    """A saved axis among `count`. A node gives a negative one as if it were unsigned."""
    return (axis - 2**64 if axis >= 2**63 else axis) % count


def output_shape(node: AutogradNode, number: int) -> tuple[int, ...]:
    """The shape of the tensor that an autograd node's operation gave."""
    return tuple(node._input_metadata[number].shape)


def output_like(node: AutogradNode, number: int) -> dict[str, Any]:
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


def saving_within(
    saver: Any, context: Callable[[Any], AbstractContextManager[None]]
) -> AbstractContextManager[None]:
    """Meanwhile, a `ModelCheckpoint` writes each of its files within `context(saver)`."""
    return around(saver, "_save_checkpoint", partial(context, saver))


def before_transfer(module: LightningModule, batch: Batch) -> Batch:
    """`on_before_batch_transfer`, of the data module if it has one and else of the module."""
    return module._on_before_batch_transfer(batch, dataloader_idx=0)


def wrapped_sampler(wrapper: Sampler) -> Sampler:
    """The user's own sampler, inside Lightning's `DistributedSamplerWrapper`."""
    return wrapper.dataset._sampler


def without_checkpointing() -> Iterator[AbstractContextManager[None]]:
    """Both kinds of gradient checkpoint just call their function, and are counted.

    A recomputation would run outside the replay, with dropout on, and once for each tensor that we
    read from the graph. The reentrant kind supports only `.backward()`.
    """

    def reentrant(function: Callable[..., Any], _keep_rng: bool, *args: Any) -> Any:
        THIS_THREAD.checkpoints += 1
        return function(*args)

    def non_reentrant(*_: object, **__: object) -> Iterator[None]:
        THIS_THREAD.checkpoints += 1
        yield

    yield gated(checkpoint.CheckpointFunction, "apply", reentrant)
    yield gated(checkpoint, "_checkpoint_without_reentrant_generator", non_reentrant)


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) and value.layout == torch.strided else value


def with_repeatable_backward() -> Iterator[AbstractContextManager[None]]:
    """A custom function's backward pass gets copies of its slopes and of what it saved.

    Fused kernels write their results over those, unknown to autograd, and we go backward often.
    """
    node: AutogradNode = torch.autograd.function.BackwardCFunction
    base: Any = torch._C._FunctionBase

    def saved_tensors(context: Any) -> tuple[Any, ...]:
        tensors = base.saved_tensors.__get__(context)
        if not THIS_THREAD.is_measuring:
            return tuple(tensors)
        return tuple(t if isinstance(t, nn.Parameter) else _copied(t) for t in tensors)

    def apply(context: Any, *slopes: Any) -> Any:
        return _APPLY(context, *map(_copied, slopes))

    yield shared("saved tensors", partial(replaced, node, "saved_tensors", property(saved_tensors)))
    yield gated(node, "apply", apply)


@cache
def functional_collectives() -> list[tuple[Any, str, Any]]:
    """The namespace, name and operation of each, and of their helpers."""
    names = (name.partition(".")[0].split("::") for name in torch._C._dispatch_get_all_op_names())
    found = {(space, name) for space, name in names if space.startswith("_c10d_functional")}
    spaces = [(getattr(torch.ops, space), name) for space, name in found]
    return [(space, name, getattr(space, name)) for space, name in spaces]


def group_size(group: Any) -> int:
    """A functional collective is given its group by name."""
    resolve: Any = torch.distributed.distributed_c10d._resolve_process_group
    return int((resolve(group) if isinstance(group, str) else group).size())
