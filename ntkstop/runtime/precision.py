"""Keeping the arithmetic exact enough, whatever the device and the caller's settings."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from enum import Enum, auto
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ntkstop.runtime.internals import tree_flatten, tree_map
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.patches import THIS_THREAD, assigned, gated, shared

Result = TypeVar("Result")

# Set once a backward pass has been seen to read torch's older TF32 flags.
_READS_OLDER_FLAGS = threading.Event()


def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def float64_device(device: torch.device) -> torch.device:
    return device if has_float64(device) else torch.device("cpu")


def moved(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`, in float32 if they are float64 and it has none."""
    if values.dtype == torch.float64 and not has_float64(device):
        values = values.float()
    return values.to(device)


def to_float64(values: Tensor, device: torch.device | None = None) -> Tensor:
    """`values` in float64 on `device` (default: their own), or on the CPU if it has no float64."""
    device = device or values.device
    return values.to(float64_device(device)).double()


def at_least_float32(values: Tensor) -> Tensor:
    if values.dtype is torch.float32:  # the usual case, and called for every layer of every batch
        return values
    return values.to(torch.promote_types(values.dtype, torch.float32))


def as_real(values: Tensor) -> Tensor:
    """A complex entry counts as two real ones."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


@contextmanager
def _highest_matmul_precision() -> Iterator[None]:
    """Not through `allow_tf32`, which would bring "medium" back as "high"."""
    previous = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(previous)


@contextmanager
def _tf32_off(older_flags_too: bool) -> Iterator[None]:
    """Since 2.9, torch refuses to read its older flags while they disagree with the newer ones."""
    backends: Any = torch.backends
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    matmul = backends.cuda.matmul
    with ExitStack() as stack:
        if not hasattr(backends, "fp32_precision"):
            stack.enter_context(_highest_matmul_precision())
            stack.enter_context(assigned(cudnn, "allow_tf32", False))
            yield
            return
        with suppress(RuntimeError):
            if matmul.allow_tf32:
                for leaf in (matmul, mkldnn.matmul):
                    stack.callback(setattr, leaf, "fp32_precision", leaf.fp32_precision)
                stack.enter_context(_highest_matmul_precision())
        with suppress(RuntimeError):
            if older_flags_too:
                # Leaving `cudnn.flags` writes back what it read, inherited or not.
                previous = cudnn.fp32_precision
                if previous == backends.fp32_precision:
                    previous = "none"
                stack.callback(setattr, cudnn, "fp32_precision", previous)
                stack.enter_context(assigned(cudnn, "allow_tf32", False))
        # From the top down. What follows its parent is never written, and so goes on inheriting.
        leaves = (matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn)
        for owner in (backends, cudnn, *leaves):
            if owner.fp32_precision != "ieee":
                stack.enter_context(assigned(owner, "fp32_precision", "ieee"))
        yield


def _note_autocast(*arguments: Any) -> None:
    THIS_THREAD.wanted_autocast |= arguments[-1]


class _Need(Enum):
    """What a model may be unable to run without."""

    OLDER_TF32_FLAGS = auto()
    MIXED_TYPES = auto()
    AUTOCAST = auto()  # some fused kernels take half precision only


def _needs_shown_by(error: Exception) -> list[_Need]:
    message = str(error).lower() if isinstance(error, RuntimeError) else ""
    needs = []
    if "tf32" in message:
        needs.append(_Need.OLDER_TF32_FLAGS)
    if any(word in message for word in ("type", "half", "float16")):
        needs.append(_Need.MIXED_TYPES)
    if THIS_THREAD.wanted_autocast and not is_out_of_memory(error):
        needs.append(_Need.AUTOCAST)
    return needs


def is_mended_from_now_on(error: Exception) -> bool:
    """Whether another try may succeed. `FullPrecision.run` sees forward passes only."""
    if _READS_OLDER_FLAGS.is_set() or _Need.OLDER_TF32_FLAGS not in _needs_shown_by(error):
        return False
    _READS_OLDER_FLAGS.set()
    return True


class FullPrecision(ExitStack):
    """Autocast and TF32 off, since their rounding would swamp the small eigenvalues."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._allowed: set[_Need] = set()
        self.callback(torch.clear_autocast_cache)
        if torch.amp.is_autocast_available(device.type):
            self.enter_context(torch.autocast(device.type, enabled=False))
        self.enter_context(
            gated(torch, "set_autocast_enabled", _note_autocast, when="holds_off_autocast")
        )
        self._tf32 = self.enter_context(ExitStack())
        self._tf32.enter_context(shared("tf32", lambda: _tf32_off(_READS_OLDER_FLAGS.is_set())))

    def run(self, forward: Callable[[], Result]) -> Result:
        """`forward()`. While it fails, it is allowed one more thing that it seems to need."""
        # Inside our autocast, the user's own keeps its cast weights, with or without gradients.
        torch.clear_autocast_cache()
        THIS_THREAD.wanted_autocast = False
        holds_off_autocast = _Need.AUTOCAST not in self._allowed
        types = _WidestType() if _Need.MIXED_TYPES in self._allowed else nullcontext()
        try:
            with assigned(THIS_THREAD, "holds_off_autocast", holds_off_autocast), types:
                return forward()
        except Exception as error:
            new_needs = [need for need in _needs_shown_by(error) if need not in self._allowed]
            if not new_needs:
                raise
        self._allowed.add(new_needs[0])
        if new_needs[0] is _Need.OLDER_TF32_FLAGS:
            # Not from the start, since writing them pins what the newer ones inherit.
            self._tf32.close()
            self._tf32.enter_context(shared("tf32", lambda: _tf32_off(older_flags_too=True)))
        return self.run(forward)


class _WidestType(TorchFunctionMode):
    """Where an operation refuses operands of two floating types, it gets the wider for all."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except RuntimeError:
            operands = list(filter(_is_floating, tree_flatten((args, kwargs))[0]))
            if len({operand.dtype for operand in operands}) < 2:
                raise
        dtype = _common_type(operands)
        args, kwargs = tree_map(lambda v: v.to(dtype) if _is_floating(v) else v, (args, kwargs))
        return func(*args, **kwargs)


def _common_type(operands: list[Tensor]) -> torch.dtype:
    for operand in operands:
        if isinstance(operand, nn.Parameter) and not operand.requires_grad:
            # A frozen weight keeps its type: a wider copy of it would stay in the graph.
            return operand.dtype
    return max((operand.dtype for operand in operands), key=lambda dtype: dtype.itemsize)


def _is_floating(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()
