"""Running a user's code for measurement, and leaving no trace of it."""

from __future__ import annotations

import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import CheckpointFunction

from ntkstop.runtime.precision import FullPrecision

# How far to look for state: through this many attributes, and this many items of a container.
DEPTH = 6
BREADTH = 64
# A tensor attribute with more entries is data, and no counter.
STATE_ENTRIES = 2**16
_ATOMS = (int, float, str, bytes, type(None), type, FunctionType, MethodType, ModuleType)
# Not the user's own state: what these packages hold is left alone.
_FOREIGN = {"lightning", "pytorch_lightning", "lightning_fabric", "logging", "ntkstop", "pandas",
            "threading", "queue", "torch", "tqdm", "rich", "skorch"}  # fmt: skip
_DATA_HOLDERS = (nn.Module, torch.utils.data.Dataset, torch.utils.data.Sampler)


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """The roots, and the containers, tensors and plain objects that they hold."""
    waiting, seen = deque((root, 0) for root in roots), set()
    while waiting:
        value, depth = waiting.popleft()
        if id(value) in seen:
            continue
        seen.add(id(value))
        parts: Iterable[Any] = ()
        if isinstance(value, dict):
            parts = value.values() if len(value) <= 16 * BREADTH else ()
        elif isinstance(value, list | tuple | deque):
            parts = value if len(value) <= BREADTH else ()
        elif isinstance(getattr(value, "__dict__", None), dict) and not isinstance(value, Tensor):
            foreign = type(value).__module__.partition(".")[0] in _FOREIGN
            if depth == 0 or not foreign or isinstance(value, _DATA_HOLDERS):
                waiting.appendleft((vars(value), depth))
        if depth < DEPTH:
            waiting.extend((part, depth + 1) for part in parts if not isinstance(part, _ATOMS))
        yield value


def _keep_generator(value: Any, stack: ExitStack) -> None:
    if isinstance(value, torch.Generator | np.random.RandomState):
        stack.callback(value.set_state, value.get_state())  # type: ignore[arg-type]
    elif isinstance(value, np.random.Generator):
        stack.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        stack.callback(value.setstate, value.getstate())


@contextmanager
def own_randomness(seed: int, device: torch.device, owners: Iterable[Any] = ()) -> Iterator[None]:
    """Seed the global generators; afterwards restore them, and those that `owners` hold."""
    on_host = device.type in ("cpu", "meta")
    kind = "cpu" if on_host else device.type
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([] if on_host else [device], device_type=kind))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        for value in reachable(owners):
            _keep_generator(value, stack)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        if not on_host:
            seeded = torch.Generator(device).manual_seed(seed)
            torch.get_device_module(kind).set_rng_state(seeded.get_state(), device)
        yield


def random_state(device: torch.device) -> bytes:
    """Changes whenever a global generator is drawn from."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device.type).get_rng_state(device))
    return pickle.dumps(([s.tolist() for s in states], random.getstate(), np.random.get_state()))


def _refill(container: Any, contents: Any) -> None:
    if container or contents:
        container.clear()
        (container.update if isinstance(container, dict | set) else container.extend)(contents)


@contextmanager
def preserved(model: nn.Module, *owners: Any) -> Iterator[None]:
    """Afterwards all is as it was, bar the parameters' values: flags, buffers, lists, meters.

    The model itself runs, and no copy of it: a copy would cost memory, miss later changes, and be
    bypassed by closures and compiled methods that hold the original.
    """
    buffers, tensors = {id(buffer) for buffer in model.buffers()}, []
    containers: list[tuple[Any, Any]] = []
    flags = [(p, p.requires_grad, p.grad) for p in model.parameters()]
    # A scripted module keeps its flag outside its attributes.
    scripted = [(m, m.training) for m in model.modules() if isinstance(m, torch.jit.ScriptModule)]
    with ExitStack() as stack:
        for value in reachable([*model.modules(), *owners]):
            if isinstance(value, dict):
                if type(value).__module__ in ("builtins", "collections"):
                    containers.append((value, dict(value)))
            elif type(value) in (list, set, deque):
                containers.append((value, list(value)))
            elif isinstance(value, Tensor):
                is_state = id(value) in buffers or value.numel() <= STATE_ENTRIES
                plain = not (isinstance(value, nn.Parameter) or nn.parameter.is_lazy(value))
                if plain and is_state and _is_writable(value):
                    tensors.append((value, value.detach().clone()))
            else:
                _keep_generator(value, stack)
        for parameter, _, _ in flags:
            parameter.grad = None
        try:
            yield
        finally:
            for container, contents in containers:
                _refill(container, contents)
            for module, training in scripted:
                module.training = training
            for tensor, values in tensors:
                # Through .data, so that a graph the user still holds stays valid.
                tensor.data.copy_(values)
            for parameter, trainable, gradient in flags:
                parameter.requires_grad, parameter.grad = trainable, gradient


def _is_writable(tensor: Tensor) -> bool:
    dense = tensor.layout == torch.strided and 0 not in tensor.stride()
    return dense and not tensor.is_inference()


@contextmanager
def holding(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """Each tensor with other values, for a while."""
    present = {tensor: tensor.data for tensor in values}
    try:
        for tensor, other in values.items():
            tensor.data = other.detach().to(tensor)
        yield
    finally:
        for tensor, own in present.items():
            tensor.data = own


def _run_without_checkpoint(function: Callable[..., Any], _keep_rng: bool, *args: Any) -> Any:
    return function(*args)


@contextmanager
def measuring(model: nn.Module) -> Iterator[FullPrecision]:
    """Eager, differentiable, at full precision, with fixed random draws, and with no trace."""
    device = next(model.parameters()).device
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(own_randomness(0, device))
        stack.enter_context(preserved(model))
        if "torch._dynamo" in sys.modules:
            # Compiled code hides its operations, and a new shape would recompile it.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if "apply" not in vars(CheckpointFunction):
            # Reentrant checkpoints only support .backward(), which would write to .grad.
            CheckpointFunction.apply = _run_without_checkpoint  # type: ignore[method-assign,assignment]
            stack.callback(delattr, CheckpointFunction, "apply")
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            # Fused recurrence hides its linear maps, and cuDNN's has no backward in eval mode.
            for backend in (torch.backends.cudnn, torch.backends.mkldnn):
                stack.callback(setattr, backend, "enabled", backend.enabled)
                backend.enabled = False  # type: ignore[attr-defined]
        yield stack.enter_context(FullPrecision(device))
