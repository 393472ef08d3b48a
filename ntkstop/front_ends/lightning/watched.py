"""One call of `trainer.fit`, told to a `Run`."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial

import torch
from torch import Tensor

from ntkstop.batches.source import Batches, Source, ready_batches
from ntkstop.front_ends.lightning import guards
from ntkstop.front_ends.lightning.checkpoints import Checkpoints
from ntkstop.front_ends.lightning.neighbours import (
    OtherAverage,
    last_unfreezing,
    monitored_logs,
    other_callbacks,
)
from ntkstop.front_ends.lightning.rows import TrainingRows, processes_of
from ntkstop.front_ends.lightning.stand_ins import alone, stand_ins, training_loss
from ntkstop.kernels.predictor import has_lazy_layers
from ntkstop.monitor.messages.wording import LOGGED
from ntkstop.monitor.run import Run
from ntkstop.monitor.training import Training
from ntkstop.monitor.weights.snapshots import NamedWeights, are_finite, copy_of
from ntkstop.readers.choice import examine
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.aliases import Batch, LightningModule, LightningTrainer
from ntkstop.runtime.patches import first_among


class WatchedFit:
    """`checkpoint_path` names the file that holds the final weights, once there is one."""

    def __init__(
        self, trainer: LightningTrainer, module: LightningModule, run: Run, callback: object
    ) -> None:
        self.checkpoint_path: str | None = None
        self._trainer = trainer
        self._module = module
        self._run = run
        self._rows = TrainingRows(trainer, module, run.options)
        self._checkpoints = Checkpoints(trainer, run.options.checkpoint)
        self._other = OtherAverage(trainer, module, refused=bool(run.options.average))
        self._monitored = monitored_logs(trainer)
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        self._replayer = Replayer(
            module,
            training_loss(trainer, module),
            partial(stand_ins, trainer, module),
            (trainer.datamodule, *trainer.optimizers, *schedulers),
            takes_index=True,
        )
        self._has_seen_a_batch = False
        self._has_trained = False
        self._has_trained_past_the_stop = False
        self._is_early = False
        run.begin(self._training(), trainer.global_step)
        trainer.should_stop |= run.report.stopped
        worst = {f"ntk/{name}": value for name, value in LOGGED.items()}
        self._show({key: worst[key] for key in self._monitored if key in worst})
        self._arrangements = ExitStack()
        self._arrangements.enter_context(first_among(trainer, "callbacks", lambda c: c is callback))
        self._arrangements.enter_context(
            self._checkpoints.true_to_their_scores(run.evaluated_weights)
        )

    def _training(self) -> Training:
        trainer = self._trainer
        bar = trainer.progress_bar_callback
        return Training(
            self._module,
            self._replayer,
            trainer.optimizers[0] if trainer.optimizers else None,
            guards.is_full_batch(trainer),
            getattr(trainer.train_dataloader, "batch_size", None),
            trainer.accumulate_grad_batches,
            guards.departures_from_descent(trainer),
            self._other.weights if self._other.exists else None,
            processes_of(trainer),
            other_callbacks(trainer),
            shows_progress=getattr(bar, "is_enabled", bool(bar)),
            validation_remedy="train on them too" if guards.validates(trainer) else None,
        )

    def before_epoch(self) -> None:
        self._rows.note_epoch()

    def before_batch(self, batch: Batch) -> None:
        # Watching swaps the signal handlers, which is too slow for every step.
        if not self._rows.awaits_rows:
            return
        # Lazy layers get their sizes, and their random weights, from training's first batch.
        if self._run.next_check is not None or not has_lazy_layers(self._module):
            self._watch(partial(self._rows_before, batch))

    def _rows_before(self, batch: Batch) -> Source | None:
        run = self._run
        is_check_next = run.report.step + 1 >= (run.next_check or 0)
        source = self._rows.before_batch(batch, wanted=is_check_next)
        if source is None and not self._has_seen_a_batch:
            # A stream is monitored later, but what never could be is refused now.
            first = Batches(ready_batches([batch]), 0)
            processes_of(self._trainer).gather(
                partial(examine, self._replayer, run.options.hints, first)
            )
        self._has_seen_a_batch = True
        return source

    def _watch(self, rows: Callable[[], Source | None]) -> None:
        run = self._run
        was_watching = run.next_check is not None
        run.watch(rows)
        if run.next_check is not None and not was_watching:
            guards.require_logs(self._monitored, run.logs())
            self._show(run.logs())

    def before_backward(self, loss: Tensor) -> None:
        run = self._run
        is_first_step = not (self._has_trained or run.report.history)
        if run.options.is_paper and is_first_step and (mse := run.logs().get("ntk/training_mse")):
            guards.require_mse_loss(self._trainer, loss, mse)

    def after_batch(self) -> None:
        trainer = self._trainer
        run = self._run
        self._has_trained = True
        self._has_trained_past_the_stop = run.report.stopped
        self._checkpoints.note_step()
        # Under manual optimization with raw optimizers, Lightning counts no steps.
        counted = trainer.global_step
        step = counted if counted or self._module.automatic_optimization else None
        was_early = self._is_early
        self._is_early = guards.is_before_the_minimum(trainer)
        is_due = None  # the run's own spacing decides
        if self._other.is_closing:
            is_due = False
        elif was_early and not self._is_early:
            is_due = True
        if run.advance(step, trainer.current_epoch, self._may_stop, is_due):
            self._log(run.logs())
        elif self._monitored and trainer.is_last_batch and not run.report.stopped:
            # To a scheduler, a value that is held between checks looks like a plateau.
            self._log(run.logs(most_epochs=0))
        trainer.should_stop |= run.report.stopped

    def _log(self, logs: dict[str, float]) -> None:
        self._show(logs)
        for logger in self._trainer.loggers:
            # Lightning's own entries for a step carry the count from before it.
            logger.log_metrics(logs, step=self._run.report.step - 1)

    def after_epoch(self) -> None:
        if self._rows.collects and not self._trainer.fast_dev_run:
            self._watch(self._rows.after_epoch)

    def weights_to_save(self) -> NamedWeights:
        """What a checkpoint in mid-run holds in place of the module's own weights."""
        if not self._checkpoints.holds_average:
            return {}
        return copy_of(self._module.state_dict(keep_vars=True), self._run.evaluated_weights())

    def end(self) -> None:
        with self._arrangements:
            self._end(guards.limit(self._trainer), is_interrupted=False)

    def abort(self, exception: BaseException) -> bool:
        """Whether the run has ended. After a mere error, the weights stay for the user to see."""
        with self._arrangements:
            is_interrupt = isinstance(exception, KeyboardInterrupt)
            if not is_interrupt and are_finite(self._module):
                return False
            with alone(self._trainer):
                self._end("an interrupt" if is_interrupt else "an error", is_interrupted=True)
        return True

    def _end(self, limit: str, is_interrupted: bool) -> None:
        run = self._run
        report = run.report
        # Another average's callback has saved its twin, even one that never began to average.
        is_replaced = run.end(limit, is_interrupted) or self._other.exists
        self._other.adopt_the_module()
        self._show(run.logs())
        if (report.stopped or is_replaced) and self._has_trained and are_finite(self._module):
            changed = is_replaced or self._has_trained_past_the_stop
            self.checkpoint_path = self._checkpoints.save_the_end(changed)

    @cached_property
    def _last_unfreezing(self) -> int:
        return last_unfreezing(self._trainer, self._module)

    def _may_stop(self) -> bool:
        return self._trainer.current_epoch >= self._last_unfreezing and not self._is_early

    def _show(self, logs: dict[str, float]) -> None:
        """Let callbacks and schedulers monitor these."""
        tensors = {name: torch.tensor(value, device="cpu") for name, value in logs.items()}
        self._trainer.callback_metrics.update(tensors)
        if self._run.options.verbose and math.isfinite(logs.get("ntk/ratio", math.inf)):
            self._trainer.progress_bar_metrics["ntk/ratio"] = logs["ntk/ratio"]
