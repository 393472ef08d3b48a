"""`NTKEarlyStopping`: Lightning's hooks around one `NTKMonitor`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import Callback
from torch import Tensor, nn

from ntkstop.callback import guards, messages
from ntkstop.callback.batches import Unpack, rows_in
from ntkstop.callback.keeping import keep_weights
from ntkstop.callback.loaders import Collector, LoaderSample, is_indexable
from ntkstop.callback.ranks import on_rank_zero
from ntkstop.kernels.probe import Forward
from ntkstop.monitor.engine import NTKMonitor
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report
from ntkstop.monitor.state import report_in
from ntkstop.rows import Rows
from ntkstop.width.advice import WidthAdvice, recommend_width

# Each of Lightning's two packages accepts only callbacks of its own class.
if TYPE_CHECKING or find_spec("lightning") is None or find_spec("lightning.pytorch") is None:
    _Callback = Callback
else:
    _Callback = type("_Callback", (Callback, import_module("lightning.pytorch").Callback), {})


class NTKEarlyStopping(_Callback):
    """Stop training a regression model when what is left of its residual looks like noise.

    Args:
        noise_variance: σ² in the units of y, or one for each output. Estimated by default.
        rule: "adaptive", or "paper", which needs plain full-batch gradient descent.
        unpack: `unpack(batch)` gives (x, y), where the batch is not a pair or a plain dict.
        forward: `forward(module, x)` gives the prediction, where `module(x)` does not.
        data: Training rows (x, y) to monitor, in place of a sample from the loader.
        check_every: Optimizer steps between checks. By default every step with full batches,
            and spaced to stay cheap with mini-batches.
        max_rows: The most rows to monitor; 1000 by default, and 4000 under rule="paper".
        residual: Under rule="paper", whose residual to test: "kernel" (default) or "network".
        c: The factor on the criterion's threshold. A smaller one stops later.
        width_advice: True to print a recommended width before the first step, or a function
            from a width to your own kind of model.
        checkpoint: Where to save the weights at the stop. True: beside ModelCheckpoint's files,
            if it has not saved them. False: nowhere.
        seed: Fixes which rows are monitored.
        verbose: Print why training ended.

    Attributes:
        report: The verdict and its history.
        advice: The `recommend_width` result, if it was asked for.
        checkpoint_path: A checkpoint with the weights at the stop, if one was written.
    """

    def __init__(
        self,
        noise_variance: float | list[float] | None = None,
        rule: str = "adaptive",
        *,
        unpack: Unpack | None = None,
        forward: Forward | None = None,
        data: tuple[Any, Any] | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        residual: str | None = None,
        c: float = 1.0,
        width_advice: bool | Callable[[int], nn.Module] = False,
        checkpoint: bool | str | os.PathLike = True,
        seed: int = 0,
        verbose: bool = True,
    ) -> None:
        super().__init__()
        self._options = Options(noise_variance, rule, check_every, max_rows, residual, c, seed)
        if data is not None and not (isinstance(data, tuple | list) and len(data) == 2):
            raise ValueError(f"data must be a pair (x, y); got a {type(data).__name__}.")
        self._unpack, self._forward, self._data = unpack, forward, data
        self._width_advice, self._checkpoint, self._verbose = width_advice, checkpoint, verbose
        self._reset()

    def _reset(self) -> None:
        self.report = Report()
        self.advice: WidthAdvice | None = None
        self.checkpoint_path: str | None = None
        self._monitor: NTKMonitor | None = None  # on rank 0 only
        self._collector: Collector | None = None
        self._state: dict[str, Any] = {}  # stands in for the monitor before and after a fit
        self._next_check: int | None = None  # None until the monitor exists
        self._last_line: str | None = None
        self._step = self._batches = 0
        self._loss_checked = self._stopped = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            guards.refuse_sharding(trainer.strategy)
            self._reset()

    def state_dict(self) -> dict[str, Any]:
        return self._state if self._monitor is None else self._monitor.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict:
            self.report, self._state = report_in(state_dict), state_dict

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._step = max(trainer.global_step, self.report.step)
        if self.report.stopped:
            self._stopped = trainer.should_stop = True

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        # Not earlier: the module's own start hooks may still change what it predicts.
        if self._next_check is None and not self._stopped:
            self._next_check = on_rank_zero(
                trainer, lambda: self._find_rows(trainer, pl_module, batch)
            )

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._next_check is None and not self._stopped and not trainer.fast_dev_run:
            self._next_check = on_rank_zero(
                trainer, lambda: self._use_collected(trainer, pl_module)
            )

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        if not self._loss_checked:
            self._loss_checked = True
            guards.refuse_classification(loss)
            if self._options.judge.needs_plain_descent and self._monitor is not None:
                guards.require_mse_loss(trainer, loss, self._monitor._sample.mse())

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._batches += 1
        # Under manual optimization with raw optimizers, Lightning counts no steps.
        uncounted = not (pl_module.automatic_optimization or trainer.global_step)
        self._step = self._step + 1 if uncounted else trainer.global_step
        if self._stopped or self._next_check is None or self._step < self._next_check:
            return
        self._stopped, self._next_check, metrics = on_rank_zero(trainer, self._check)
        trainer.should_stop = trainer.should_stop or self._stopped
        trainer.callback_metrics.update(
            {k: torch.tensor(v, device="cpu") for k, v in metrics.items()}
        )
        for logger in trainer.loggers:
            # Lightning's own entries for a step carry the count from before it.
            logger.log_metrics(metrics, step=self._step - 1)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._stopped:
            self.report.step = self._step
        self.report = on_rank_zero(trainer, lambda: self.report)
        if self._stopped and self._batches and self.report.status != "diverged":
            self.checkpoint_path = keep_weights(trainer, self._checkpoint)
        self._last_line = messages.ending(self.report, trainer, self._step, self.checkpoint_path)
        if not self._stopped:
            self.report.reason = messages.unfinished(self.report, trainer)
        self._state, self._monitor, self._collector = self.state_dict(), None, None

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        # Here, and not in on_train_end, where the progress bar would write over it.
        if self._last_line and self._verbose and trainer.is_global_zero:
            print(self._last_line)

    def _check(self) -> tuple[bool, int, dict[str, float]]:
        assert self._monitor is not None
        stopped = self._monitor._advance(self._step)
        names = ("ratio", "noise_variance", "effective_dimension", "training_mse")
        metrics = {f"ntk/{name}": getattr(self.report.history[-1], name) for name in names}
        return stopped, self._monitor._next_check, metrics

    def _find_rows(self, trainer: Any, module: Any, batch: Any) -> int | None:
        """Start the monitor if its rows are at hand, and give the step of its first check."""
        if self._options.judge.needs_plain_descent:
            guards.require_plain_descent(trainer)
        if self._data is not None:
            return self._start(trainer, module, *self._data)
        limit = self._options.rows
        if is_indexable(trainer.train_dataloader):
            sample = LoaderSample(trainer, module, self._unpack, self._options.seed)
            x, y, rows, varies = sample.draw(limit)
            self._options.judge.require_rows(rows, limit)
            first_check = self._start(trainer, module, x, y, rows)
            if varies:
                self.report._doubt(messages.AUGMENTED)
                warnings.warn(f"ntkstop: {messages.AUGMENTED}", stacklevel=2)
            return first_check
        # A stream is never read ahead: its rows are copied as training receives them.
        self._collector = self._collector or Collector(limit)
        self._collector.add(*rows_in(batch, self._unpack))
        self._options.judge.require_rows(self._collector.count, limit)
        if self._collector.full or guards.is_full_batch(trainer):
            return self._use_collected(trainer, module)
        return None

    def _use_collected(self, trainer: Any, module: Any) -> int | None:
        if self._collector is None:
            return None
        collector, self._collector = self._collector, None
        batch_size = collector.count // len(collector.pieces)
        first_check = self._start(trainer, module, *collector.rows(), batch_size=batch_size)
        if collector.full:
            self.report._doubt(messages.STREAMED)
        return first_check

    def _start(
        self,
        trainer: Any,
        module: Any,
        x: Rows,
        y: Any,
        rows: int | None = None,
        batch_size: int | None = None,
    ) -> int:
        if self._forward is None:
            guards.require_forward(module)
        monitor = NTKMonitor(
            module,
            x,
            y,
            **vars(self._options),
            forward=self._forward,
            batch_size=guards.rows_per_step(trainer, rows, batch_size),
            optimizer=trainer.optimizers[0] if trainer.optimizers else None,
        )
        monitor._begin_at(self._step)
        if self._state:
            monitor.load_state_dict(self._state)
        self._monitor, self.report = monitor, monitor.report
        if self._width_advice:
            self._advise(module, monitor)
        return monitor._next_check

    def _advise(self, module: Any, monitor: NTKMonitor) -> None:
        factory = self._width_advice if callable(self._width_advice) else None
        x, y, options = monitor._sample.x, monitor._sample.y, self._options
        if factory is None and isinstance(x, Tensor):
            x = x.reshape(len(x), -1)
        self.advice = recommend_width(
            x, y, options.noise_variance, options.rule, options.seed, model=factory
        )
        if self._verbose:
            print(messages.width_advice(self.advice, module, len(y), own_model=factory is not None))
