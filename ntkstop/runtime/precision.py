"""Keeping the arithmetic exact enough, whatever the device and the caller's settings."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ntkstop.runtime.internals import replaced, tree_flatten, tree_map
from ntkstop.runtime.memory import is_out_of_memory

Result = TypeVar("Result")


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
    narrow = values.dtype == torch.float64 and not has_float64(device)
    return (values.float() if narrow else values).to(device)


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


def _set(stack: ExitStack, owner: Any, name: str, value: Any) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _highest_matmul_precision(stack: ExitStack) -> None:
    """Not through `allow_tf32`, which would bring "medium" back as "high"."""
    stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _tf32_off(stack: ExitStack) -> None:
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    if not hasattr(backends, "fp32_precision"):  # before torch 2.9
        _highest_matmul_precision(stack)
        _set(stack, cudnn, "allow_tf32", False)
        return
    # From the top down. What follows its parent is never written, and so goes on inheriting.
    leaves = (backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn)
    for owner in (backends, cudnn, *leaves):
        if owner.fp32_precision != "ieee":
            _set(stack, owner, "fp32_precision", "ieee")


def _older_tf32_flags_off(stack: ExitStack) -> None:
    """Make torch's older flags agree with the newer ones, without which it refuses to read them."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    with suppress(RuntimeError):
        if matmul.allow_tf32:
            for leaf in (matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                stack.callback(setattr, leaf, "fp32_precision", leaf.fp32_precision)
            _highest_matmul_precision(stack)
    with suppress(RuntimeError):
        if hasattr(cudnn, "fp32_precision"):
            # Leaving `cudnn.flags` writes back what it read, inherited or not.
            inherited = cudnn.fp32_precision == getattr(torch.backends, "fp32_precision", None)
            stack.callback(
                setattr, cudnn, "fp32_precision", "none" if inherited else cudnn.fp32_precision
            )
        _set(stack, cudnn, "allow_tf32", False)


class FullPrecision:
    """Autocast and TF32 off, since their rounding would swamp the small eigenvalues."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._tf32, self._autocast = device, ExitStack(), ExitStack()
        self._mixed_types = self._older_flags = self._own_autocast = False

    def __enter__(self) -> FullPrecision:
        if torch.amp.is_autocast_available(self._device.type):
            self._autocast.enter_context(torch.autocast(self._device.type, enabled=False))
        _tf32_off(self._tf32)
        return self

    def __exit__(self, *_: object) -> None:
        self._tf32.close()
        self._autocast.close()
        torch.clear_autocast_cache()

    def run(self, forward: Callable[[], Result]) -> Result:
        """`forward()`, with an autocast of its own held off, unless it cannot run without."""
        if not self._own_autocast:
            asked: list[bool] = []
            try:
                with replaced(
                    torch, "set_autocast_enabled", lambda *given: asked.append(given[-1])
                ):
                    return self._run(forward)
            except Exception as error:
                if not any(asked) or is_out_of_memory(error):
                    raise
                # Some fused kernels take half precision only.
                self._own_autocast, self._mixed_types = True, False
        return self._run(forward)

    def _run(self, forward: Callable[[], Result]) -> Result:
        """Also if `forward` relies on autocast for its types, or reads the older flags for TF32."""
        # Inside our autocast, the user's own keeps its cast weights, with or without gradients.
        torch.clear_autocast_cache()
        try:
            with _WidestType() if self._mixed_types else nullcontext():
                return forward()
        except RuntimeError as error:
            said = str(error).lower()
            if "tf32" in said and not self._older_flags:
                # Not always, since writing the older flags pins what the newer ones inherit.
                self._older_flags = True
                self._tf32.close()
                _older_tf32_flags_off(self._tf32)
                _tf32_off(self._tf32)
            elif (
                any(word in said for word in ("type", "half", "float16")) and not self._mixed_types
            ):
                self._mixed_types = True
            else:
                raise
        return self._run(forward)


class _WidestType(TorchFunctionMode):
    """Where an operation refuses operands of two floating types, it gets the wider for all."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        try:
            return func(*args, **kwargs or {})
        except RuntimeError:
            floating = {id(v): v for v in tree_flatten((args, kwargs))[0] if _is_floating(v)}
            kinds = {value.dtype for value in floating.values()}
            if len(kinds) < 2:
                raise
        # A frozen weight keeps its type: a wider copy of it would stay in the graph.
        frozen = [
            v for v in floating.values() if isinstance(v, nn.Parameter) and not v.requires_grad
        ]
        kind = frozen[0].dtype if frozen else max(kinds, key=lambda dtype: dtype.itemsize)
        args, kwargs = tree_map(lambda v: v.to(kind) if _is_floating(v) else v, (args, kwargs))
        return func(*args, **kwargs or {})


def _is_floating(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()
