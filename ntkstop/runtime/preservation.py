"""Finding the state that a user's objects hold, and putting back what measuring changes of it.

Only the methods of built-in types are called: a subclass may forbid `len`, or count its reads.
"""

from __future__ import annotations

import copy
import operator
import queue
import random
import tempfile
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset, Sampler

from ntkstop.runtime.internals import BeforeWrites

# How far to look for state: through this many attributes, and this many items of a container.
DEPTH, BREADTH = 6, 64
# A tensor with more entries, if it is no parameter or buffer, is mostly data.
STATE_ENTRIES = 2**16
# So much is copied beforehand. The rest is copied when it is written, which slows each operation.
COPIED_BYTES = 32 * 2**20
_ATOMS = (int, float, str, bytes, type(None), type, FunctionType, MethodType, ModuleType)
_CONTAINERS = (OrderedDict, dict, list, tuple, set, deque)
# The hosts' own objects, and whatever else is not the user's state: these packages' are left alone.
_FOREIGN = {"lightning", "pytorch_lightning", "lightning_fabric", "transformers", "accelerate",
            "skorch", "torch", "ntkstop", "pandas", "logging", "tqdm", "rich"}  # fmt: skip
# But a step may change these, whoever made them.
_STATEFUL = (nn.Module, Dataset, Sampler, Optimizer, LRScheduler)
# An object that holds one of these works together with another thread, which may change it.
_OF_THREADS = (
    type(threading.Lock()), type(threading.RLock()), threading.Thread, threading.Event,
    threading.Condition, threading.Semaphore, queue.Queue, futures.Future, futures.Executor,
)  # fmt: skip
_UNSET = object()
# By identity, since a class need not be hashable. Holding the class keeps its identity from reuse.
_TRAITS: dict[int, tuple[type, tuple[Any, tuple[Any, ...], bool]]] = {}


def _traits(kind: type) -> tuple[Any, tuple[Any, ...], bool]:
    """The built-in container that `kind` is, its slots, and whether it is the user's to change."""
    if id(kind) not in _TRAITS:
        _TRAITS[id(kind)] = kind, _find_traits(kind)
    return _TRAITS[id(kind)][1]


def _find_traits(kind: type) -> tuple[Any, tuple[Any, ...], bool]:
    base = next((base for base in _CONTAINERS if issubclass(kind, base)), None)
    owners = [owner for owner in kind.__mro__ if "__slots__" in vars(owner)]
    members = (member for owner in owners for member in vars(owner).values())
    slots = tuple(member for member in members if isinstance(member, MemberDescriptorType))
    foreign = str(kind.__module__).partition(".")[0] in _FOREIGN
    is_own = (not foreign or issubclass(kind, _STATEFUL)) and not issubclass(kind, _OF_THREADS)
    return base, slots, is_own


def _slot_values(value: Any, slots: Iterable[Any]) -> Iterator[Any]:
    for slot in slots:
        try:
            yield slot.__get__(value)
        except AttributeError:
            yield _UNSET


def _attributes(value: Any, is_root: bool) -> Any:
    """Its `__dict__`, if that is for us to put back."""
    try:
        found = object.__getattribute__(value, "__dict__")
    except Exception:
        return None
    if is_root or issubclass(type(value), _STATEFUL):
        return found
    return None if any(issubclass(type(v), _OF_THREADS) for v in dict.values(found)) else found


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """The roots, and the containers, tensors and plain objects that they hold."""
    waiting, seen = deque((root, 0) for root in roots), set()
    while waiting:
        value, depth = waiting.popleft()
        if id(value) in seen:
            continue
        seen.add(id(value))
        kind: type = type(value)
        (base, slots, is_own), parts = _traits(kind), list[Any]()
        if base in (dict, OrderedDict) and dict.__len__(value) <= 16 * BREADTH:
            parts += dict.values(value)
        elif base is not None and base.__len__(value) <= BREADTH:
            parts += base.__iter__(value)
        if (is_own or not depth) and base is not kind and not issubclass(kind, Tensor):
            parts += _slot_values(value, slots)
            if (attributes := _attributes(value, not depth)) is not None:
                waiting.appendleft((attributes, depth))
                if issubclass(kind, Optimizer):  # a replay ends before any moment is updated
                    seen.add(id(attributes.get("state")))
        if depth < DEPTH:
            waiting += [(part, depth + 1) for part in parts if not issubclass(type(part), _ATOMS)]
        yield value


def tensors_in(*owners: Any) -> list[Tensor]:
    return [part for part in reachable(owners) if issubclass(type(part), Tensor)]


def keep_generator(value: Any, stack: ExitStack) -> None:
    kind = type(value)
    if issubclass(kind, torch.Generator | np.random.RandomState):
        stack.callback(value.set_state, value.get_state())
    elif issubclass(kind, np.random.Generator):
        stack.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        stack.callback(value.setstate, value.getstate())


def _contents(container: Any, base: Any) -> list[Any]:
    if issubclass(base, dict):
        return [*base.keys(container), *base.values(container)] if base.__len__(container) else []
    return list(base.__iter__(container))


def _refill(container: Any, base: Any, contents: list[Any]) -> None:
    present = _contents(container, base)
    if len(present) == len(contents) and all(map(operator.is_, present, contents)):
        return
    base.clear(container)
    if issubclass(base, dict):
        for key, value in zip(contents, contents[len(contents) // 2 :], strict=False):
            base.__setitem__(container, key, value)
    else:
        (set.update if base is set else base.extend)(container, contents)


def _reset_slots(value: Any, slots: Iterable[Any], contents: list[Any]) -> None:
    for slot, old, new in zip(slots, contents, _slot_values(value, slots), strict=True):
        if old is not new:
            slot.__delete__(value) if old is _UNSET else slot.__set__(value, old)


def _lend_iterators(attributes: dict[Any, Any]) -> None:
    """An iterator cannot be wound back, so a copy takes its place where there can be one."""
    for name, value in attributes.items():
        if hasattr(type(value), "__next__") and type(value).__module__ in ("builtins", "itertools"):
            with suppress(TypeError):
                attributes[name] = copy.copy(value)


def _bytes(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    plain = values.resolve_conj().resolve_neg().contiguous()
    return plain.as_strided([plain.numel()], [1]).view(torch.uint8).numpy()


def _write_back(own: Any, values: Any) -> None:
    """Only what has changed: host memory may be a read-only map, which a write would crash on."""
    on_host = isinstance(own, np.ndarray) or (type(own) is Tensor and own.is_cpu)
    if not (on_host and np.array_equal(_bytes(own), _bytes(values))):
        own[...] = values


def _keep_array(array: Any, stack: ExitStack) -> None:
    """NumPy cannot tell us of a write. So a large array is copied to a file, to spare memory."""
    if array.dtype.hasobject:
        stack.callback(np.copyto, array, array.copy())
    elif array.nbytes <= COPIED_BYTES or not array.size:
        stack.callback(_write_back, array, array.copy())
    else:
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        array.tofile(file)
        stack.callback(_write_back, array, np.memmap(file, array.dtype, "r", shape=array.shape))


def _rebind(tensor: Tensor, data: Tensor) -> None:
    if tensor.data_ptr() != data.data_ptr() or tensor.shape != data.shape:
        tensor.data = data


def _is_writable(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_nested:
        return False
    return 0 not in tensor.stride() and not (tensor.is_inference() or tensor.is_quantized)


def _keep_tensors(tensors: list[Tensor], weights: set[int], stack: ExitStack) -> Callable[[], Any]:
    room, watched = COPIED_BYTES, dict[int, list[Tensor]]()
    tensors = sorted(filter(_is_writable, tensors), key=Tensor.numel)
    # Where some weights must be watched anyway, a copy of the others would only cost memory.
    all_fit = sum(tensor.data.nbytes for tensor in tensors if id(tensor) in weights) <= room
    for tensor in tensors:
        # Through .data, so that a graph the user still holds stays valid.
        data = tensor.data
        stack.callback(_rebind, tensor, data)
        is_state = (all_fit and id(tensor) in weights) or data.numel() <= STATE_ENTRIES
        if is_state and (room := room - data.nbytes) >= 0:
            stack.callback(_write_back, data, data.clone())
        else:
            watched.setdefault(data.untyped_storage().data_ptr(), []).append(data)

    def keep(written: Tensor) -> None:
        for data in watched.pop(written.untyped_storage().data_ptr(), ()):
            stack.callback(_write_back, data, data.clone())

    return (lambda: BeforeWrites(keep)) if watched else nullcontext


@contextmanager
def preserved(
    model: nn.Module, *owners: Any
) -> Iterator[Callable[[], AbstractContextManager[Any]]]:
    """Afterwards all is as it was: flags, weights, buffers, lists, meters, generators.

    It gives a context in which to run the user's code, which watches the large tensors.

    The model itself runs, and no copy of it: a copy would cost memory, miss later changes, and be
    bypassed by closures and compiled methods that hold the original.
    """
    parameters, modules, tensors = list(model.parameters()), list(model.modules()), []
    weights = {id(tensor): tensor for tensor in (*parameters, *model.buffers())}
    with ExitStack() as stack:
        for value in list(reachable([*modules, *weights.values(), *owners])):
            kind: type = type(value)
            base, slots, is_own = _traits(kind)
            if base not in (None, tuple):
                stack.callback(_refill, value, base, _contents(value, base))
                if kind is dict:
                    _lend_iterators(value)
            elif issubclass(kind, Tensor):
                tensors.append(value)
            elif kind is np.ndarray and value.flags.writeable:
                _keep_array(value, stack)
            elif issubclass(kind, torch.jit.ScriptModule):  # its flag is not among its attributes
                stack.callback(setattr, value, "training", value.training)
            else:
                keep_generator(value, stack)
            if slots and is_own:
                stack.callback(_reset_slots, value, slots, list(_slot_values(value, slots)))
        for parameter in parameters:
            stack.callback(setattr, parameter, "requires_grad", parameter.requires_grad)
            stack.callback(setattr, parameter, "grad", parameter.grad)
            parameter.grad = None
        yield _keep_tensors(tensors, set(weights), stack)
