"""Running `training_step` and the batch hooks without Lightning or the optimizers noticing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

import torch
from pytorch_lightning.utilities.signature_utils import is_param_in_hook_signature

from ntkstop.runtime.aliases import Batch, LightningModule, LightningTrainer
from ntkstop.runtime.internals import before_transfer
from ntkstop.runtime.patches import assigned, nothing, replaced

# These methods of a LightningModule do nothing while we measure.
SILENCED = ("log", "log_dict", "print", "toggle_optimizer", "untoggle_optimizer", "clip_gradients")


class _NoOpOptimizer:
    """An optimizer or a scheduler that can be read, and never steps."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._real, name)
        if name == "param_groups":
            return [dict(group) for group in value]
        if name == "optimizer":
            return _NoOpOptimizer(value)
        return nothing if callable(value) else value

    def step(self, closure: Any = None, *_: object, **__: object) -> Any:
        return closure() if callable(closure) else None

    def get_last_lr(self) -> Any:
        return self._real.get_last_lr()

    @contextmanager
    def toggle_model(self, *_: object, **__: object) -> Iterator[None]:
        yield


def _idle(getter: Callable[..., Any]) -> Callable[..., Any]:
    def get(*args: Any, **kwargs: Any) -> Any:
        found = getter(*args, **kwargs)
        if isinstance(found, list):
            return [_NoOpOptimizer(real) for real in found]
        return None if found is None else _NoOpOptimizer(found)

    return get


def _all_gather(tensor: torch.Tensor, group: Any = None, sync_grads: bool = False) -> torch.Tensor:
    """As if every process held these rows. A broadcast, so that each row is still seen as one."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return tensor
    own = tensor if sync_grads else tensor.detach()
    return own.expand(torch.distributed.get_world_size(group), *own.shape).contiguous()


@contextmanager
def stand_ins(trainer: LightningTrainer, module: LightningModule) -> Iterator[None]:
    """Runs inside `measuring`, which takes them off the module again."""
    module.__dict__.update(
        dict.fromkeys(SILENCED, nothing),
        optimizers=_idle(module.optimizers),
        lr_schedulers=_idle(module.lr_schedulers),
        manual_backward=lambda loss, *_, **__: loss.backward(),
    )
    home = next(
        kind for kind in reversed(type(module).__mro__) if kind.__name__ == "LightningModule"
    )
    package = home.__module__.removesuffix(".core.module")
    dummies = [import_module(f"{package}.loggers.logger").DummyLogger() for _ in trainer.loggers]
    with (
        assigned(trainer, "loggers", dummies),
        replaced(trainer.strategy, "all_gather", _all_gather),
    ):
        yield


@contextmanager
def alone(trainer: LightningTrainer) -> Iterator[None]:
    """After an interrupt, a rank that waited for the others to save might wait for ever."""
    strategy = trainer.strategy
    with (
        replaced(strategy, "barrier", nothing),
        replaced(strategy, "broadcast", lambda value, *_, **__: value),
    ):
        yield


def training_loss(
    trainer: LightningTrainer, module: LightningModule
) -> Callable[[Batch, int], Any]:
    numbered = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
    is_plain = trainer.precision == "32-true"

    def loss(batch: Batch, index: int) -> Any:
        arguments = [index] if numbered else []
        # Its autocast takes effect only if the step fails without; see `FullPrecision`.
        with nullcontext() if is_plain else trainer.precision_plugin.forward_context():
            return module.training_step(batch, *arguments)

    return loss


def batch_placer(trainer: LightningTrainer, module: LightningModule) -> Callable[[Batch], Batch]:
    """From what the loader gives to what `training_step` receives."""

    def place(batch: Batch) -> Batch:
        batch = before_transfer(module, trainer.precision_plugin.convert_input(batch))
        return trainer.strategy.batch_to_device(batch, dataloader_idx=0)

    return place
