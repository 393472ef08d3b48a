"""One call of `trainer.fit`, as the monitor needs to see it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.callback import guards, messages
from ntkstop.callback.advice import width_for
from ntkstop.callback.checkpoints import StopCheckpoint, by_name
from ntkstop.callback.neighbours import OtherAverage, last_thaw, other_callbacks
from ntkstop.callback.rows import TrainingRows, processes_of
from ntkstop.kernels.predictor import has_lazy_layers
from ntkstop.monitor.failures import note_failure, refusing, warn_of
from ntkstop.monitor.messages import LOGGED, closing_line, metrics_of, note_limit
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report
from ntkstop.monitor.rule_run import Training
from ntkstop.monitor.run import RunMonitor
from ntkstop.residuals.batches import Source
from ntkstop.residuals.choice import BatchFormat
from ntkstop.runtime.isolation import own_randomness
from ntkstop.width.advice import WidthAdvice


@dataclass
class FitResult:
    """What outlives a fit. `state` stands in for the monitor before and after it."""

    report: Report = field(default_factory=Report)
    state: dict[str, Any] = field(default_factory=dict)
    checkpoint_path: str | None = None
    advice: WidthAdvice | None = None
    last_line: str | None = None


class WatchedFit:
    """It keeps `result` up to date."""

    def __init__(
        self,
        trainer: Any,
        module: Any,
        options: Options,
        batch_format: BatchFormat,
        result: FitResult,
        checkpoint: bool | str | os.PathLike[str],
        verbose: bool,
    ) -> None:
        self._trainer, self._module, self._options = trainer, module, options
        self._batch_format, self._verbose = batch_format, verbose
        self._result, self._processes = result, processes_of(trainer)
        self._rows = TrainingRows(trainer, module, batch_format, options)
        self._stop_checkpoint = StopCheckpoint(trainer, checkpoint)
        self._other = OtherAverage(trainer, module)
        self._monitor: RunMonitor | None = None
        self._advise: Callable[[Source], None] | None = None
        self._step, self._batches = max(trainer.global_step, result.report.step), 0
        self._thaw: int | None = None
        self._examined = self._loss_checked = self._is_early = self._has_given_up = False
        self._live: dict[str, Tensor] | None = None
        if options.average:
            self._other.refuse_a_second()
        if result.report.stopped:
            trainer.should_stop = True
        elif result.state.get("live"):
            # The checkpoint gave the module the average, and training goes on from its own weights.
            module.load_state_dict(result.state["live"], strict=False)
        self._show(dict.fromkeys(LOGGED, math.inf))

    def want_advice(self, model: bool | Callable[[int], nn.Module]) -> None:
        factory = model if callable(model) else None
        unpack = self._batch_format.unpack if self._batch_format.data is None else None

        def advise(source: Source) -> None:
            with own_randomness(0, self._module.device, source.owners):
                self._result.advice, rows = width_for(source, unpack, self._options, factory)
            if self._verbose and self._trainer.is_global_zero:
                print(messages.width_advice(self._result.advice, self._module, rows, bool(factory)))

        self._advise = advise

    def before_epoch(self) -> None:
        self._rows.note_epoch()

    def before_batch(self, batch: Any) -> None:
        if self._result.report.stopped or self._has_given_up:
            return
        if not self._batches and self._options.is_paper:
            guards.require_plain_descent(self._trainer)
        # Lazy layers get their sizes, and their random weights, from training's first batch.
        if self._monitor is None and has_lazy_layers(self._module):
            return
        is_due = self._monitor is None or self._step + 1 >= self._monitor.next_check
        with self._guarded():
            self._use(self._rows.before_batch(batch, wanted=is_due))
            if self._monitor is None and not self._examined:
                self._examined = True
                self._processes.gather(lambda: self._rows.examine(batch))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """A refusal before the first update. Later, training is kept."""
        try:
            with nullcontext() if self._batches else refusing():
                yield
        except Exception as error:
            if not self._batches:
                raise
            self._has_given_up = True
            note_failure(self._result.report)
            if self._trainer.is_global_zero:
                warn_of(error, self._step)

    def before_backward(self, loss: Tensor) -> None:
        if not self._loss_checked and self._monitor and self._options.is_paper:
            self._loss_checked = True
            if not self._result.state:
                guards.require_mse_loss(self._trainer, loss, self._monitor.latest.training_mse)

    def after_batch(self) -> None:
        trainer, monitor = self._trainer, self._monitor
        self._batches += 1
        self._stop_checkpoint.note_step()
        # Under manual optimization with raw optimizers, Lightning counts no steps.
        uncounted = not (self._module.automatic_optimization or trainer.global_step)
        self._step = self._step + 1 if uncounted else trainer.global_step
        if not self._result.report.stopped:
            self._result.report.epoch = trainer.current_epoch
        if monitor is None or self._other.is_closing:
            return
        before, was_early = monitor.latest, self._is_early
        self._is_early = guards.is_before_the_minimum(trainer)
        if monitor.advance(self._step, self._may_stop, is_due=was_early and not self._is_early):
            trainer.should_stop = True
        if monitor.latest is not before:
            metrics = self._show(vars(monitor.latest))
            for logger in trainer.loggers:
                # Lightning's own entries for a step carry the count from before it.
                logger.log_metrics(metrics, step=self._step - 1)

    def after_epoch(self) -> None:
        if not (self._result.report.stopped or self._trainer.fast_dev_run or self._has_given_up):
            with self._guarded():
                self._use(self._rows.after_epoch())

    def end(self) -> None:
        trainer, monitor, result = self._trainer, self._monitor, self._result
        report, averaged = result.report, False
        if not report.stopped:
            report.step = self._step
        if monitor is not None:
            averaged = self._other.end(report.stopped)
            self._live = self._live_weights()
            monitor.finish()
            if averaged:
                monitor.deliver()
            self._show({"estimated_mse": report.estimated_mse})
        averaged = averaged or (self._options.average and monitor is not None)
        if (report.stopped or averaged) and self._batches and report.status != "diverged":
            result.checkpoint_path = self._stop_checkpoint.keep(
                changed=averaged or self._step > report.step
            )
        note_limit(report, messages.limit(trainer))
        result.last_line = closing_line(report, result.checkpoint_path)
        result.state = self.state()

    def interrupt(self) -> None:
        """Deliver the average with no delay, and with no help from other processes."""
        result, monitor = self._result, self._monitor
        if monitor is not None and self._options.average and self._live is None:
            self._live = self._live_weights()
            monitor.go_alone()
            monitor.deliver()
            if self._processes.size == 1 and self._batches:
                result.checkpoint_path = self._stop_checkpoint.keep(changed=True)
        note_limit(result.report, messages.limit(self._trainer))
        result.state = self.state()

    def state(self) -> dict[str, Any]:
        if self._monitor is None:
            return self._result.state
        state = self._monitor.state_dict()
        live = self._live or self._live_weights()
        return state | {"live": live} if live and not self._result.report.stopped else state

    def put_average_in(self, state_dict: dict[str, Any]) -> None:
        if self._options.average and self._monitor is not None and self._live is None:
            state_dict.update(by_name(self._module, self._monitor.delivered_weights()))

    def _live_weights(self) -> dict[str, Tensor] | None:
        """Training's own values of all that our average replaces."""
        if not self._options.average:
            return None
        changing = [p for p in self._module.parameters() if p.requires_grad]
        return by_name(
            self._module, {tensor: tensor for tensor in (*changing, *self._module.buffers())}
        )

    def _use(self, source: Source | None) -> None:
        if source is None:
            return
        if self._monitor is not None:
            self._monitor.change_rows(source)
            return
        trainer = self._trainer
        training = Training(
            self._module,
            self._rows.reader,
            guards.is_full_batch(trainer),
            trainer.accumulate_grad_batches,
            trainer.optimizers[0] if trainer.optimizers else None,
            self._other.weights,
            self._processes,
            other_callbacks(trainer),
            self._rows.replayer,
            self._verbose
            and getattr(
                trainer.progress_bar_callback, "is_enabled", bool(trainer.progress_bar_callback)
            ),
        )
        self._monitor = RunMonitor(training, source, self._options, self._step, self._result.state)
        self._result.report = self._monitor.report
        self._show(vars(self._monitor.latest))
        if self._advise is not None:
            self._advise(source)

    def _may_stop(self) -> bool:
        if self._thaw is None:
            self._thaw = last_thaw(self._trainer, self._module)
        return self._trainer.current_epoch >= self._thaw and not self._is_early

    def _show(self, values: dict[str, Any]) -> dict[str, float]:
        """Let callbacks and schedulers monitor these."""
        metrics = metrics_of(values)
        tensors = {name: torch.tensor(value, device="cpu") for name, value in metrics.items()}
        self._trainer.callback_metrics.update(tensors)
        if self._verbose and math.isfinite(metrics.get("ntk/ratio", math.inf)):
            self._trainer.progress_bar_metrics["ntk/ratio"] = metrics["ntk/ratio"]
        return metrics
