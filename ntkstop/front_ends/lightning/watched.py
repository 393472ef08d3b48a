"""One call of `trainer.fit`, told to a `Run`."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ntkstop.batches.source import Batches, Source, likely_rows, ready_batches
from ntkstop.front_ends.lightning import guards
from ntkstop.front_ends.lightning.checkpoints import StopCheckpoint
from ntkstop.front_ends.lightning.neighbours import (
    OtherAverage,
    last_thaw,
    monitors_our_logs,
    other_callbacks,
)
from ntkstop.front_ends.lightning.rows import TrainingRows, processes_of
from ntkstop.front_ends.lightning.stand_ins import stand_ins, training_loss
from ntkstop.kernels.predictor import has_lazy_layers
from ntkstop.monitor.messages.wording import LOGGED
from ntkstop.monitor.rules.base import Training
from ntkstop.monitor.run import Run
from ntkstop.readers.choice import examine
from ntkstop.replay.replayer import Replayer


class WatchedFit:
    def __init__(self, trainer: Any, module: Any, run: Run) -> None:
        self._trainer = trainer
        self._module = module
        self._run = run
        self._rows = TrainingRows(trainer, module, run.options)
        self._stop_checkpoint = StopCheckpoint(trainer, run.options.checkpoint)
        self._other = OtherAverage(trainer, module, refused=run.options.average)
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        self._replayer = Replayer(
            module,
            training_loss(trainer, module),
            partial(stand_ins, trainer, module),
            (trainer.datamodule, *trainer.optimizers, *schedulers),
        )
        self._batch_size: int | None = None
        self._is_early = False
        run.begin(module, trainer.global_step, trainer.is_global_zero)
        if guards.validates(trainer):
            run.note_validation_rows()
        trainer.should_stop |= run.report.stopped
        self._show({f"ntk/{name}": worst for name, worst in LOGGED.items()})

    def before_epoch(self) -> None:
        self._rows.note_epoch()

    def before_batch(self, batch: Any) -> None:
        run = self._run
        trainer = self._trainer
        # Lazy layers get their sizes, and their random weights, from training's first batch.
        is_lazy = not run.is_watching and has_lazy_layers(self._module)
        if run.report.stopped or run.has_given_up or is_lazy:
            return
        is_first = self._batch_size is None
        if not (is_first or self._rows.awaits_rows):
            # The guard swaps the signal handlers, which is too slow for every step.
            return
        source = None
        if is_first:
            size = getattr(trainer.train_dataloader, "batch_size", None)
            self._batch_size = size or likely_rows(batch)
        with run.guarded(self._replayer):
            source = self._rows.before_batch(batch, wanted=run.step + 1 >= run.next_check)
            if source is None and is_first:
                # A stream is judged later, but what never could be is refused now.
                first = Batches(ready_batches([batch]), 0)
                processes_of(trainer).gather(
                    partial(examine, self._replayer, run.options.hints, first)
                )
        self._watch(source)

    def before_backward(self, loss: Tensor) -> None:
        run = self._run
        if run.options.is_paper and run.latest and not (run.has_trained or run.report.history):
            guards.require_mse_loss(self._trainer, loss, run.latest.training_mse)

    def after_batch(self) -> None:
        trainer = self._trainer
        run = self._run
        self._stop_checkpoint.note_step()
        # Under manual optimization with raw optimizers, Lightning counts no steps.
        uncounted = not (self._module.automatic_optimization or trainer.global_step)
        step = run.step + 1 if uncounted else trainer.global_step
        was_early = self._is_early
        self._is_early = guards.is_before_the_minimum(trainer)
        is_due = None  # the run's own spacing decides
        if self._other.is_closing:
            is_due = False
        elif was_early and not self._is_early:
            is_due = True
        if run.advance(step, trainer.current_epoch, self._may_stop, is_due):
            self._log()
        if trainer.is_last_batch and self._is_monitored and run.refresh_logs():
            self._log()
        trainer.should_stop |= run.report.stopped

    def _log(self) -> None:
        run = self._run
        self._show(run.logs)
        for logger in self._trainer.loggers:
            # Lightning's own entries for a step carry the count from before it.
            logger.log_metrics(run.logs, step=run.step - 1)

    @cached_property
    def _is_monitored(self) -> bool:
        return monitors_our_logs(self._trainer)

    def after_epoch(self) -> None:
        run = self._run
        if not (run.report.stopped or self._trainer.fast_dev_run or run.has_given_up):
            self._watch(self._rows.after_epoch())

    def end(self) -> None:
        run = self._run
        report = run.report
        averaged = run.is_watching and (self._other.end(report.stopped) or run.options.average)
        run.end(guards.limit(self._trainer), deliver=averaged)
        self._other.keep_the_module()
        self._show(run.logs)
        is_replaced = averaged or run.went_back
        if (report.stopped or is_replaced) and run.has_trained and report.status != "diverged":
            changed = is_replaced or run.step > report.step
            run.checkpoint_path = self._stop_checkpoint.keep(changed)

    def interrupt(self) -> None:
        run = self._run
        run.interrupt()
        averaged = run.is_watching and run.options.average and run.has_trained
        if averaged and self._trainer.world_size == 1:
            run.checkpoint_path = self._stop_checkpoint.keep(changed=True)

    def _watch(self, source: Source | None) -> None:
        if source is None:
            return
        trainer = self._trainer
        bar = trainer.progress_bar_callback
        training = Training(
            self._module,
            self._replayer,
            guards.is_full_batch(trainer),
            trainer.optimizers[0] if trainer.optimizers else None,
            self._batch_size,
            trainer.accumulate_grad_batches,
            guards.departures_from_descent(trainer),
            self._other.weights,
            processes_of(trainer),
            other_callbacks(trainer),
            getattr(bar, "is_enabled", bool(bar)),
        )
        self._run.watch(training, lambda: source)
        self._show(self._run.logs)

    @cached_property
    def _last_thaw(self) -> int:
        return last_thaw(self._trainer, self._module)

    def _may_stop(self) -> bool:
        return self._trainer.current_epoch >= self._last_thaw and not self._is_early

    def _show(self, logs: dict[str, float]) -> None:
        """Let callbacks and schedulers monitor these."""
        tensors = {name: torch.tensor(value, device="cpu") for name, value in logs.items()}
        self._trainer.callback_metrics.update(tensors)
        if self._run.options.verbose and math.isfinite(logs.get("ntk/ratio", math.inf)):
            self._trainer.progress_bar_metrics["ntk/ratio"] = logs["ntk/ratio"]
