"""Noticing that the user's code constrains the weights, as a clamp, pruning or rounding does.

An average of such weights may break the constraint. A write through `.data` leaves no trace but its
values, so those are compared: just after the optimizer's update, and again just before its next.
A constraint inside the optimizer shows only in what it leaves, which `loses_structure` looks for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.optim.optimizer import (
    Optimizer,
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.precision import as_real, at_least_float32

# So many entries stand for a matrix.
SAMPLED_ENTRIES = 1024
# Zeros or a grid show as repeated values: this many more, and this fraction more.
MORE_REPEATS = 10
REPEATS_FRACTION = 0.15
EQUAL_NORMS = 1e-5

_WATCHING: WeakSet[WriteWatch] = WeakSet()


def checksum(tensor: Tensor) -> Tensor:
    values = as_real(tensor.detach())
    return torch.stack([values.sum(dtype=torch.float32), torch.linalg.vector_norm(values).float()])


def changed(checksums: dict[Tensor, Tensor]) -> list[Tensor]:
    """Those of the tensors that have another checksum by now."""
    if not checksums:
        return []
    device = next(iter(checksums)).device
    now = torch.stack([checksum(tensor).to(device) for tensor in checksums])
    before = torch.stack([sums.to(device) for sums in checksums.values()])
    are_same = now.isclose(before, rtol=0, atol=0, equal_nan=True).all(1).tolist()
    return [tensor for tensor, is_same in zip(checksums, are_same, strict=True) if not is_same]


class WriteWatch:
    """Calls `on_write()` when anything but the optimizer has changed one of the model's weights."""

    def __init__(self, model: nn.Module, on_write: Callable[[], None]) -> None:
        self._model = model
        self._on_write = on_write
        self._checksums: dict[Tensor, Tensor] = {}
        self._is_armed = False

    def arm(self, is_armed: bool) -> None:
        """Whether to watch what follows the next update. That reads all weights twice."""
        self._is_armed = is_armed
        if is_armed:
            _install_hooks()
            _WATCHING.add(self)
        elif not self._checksums:
            _WATCHING.discard(self)

    def look(self, among: Iterable[Tensor] | None = None) -> None:
        """With `among`, only at those weights, and for the last time."""
        watched = self._checksums
        if among is not None:
            watched = {p: watched.pop(p) for p in among if p in watched}
        if changed(watched):
            self._on_write()

    def forget(self) -> None:
        self._checksums.clear()

    def note_update(self, updated: list[Tensor]) -> None:
        if self._is_armed:
            own = set(self._model.parameters())
            self._checksums |= {p: checksum(p) for p in updated if p in own and p.requires_grad}


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def _before_update(optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> Any:
    """A closure runs the user's step, which is no part of the update."""
    if not _WATCHING:
        return None
    closure = kwargs.get("closure") or next(iter(args[1:2]), None)

    def look() -> None:
        for watch in list(_WATCHING):
            watch.look(_parameters(optimizer))

    if not callable(closure):
        return look()

    def watched(*arguments: Any, **options: Any) -> Any:
        loss = closure(*arguments, **options)
        look()
        return loss

    if "closure" in kwargs:
        return args, kwargs | {"closure": watched}
    return (args[0], watched, *args[2:]), kwargs


def _after_update(optimizer: Optimizer, *_: object) -> None:
    for watch in list(_WATCHING):
        watch.note_update(_parameters(optimizer))


@cache
def _install_hooks() -> None:
    """On all optimizers, as a plain loop need not show us its own.

    They stay: taking them off would upset another thread in the middle of its step.
    """
    register_optimizer_step_pre_hook(_before_update)
    register_optimizer_step_post_hook(_after_update)


def loses_structure(others: Weights) -> bool:
    """Whether the model's matrices have zeros, a grid or equal norms that these values lack."""
    matrices = (own for own in others if own.ndim > 1 and own.layout == torch.strided)
    losses = [
        _loses(own.detach(), others[own].to(own)).to(next(iter(others)).device)
        for own in matrices
        if own.is_floating_point() and own.shape == others[own].shape and own.numel()
    ]
    return bool(losses) and bool(torch.stack(losses).any())


def _repeats(matrix: Tensor) -> Tensor:
    # An odd stride visits every column of most matrices.
    sample = matrix.flatten()[:: matrix.numel() // SAMPLED_ENTRIES | 1]
    return (sample.sort().values.diff() == 0).sum()


def _loses(own: Tensor, other: Tensor) -> Tensor:
    loses = _repeats(own) > MORE_REPEATS + (1 + REPEATS_FRACTION) * _repeats(other)
    for axis in (0, 1):
        norms, others = (at_least_float32(m).flatten(1).norm(dim=axis) for m in (own, other))
        level = norms[0] if len(norms) > 1 else 1
        are_equal = ((norms - level).abs() <= EQUAL_NORMS * level).all()
        loses |= are_equal & ((others - level).abs() > 10 * EQUAL_NORMS * level).any()
    return loses
