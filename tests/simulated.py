"""A device that is not the host, on a machine that has none.

Its tensors call themselves `meta`, hold a CPU tensor and compute on that. Like CUDA it refuses
host operands and NumPy; the second kind refuses float64 too, like MPS.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten
# CUDA takes indices, and the source of a copy, from the host.
CROSSING = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The size of their result depends on values, so the host must wait for them.
WAITING = {aten.nonzero, aten.masked_select, aten._unique2, aten.equal, aten._local_scalar_dense}
# "down": the host waits for the device. "up": a copy to the device.
TRANSFERS = Counter()


def _count(direction):
    TRANSFERS[direction] += 1


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        shape = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **shape)
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {}, float64=True)

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        _count("down")
        return self.held.tolist()

    def numpy(self, **_):
        raise TypeError("can't convert a device tensor to numpy")

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        self.held = other.held


def _compute(function, args, kwargs, float64):
    tensors = [part for part in tree_flatten((args, kwargs))[0] if isinstance(part, torch.Tensor)]
    there = any(isinstance(part, OnDevice) for part in tensors)
    hosted = [part for part in tensors if not isinstance(part, OnDevice) and part.ndim]
    crossing = function.overloadpacket in CROSSING and (
        isinstance(args[0], OnDevice) or function.overloadpacket is aten.copy_
    )
    if there and hosted and not crossing:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}")
    wanted = kwargs.get("device")
    lands_there = there if wanted is None else wanted == DEVICE
    if not (there or lands_there):
        return function(*args, **kwargs)
    is_masked = function.overloadpacket is aten.index and tensors[-1].dtype == torch.bool
    if there and (function.overloadpacket in WAITING or is_masked or not lands_there):
        _count("down")
    elif hosted and not function.overloadpacket.__name__.endswith("_like"):
        _count("up" if lands_there else "down")
    held = tree_map_only(OnDevice, lambda part: part.held, (args, kwargs))
    result = function(
        *held[0], **held[1] | ({} if wanted is None else {"device": torch.device("cpu")})
    )
    if function.overloadpacket is aten.copy_:
        return args[0]
    if not lands_there:
        return result
    made = [part.dtype for part in tree_flatten(result)[0] if isinstance(part, torch.Tensor)]
    if not float64 and torch.float64 in made:
        raise TypeError(f"This device has no float64, in {function}")
    result = tree_map_only(torch.Tensor, OnDevice, result)
    return return_and_correct_aliasing(function, args, kwargs, result) if there else result


class _Operations(TorchDispatchMode):
    def __init__(self, float64):
        super().__init__()
        self.float64 = float64

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {}, self.float64)


class _Literals(TorchFunctionMode):
    """Tensors from Python numbers never reach the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        literal = function in (torch.tensor, torch.as_tensor)
        if literal and torch.device(kwargs.get("device") or "cpu") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__getitem__ and isinstance(args[1], list):
            return args[0][torch.tensor(args[1])]
        return function(*args, **kwargs)


@contextmanager
def simulated_device(float64):
    with _Literals(), _Operations(float64):
        yield DEVICE
