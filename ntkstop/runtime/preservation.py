"""Finding the state that a user's objects hold, and putting back what measuring changes of it.

Only the methods of built-in types are called: a subclass may forbid `len`, or count its reads.
"""

from __future__ import annotations

import copy
import operator
import queue
import random
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, Dataset, Sampler

from ntkstop.runtime.internals import BeforeWrites

# How far to look for state: through this many attributes, and this many items of a container.
DEPTH = 6
BREADTH = 64
# A tensor with more entries, if it is no parameter or buffer, is mostly data.
STATE_ENTRIES = 2**16
# In a data set or a data module, anything with more items is data, and is left alone.
DATA_ITEMS = 2**12
# So much is copied beforehand. The rest is copied when it is written, which slows each operation.
COPIED_BYTES = 32 * 2**20
_ATOMS = (int, float, str, bytes, type(None), type, FunctionType, MethodType, ModuleType)
_CONTAINERS = (OrderedDict, dict, list, tuple, set, deque)
# The objects of these packages are not the user's state, and are left alone.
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


class _Traits(NamedTuple):
    """What a class is to us. `container` is the built-in container that it derives from, if any."""

    container: Any
    slots: tuple[Any, ...]
    is_the_users: bool
    holds_data: bool


# By identity, since a class need not be hashable. Holding the class keeps its identity from reuse.
_TRAITS: dict[int, tuple[type, _Traits]] = {}


def _traits(kind: type) -> _Traits:
    if id(kind) not in _TRAITS:
        _TRAITS[id(kind)] = kind, _find_traits(kind)
    return _TRAITS[id(kind)][1]


def _find_traits(kind: type) -> _Traits:
    container = next((base for base in _CONTAINERS if issubclass(kind, base)), None)
    owners = [owner for owner in kind.__mro__ if "__slots__" in vars(owner)]
    members = (member for owner in owners for member in vars(owner).values())
    slots = tuple(member for member in members if isinstance(member, MemberDescriptorType))
    is_foreign = str(kind.__module__).partition(".")[0] in _FOREIGN
    may_change = not is_foreign or issubclass(kind, _STATEFUL)
    is_the_users = may_change and not issubclass(kind, _OF_THREADS)
    return _Traits(container, slots, is_the_users, _holds_data(kind))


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


def _is_empty(value: Any) -> bool:
    """Each layer has a dozen empty tables of hooks, which are most of what there is to look at."""
    return type(value) in (OrderedDict, dict, set, list) and not value


def _clear(containers: list[Any]) -> None:
    for container in filter(None, containers):
        container.clear()


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """The roots, and the containers, tensors and plain objects that they hold."""
    waiting = deque((root, 0) for root in roots)
    seen = set()
    while waiting:
        value, depth = waiting.popleft()
        if id(value) in seen:
            continue
        seen.add(id(value))
        kind: type = type(value)
        if _is_empty(value):
            yield value
            continue
        base, slots, is_the_users, _ = _traits(kind)
        parts: list[Any] = []
        if base in (dict, OrderedDict) and dict.__len__(value) <= 16 * BREADTH:
            parts += dict.values(value)
        elif base is not None and base.__len__(value) <= BREADTH:
            parts += base.__iter__(value)
        if (is_the_users or not depth) and base is not kind and not issubclass(kind, Tensor):
            parts += _slot_values(value, slots)
            if (attributes := _attributes(value, not depth)) is not None:
                waiting.appendleft((attributes, depth))
                if issubclass(kind, Optimizer):  # a replay ends before any moment is updated
                    seen.add(id(attributes.get("state")))
        if depth < DEPTH:
            waiting += [(part, depth + 1) for part in parts if not issubclass(type(part), _ATOMS)]
        yield value


def tensors_in(*owners: object) -> list[Tensor]:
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
    if issubclass(base, dict):
        half = len(contents) // 2
        _reset_items(container, base, dict(zip(contents[:half], contents[half:], strict=True)))
        return
    base.clear(container)
    (set.update if base is set else base.extend)(container, contents)


def _reset_items(container: Any, base: Any, items: dict[Any, Any]) -> None:
    """Without emptying it: it may hold a layer's attributes, which another thread reads."""
    for key in [key for key in base.keys(container) if key not in items]:
        base.__delitem__(container, key)
    is_in_order = all(map(operator.is_, base.keys(container), items))
    for key, value in items.items():
        if not is_in_order and base.__contains__(container, key):
            base.__delitem__(container, key)
        base.__setitem__(container, key, value)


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
    """Only what has changed: CPU memory may be a read-only map, which a write would crash on."""
    is_on_cpu = isinstance(own, np.ndarray) or (type(own) is Tensor and own.is_cpu)
    if not (is_on_cpu and np.array_equal(_bytes(own), _bytes(values))):
        own[...] = values


def _rebind(tensor: Tensor, data: Tensor) -> None:
    if tensor.data_ptr() != data.data_ptr() or tensor.shape != data.shape:
        tensor.data = data


def _is_writable(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_nested:
        return False
    return 0 not in tensor.stride() and not (tensor.is_inference() or tensor.is_quantized)


class _Values:
    """Puts back the values of tensors and arrays. Large ones are copied only once written to."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._room = COPIED_BYTES
        self._watched: dict[int, list[Tensor]] = {}
        self._locked: list[Any] = []

    def keep_tensors(self, tensors: list[Tensor], weights: set[int]) -> None:
        tensors = sorted(filter(_is_writable, tensors), key=Tensor.numel)
        # Where some weights must be watched anyway, a copy of the others would only cost memory.
        weights_fit = sum(t.data.nbytes for t in tensors if id(t) in weights) <= self._room
        for tensor in tensors:
            # Through .data, so that a graph the user still holds stays valid.
            data = tensor.data
            self._stack.callback(_rebind, tensor, data)
            is_state = (weights_fit and id(tensor) in weights) or data.numel() <= STATE_ENTRIES
            if is_state and data.nbytes <= self._room:
                self._room -= data.nbytes
                self._stack.callback(_write_back, data, data.clone())
            else:
                self._watched.setdefault(data.untyped_storage().data_ptr(), []).append(data)

    def keep_arrays(self, arrays: list[Any]) -> None:
        for array in arrays:
            if array.size <= STATE_ENTRIES:
                self._copy_array(array)
            else:
                self._locked.append(array)

    def _copy_array(self, array: Any) -> None:
        self._stack.callback(
            np.copyto if array.dtype.hasobject else _write_back, array, array.copy()
        )

    def _copy_tensors_behind(self, written: Tensor) -> None:
        for data in self._watched.pop(written.untyped_storage().data_ptr(), ()):
            self._stack.callback(_write_back, data, data.clone())

    def run(self, code: Callable[[], Any]) -> Any:
        """NumPy cannot tell us of a write. It can refuse one, and the code then runs again."""
        watching = BeforeWrites(self._copy_tensors_behind) if self._watched else nullcontext()
        try:
            with _read_only(self._locked), watching:
                return code()
        except (ValueError, TypeError) as error:
            if not self._locked or not any(w in str(error) for w in ("read-only", "readonly")):
                raise
        while self._locked:
            self._copy_array(self._locked.pop())
        return self.run(code)


@contextmanager
def _read_only(arrays: list[Any]) -> Iterator[None]:
    for array in arrays:
        array.flags.writeable = False
    try:
        yield
    finally:
        # A view cannot be made writable before its base is.
        for array in sorted(arrays, key=lambda array: isinstance(array.base, np.ndarray)):
            array.flags.writeable = True


def _holds_data(kind: type) -> bool:
    """By name, since each of Lightning's two packages has its own class."""
    if issubclass(kind, Dataset | DataLoader):
        return True
    return any(base.__name__ == "LightningDataModule" for base in kind.__mro__)


def _items(value: Any) -> int:
    kind: type = type(value)
    if kind is np.ndarray:
        return int(value.size)
    if kind is Tensor and not value.is_nested:
        return int(value.numel())
    container = _traits(kind).container
    return 0 if container is None else int(container.__len__(value))


def _state_among(roots: list[Any], weights: set[int]) -> list[Any]:
    """All that the roots hold, but for the data in data sets and data modules."""
    values = list(reachable(roots))
    holders = [
        value for value in values if not _is_empty(value) and _traits(type(value)).holds_data
    ]
    data = {id(value) for value in reachable(holders) if _items(value) > DATA_ITEMS} - weights
    return [value for value in values if id(value) not in data]


@contextmanager
def preserved(model: nn.Module, *owners: object) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """Afterwards all is as it was: flags, weights, buffers, lists, meters, generators.

    It gives a function through which to run the user's code, which watches the large values.

    The model itself runs, and no copy of it: a copy would cost memory, miss later changes, and be
    bypassed by closures and compiled methods that hold the original.
    """
    parameters = list(model.parameters())
    weights = [*parameters, *model.buffers()]
    weight_ids = set(map(id, weights))
    tensors = []
    arrays = []
    with ExitStack() as stack:
        empty: list[Any] = []
        stack.callback(_clear, empty)
        for value in _state_among([*model.modules(), *weights, *owners], weight_ids):
            if _is_empty(value):
                empty.append(value)
                continue
            kind: type = type(value)
            traits = _traits(kind)
            if traits.container not in (None, tuple):
                stack.callback(_refill, value, traits.container, _contents(value, traits.container))
                if kind is dict:
                    _lend_iterators(value)
            elif issubclass(kind, Tensor):
                tensors.append(value)
            elif kind is np.ndarray and value.flags.writeable:
                arrays.append(value)
            elif issubclass(kind, torch.jit.ScriptModule):  # its flag is not among its attributes
                stack.callback(setattr, value, "training", value.training)
            else:
                keep_generator(value, stack)
            if traits.slots and traits.is_the_users:
                contents = list(_slot_values(value, traits.slots))
                stack.callback(_reset_slots, value, traits.slots, contents)
        for parameter in parameters:
            stack.callback(setattr, parameter, "requires_grad", parameter.requires_grad)
            stack.callback(setattr, parameter, "grad", parameter.grad)
            parameter.grad = None
        values = _Values(stack)
        values.keep_tensors(tensors, weight_ids)
        values.keep_arrays(arrays)
        yield values.run
