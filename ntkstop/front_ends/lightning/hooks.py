"""`NTKEarlyStopping`: Lightning's hooks around one `WatchedFit`."""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback
from torch import Tensor

from ntkstop.front_ends.base import FrontEnd
from ntkstop.front_ends.lightning import guards
from ntkstop.front_ends.lightning.spawn import SpawnResult
from ntkstop.front_ends.lightning.watched import WatchedFit
from ntkstop.kernels.predictor import Forward
from ntkstop.monitor.options import Options, WidthOption
from ntkstop.monitor.run import Run
from ntkstop.readers.choice import Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.runtime.aliases import (
    Batch,
    Groups,
    LightningModule,
    LightningTrainer,
    Pair,
    StoredState,
)
from ntkstop.runtime.errors import InputTypeError

# Each of Lightning's two packages accepts only callbacks of its own class.
if TYPE_CHECKING or find_spec("lightning") is None or find_spec("lightning.pytorch") is None:
    _Callback = Callback
else:
    _Callback = type("_Callback", (Callback, import_module("lightning.pytorch").Callback), {})


class NTKEarlyStopping(FrontEnd, _Callback):
    """Stop training when what is left of its residual looks like noise.

    Args:
        noise_variance: σ² in the units of y, or one for each output. Estimated by default,
            and trusted if given.
        rule: "adaptive", or "paper", which needs plain full-batch gradient descent.
        unpack: `unpack(batch)` gives (x, y), where the residual cannot be read from the loss.
        forward: `forward(module, x)` gives the prediction to monitor.
        loss: `loss(prediction, y)` is monitored in place of the training loss. Without it,
            `forward` and `data` are taken to be for the squared error.
        data: Training rows (x, y) to monitor, in place of the loader's.
        check_every: Optimizer steps between checks. By default every step with full batches,
            and spaced to stay cheap with mini-batches.
        max_rows: The most rows to monitor; 524,288 by default, and 4000 under rule="paper".
        residual: Under rule="paper", whose residual to test: "kernel" (default) or "network".
        c: The factor on the criterion's threshold. A smaller one stops later.
        width_advice: True to print a recommended width before the first step, or a function
            from a width to your own kind of model. It is for 1000 rows, or `max_rows`, and needs
            batches (x, y) or `unpack`.
        checkpoint: Where to save the weights at the stop. True: beside ModelCheckpoint's files,
            if it has not saved them. False: nowhere.
        seed: Fixes which rows and outputs are sampled.
        verbose: Show progress and the ratio with the Trainer's bar, and print why training ended.
        average: Evaluate a running average (EMA) of the weights, and leave it in the module and in
            its checkpoints. None does so unless rule="paper", another callback averages, or your
            code constrains the weights. False evaluates the weights as they are.
        groups: A label for each row of the data set, such as its patient. The stop and the report
            are then about new groups.
        restore_best: Restore the weights of the best check if the last ones are clearly worse, or
            wrecked. It keeps one copy of the trainable weights in CPU memory.
    """

    def __init__(
        self,
        noise_variance: float | list[float] | None = None,
        rule: str = "adaptive",
        *,
        unpack: Unpack | None = None,
        forward: Forward | None = None,
        loss: Loss | None = None,
        data: Pair | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        residual: str | None = None,
        c: float = 1.0,
        width_advice: WidthOption = False,
        checkpoint: bool | str | os.PathLike = True,
        seed: int = 0,
        verbose: bool = True,
        average: bool | None = None,
        groups: Groups = None,
        restore_best: bool = True,
    ) -> None:
        self._kept = Run(Options.among(locals()))
        self._spawn_result = SpawnResult()
        self._is_evaluating = False
        self._is_resumed = False
        self._fit: WatchedFit | None = None

    @property
    def _run(self) -> Run:
        self._receive_from_a_spawned_process()
        return self._kept

    @_run.setter
    def _run(self, run: Run) -> None:
        self._kept = run
        self._checkpoint_path = None
        self._fit = None

    @property
    def checkpoint_path(self) -> str | None:
        """A checkpoint with the final weights, if the callback has had one written."""
        self._receive_from_a_spawned_process()
        return self._checkpoint_path

    def _receive_from_a_spawned_process(self) -> None:
        if self._fit is None and (sent := self._spawn_result.receive()):
            self._kept = Run(self._kept.options, sent["state"])
            self._checkpoint_path = sent["checkpoint_path"]

    def __getstate__(self) -> StoredState:
        return super().__getstate__() | {"spawn_result": self._spawn_result.address}

    def __setstate__(self, pickled: StoredState) -> None:
        self._spawn_result = SpawnResult(pickled.get("spawn_result"))
        self._is_evaluating = False
        self._is_resumed = False
        super().__setstate__(pickled)

    def on_init_end(self, *_: object, **__: object) -> None:
        """Only the Trainer of transformers calls this."""
        raise InputTypeError(
            "ntkstop.NTKEarlyStopping is for Lightning. With the Trainer of transformers, use "
            "ntkstop.transformers.NTKEarlyStopping()."
        )

    def setup(self, trainer: LightningTrainer, pl_module: LightningModule, stage: str) -> None:
        self._is_evaluating = stage != "fit"
        if stage == "fit":
            guards.refuse_sharding(trainer.strategy)
            self._is_resumed = False

    def teardown(self, trainer: LightningTrainer, pl_module: LightningModule, stage: str) -> None:
        self._is_evaluating = False

    def state_dict(self) -> StoredState:
        return self._run.state_dict(with_own_weights=True)

    def load_state_dict(self, state_dict: StoredState) -> None:
        # Testing a checkpoint must not replace the result of the fit.
        if state_dict and not (self._is_evaluating and self.state_dict()):
            self._run = Run(self._run.options, state_dict)
            self._is_resumed = True

    def on_save_checkpoint(
        self, trainer: LightningTrainer, pl_module: LightningModule, checkpoint: StoredState
    ) -> None:
        if self._fit is not None:
            checkpoint["state_dict"].update(self._fit.weights_to_save())

    def on_train_start(self, trainer: LightningTrainer, pl_module: LightningModule) -> None:
        run = self._run
        # A Trainer whose limit was raised goes on where it was.
        goes_on = 0 < run.report.step == trainer.global_step and not run.report.stopped
        if not (self._is_resumed or goes_on):
            self._run = Run(run.options)
        self._fit = None  # should the next line refuse the fit
        self._fit = WatchedFit(trainer, pl_module, self._run, self)

    def on_train_epoch_start(self, trainer: LightningTrainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.before_epoch()

    def on_train_batch_start(
        self, trainer: LightningTrainer, pl_module: LightningModule, batch: Batch, batch_idx: int
    ) -> None:
        # Not earlier: the module's own start hooks may still change what it predicts.
        if self._fit is not None:
            self._fit.before_batch(batch)

    def on_before_backward(
        self, trainer: LightningTrainer, pl_module: LightningModule, loss: Tensor
    ) -> None:
        if self._fit is not None:
            self._fit.before_backward(loss)

    def on_train_batch_end(
        self,
        trainer: LightningTrainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
    ) -> None:
        if self._fit is not None:
            self._fit.after_batch()

    def on_train_epoch_end(self, trainer: LightningTrainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.after_epoch()

    def on_train_end(self, trainer: LightningTrainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.end()
            run = self._release(self._fit)
            if trainer.is_global_zero and self._spawn_result.is_in_a_child:
                self._spawn_result.send(
                    {"state": run.state_dict(), "checkpoint_path": self._checkpoint_path}
                )

    def _release(self, fit: WatchedFit) -> Run:
        self._checkpoint_path = fit.checkpoint_path or self._checkpoint_path
        self._fit = None
        self._kept.release()
        return self._kept

    def on_exception(
        self, trainer: LightningTrainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if self._fit is not None and self._fit.abort(exception):
            self._release(self._fit)

    def on_fit_end(self, trainer: LightningTrainer, pl_module: LightningModule) -> None:
        # Here, and not in on_train_end, where the progress bar would write over it.
        self._kept.close(self._checkpoint_path)
