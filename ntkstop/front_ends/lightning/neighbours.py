"""Lightning's own callbacks that change which weights are trained or left in the model."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import torch

from ntkstop.monitor.weights.snapshots import write
from ntkstop.runtime.aliases import LightningModule, LightningTrainer
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.internals import averaged_module
from ntkstop.runtime.isolation import Weights, measuring, own_randomness

# A run with no limit is searched this many epochs ahead for layers that are unfrozen.
EPOCHS_AHEAD = 1000


def _of_kind(trainer: LightningTrainer, name: str) -> list[Any]:
    """By name, since each of Lightning's two packages has its own classes."""
    return [c for c in trainer.callbacks if name in {kind.__name__ for kind in type(c).__mro__}]


def _tensors(module: torch.nn.Module) -> list[torch.Tensor]:
    return [*module.parameters(), *module.buffers()]


class OtherAverage:
    """The average of `WeightAveraging` or `StochasticWeightAveraging`, if the Trainer has one."""

    def __init__(self, trainer: LightningTrainer, module: LightningModule, refused: bool) -> None:
        self._trainer = trainer
        self._module = module
        self._running = next(iter(_of_kind(trainer, "WeightAveraging")), None)
        self._stochastic = next(iter(_of_kind(trainer, "StochasticWeightAveraging")), None)
        if refused and (other := self._running or self._stochastic):
            raise InputError(
                f"average=True and {type(other).__name__} would each keep an average. Leave "
                "out average=: the other callback's average is then evaluated and kept."
            )

    @property
    def exists(self) -> bool:
        return self._running is not None or self._stochastic is not None

    @property
    def is_closing(self) -> bool:
        """Whether this is the epoch that SWA adds to refit batch norm, in which nothing trains."""
        # With no limit on the epochs, older versions give a negative end.
        swa = self._stochastic
        return swa is not None and 0 <= swa.swa_end < self._trainer.current_epoch

    def weights(self) -> Weights:
        """Nothing until averaging has begun."""
        module = self._module
        twin = self._running_twin()
        if twin is not None and twin.n_averaged:
            return dict(zip(_tensors(module), _tensors(twin.module), strict=True))
        stochastic = self._stochastic
        if stochastic is not None and stochastic.n_averaged:
            twin = averaged_module(stochastic)
            return dict(zip(module.parameters(), twin.parameters(), strict=True)) if twin else {}
        return {}

    def _running_twin(self) -> Any:
        return None if self._running is None else averaged_module(self._running)

    def adopt_the_module(self) -> None:
        """Each hands its twin to the module at the end, also one that never began to average."""
        running = self._running_twin()
        stochastic = self._stochastic and averaged_module(self._stochastic)
        for twin in (None if running is None else running.module, stochastic):
            if twin is not None:
                write(dict(zip(_tensors(twin), _tensors(self._module), strict=False)))


def last_unfreezing(trainer: LightningTrainer, module: LightningModule) -> int:
    """The last epoch at which a fine-tuning callback will make more trainable, or −1."""
    callbacks = _of_kind(trainer, "BaseFinetuning")
    parameters = list(module.parameters())
    last = -1
    if not callbacks:
        return last
    end = trainer.max_epochs
    if end is None or end <= 0:
        end = trainer.current_epoch + EPOCHS_AHEAD
    # The schedule is code, so it is played through, on copies where it could leave a trace.
    callbacks = [copy.copy(callback) for callback in callbacks]
    groups = [[dict(group) for group in own.param_groups] for own in trainer.optimizers]
    optimizers = [torch.optim.SGD(own, lr=1.0) for own in groups]
    failure = None
    with own_randomness(0, module.device), measuring(module, *callbacks):
        try:
            for epoch in range(trainer.current_epoch + 1, end):
                frozen = [parameter for parameter in parameters if not parameter.requires_grad]
                if not frozen:
                    break
                for callback in callbacks:
                    for optimizer in optimizers:
                        callback.finetune_function(module, epoch, optimizer)
                if any(parameter.requires_grad for parameter in frozen):
                    last = epoch
        except Exception as error:  # the schedule needs more than a stand-in can give
            failure = error
    if failure is not None:
        warnings.warn(
            f"ntkstop: cannot tell when {type(callbacks[0]).__name__} unfreezes layers "
            f"({failure}), and may stop before. Set the Trainer's min_epochs past that epoch.",
            stacklevel=2,
        )
    return last


def other_callbacks(trainer: LightningTrainer) -> tuple[object, ...]:
    """Those that might keep an average of the weights, unknown to us."""
    kinds = ("WeightAveraging", "StochasticWeightAveraging", "NTKEarlyStopping")
    known = [callback for kind in kinds for callback in _of_kind(trainer, kind)]
    return tuple(callback for callback in trainer.callbacks if callback not in known)


def monitored_logs(trainer: LightningTrainer) -> list[str]:
    """Those of ours that a scheduler or a callback follows.

    Under manual optimization a scheduler names none, which gives the bare prefix.
    """
    keys = [getattr(callback, "monitor", None) or "" for callback in trainer.callbacks]
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            keys.append(config.monitor or "ntk/")
    return [str(key) for key in keys if str(key).startswith("ntk/")]
