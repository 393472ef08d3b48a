"""Which layers to put in eval mode, so that the loss is training's own but for chance.

Eval mode as a whole will not do: a model may unscale its output there, or skip its loss.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ntkstop.runtime.aliases import BatchNorm
from ntkstop.runtime.isolation import own_randomness, random_state
from ntkstop.runtime.preservation import preserved

# A class whose eval mode changes the loss by more than this factor does more than drop chance.
LOSS_FACTOR = 2.0


def is_batch_norm(module: nn.Module) -> bool:
    return getattr(module, "running_mean", None) is not None and hasattr(module, "momentum")


def _only_to_eval_mode(module: nn.Module, mode: bool = True) -> nn.Module:
    if mode:
        return module
    return type(module).train(module, False)


def set_modes(model: nn.Module, evaluated: Collection[type]) -> None:
    """Eval mode for torch's own layers and the `evaluated` classes. `preserved` undoes it."""
    for module in model.modules():
        kind = type(module)
        # The flag of a compiled module is that of the user's own module inside it.
        of_torch = kind.__module__.startswith("torch.") and not hasattr(kind, "training")
        if kind in evaluated or of_torch or is_batch_norm(module):
            module.training = False
        # A step may begin with `.train()`.
        vars(module)["train"] = partial(_only_to_eval_mode, module)


@dataclass(frozen=True)
class _Trial:
    loss: float
    draws: bytes | None  # where the random generators were left; None if they did not move
    changed_buffers: int

    def is_calmer_than(self, other: _Trial) -> bool:
        return self.draws != other.draws or self.changed_buffers < other.changed_buffers

    def has_the_loss_of(self, other: _Trial) -> bool:
        return abs(self.loss) / LOSS_FACTOR <= abs(other.loss) <= abs(self.loss) * LOSS_FACTOR


def _tried(model: nn.Module, evaluated: set[type], loss: Callable[[], float]) -> _Trial:
    device = next(model.parameters()).device
    with preserved(model), own_randomness(0, device):
        set_modes(model, evaluated)
        state_before = random_state(device)
        buffers_before = [buffer.clone() for buffer in _statistics(model)]
        value = loss()
        state_after = random_state(device)
        pairs = zip(buffers_before, _statistics(model), strict=False)
        changed_buffers = sum(not torch.equal(old, new) for old, new in pairs)
    draws = None if state_after == state_before else state_after
    return _Trial(value, draws, changed_buffers)


def _statistics(model: nn.Module) -> list[Tensor]:
    return [b for b in model.buffers() if b.is_floating_point() and b.layout == torch.strided]


def classes_to_evaluate(model: nn.Module, loss: Callable[[], float]) -> tuple[set[type], bool]:
    """The classes that draw or keep statistics in training mode, and whether any draws are left."""
    evaluated: set[type] = set()
    present = _tried(model, evaluated, loss)
    kinds = dict.fromkeys(type(module) for module in model.modules() if module.training)
    for kind in reversed(kinds):
        if present.draws is None and not present.changed_buffers:
            break
        if kind.__module__.startswith("torch."):
            continue
        try:
            other = _tried(model, evaluated | {kind}, loss)
        except Exception:  # the loss needs this class's training mode
            continue
        if other.is_calmer_than(present) and other.has_the_loss_of(present):
            evaluated.add(kind)
            present = other
    return evaluated, present.draws is not None


@contextmanager
def refitting(layers: list[BatchNorm]) -> Iterator[dict[Tensor, Tensor]]:
    """Gives batch-norm statistics over the batches that run meanwhile. `preserved` undoes it."""
    statistics: dict[Tensor, Tensor] = {}
    for layer in layers:
        layer.training = True
        layer.running_mean.zero_()
        layer.running_var.fill_(1)
    yield statistics
    for layer in layers:
        statistics |= {buffer: buffer.clone() for buffer in (layer.running_mean, layer.running_var)}


def trained_batch_norms(model: nn.Module) -> list[BatchNorm]:
    """The layers whose statistics training updates. A frozen one keeps those that it has."""
    return [
        layer
        for layer in model.modules()
        if is_batch_norm(layer)
        and (layer.training or not model.training)
        and getattr(layer, "track_running_stats", False)
        and not isinstance(layer, torch.jit.ScriptModule)
        and "InstanceNorm" not in type(layer).__name__
    ]
