"""`NTKEarlyStopping` for the `Trainer` of Hugging Face's transformers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from ntkstop.kernels.predictor import Forward
from ntkstop.monitor.failures import refusing
from ntkstop.monitor.loop import in_training_mode
from ntkstop.monitor.messages import closing_line, metrics_of, note_limit
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report
from ntkstop.monitor.rule_run import Training
from ntkstop.monitor.run import RunMonitor
from ntkstop.monitor.state import report_in
from ntkstop.residuals.batches import Source
from ntkstop.residuals.choice import BatchFormat
from ntkstop.residuals.loaders import loader_source
from ntkstop.residuals.pairs import Unpack, pair_source
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.internals import calling_trainer, replaced
from ntkstop.runtime.processes import Processes

try:
    from transformers import Trainer, TrainerCallback
except ImportError as error:
    raise ImportError(
        'ntkstop.transformers needs the extra: pip install ".[transformers]"'
    ) from error

__all__ = ["NTKEarlyStopping"]

STATE_FILE = "ntkstop.pt"


def _broadcast(value: Any, source: int) -> Any:
    torch.distributed.broadcast_object_list(values := [value], source)
    return values[0]


@contextmanager
def _stand_ins(trainer: Any) -> Iterator[None]:
    """Runs inside `measuring`, which puts the mixed-precision wrapper back on the model."""
    trainer.accelerator.unwrap_model(trainer.model, keep_fp32_wrapper=False)
    with replaced(trainer, "log", lambda *_, **__: None), in_training_mode(trainer.model):
        yield


def _loss(trainer: Any, batch: Any) -> Any:
    """The whole step, so that `compute_loss` and its overrides count. It ends at `backward`."""
    return trainer.training_step(trainer.model, batch, torch.ones((), device=trainer.args.device))


class NTKEarlyStopping(TrainerCallback):
    """Stop a `transformers.Trainer` when what is left of its residual looks like noise.

    `noise_variance`, `unpack`, `forward`, `data`, `check_every`, `max_rows`, `c`, `seed`,
    `verbose`, `average` and `groups` are as for `ntkstop.NTKEarlyStopping`.

    Args:
        checkpoint: Have the Trainer save at the stop, unless its `save_strategy` is "no".

    Attributes:
        checkpoint_path: The folder of that checkpoint, if one was written.
    """

    def __init__(
        self,
        noise_variance: float | list[float] | None = None,
        *,
        unpack: Unpack | None = None,
        forward: Forward | None = None,
        data: tuple[Any, Any] | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        c: float = 1.0,
        checkpoint: bool = True,
        seed: int = 0,
        verbose: bool = True,
        average: bool = False,
        groups: Any = None,
    ) -> None:
        self._options = Options(
            noise_variance, "adaptive", check_every, max_rows, None, c, seed, average, groups
        )
        self._batch_format = BatchFormat(unpack, forward, data)
        self._checkpoint, self._verbose = checkpoint, verbose
        self._report = Report()
        self._monitor: RunMonitor | None = None
        self.checkpoint_path: str | None = None

    @property
    def report(self) -> Report:
        """The verdict and its history."""
        return self._report

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._trainer, resumed = calling_trainer(Trainer)
        if self._trainer.is_fsdp_enabled or self._trainer.is_deepspeed_enabled:
            raise ValueError(
                "NTKEarlyStopping needs the whole model in one process, and FSDP and DeepSpeed "
                "shard it. Use plain DDP, or stop on a hold-out."
            )
        if args.load_best_model_at_end:
            warnings.warn(
                "ntkstop: load_best_model_at_end may replace the weights that the report is "
                "about. Set it to False.",
                stacklevel=2,
            )
        path = Path(resumed or "", STATE_FILE)
        self._state = (
            torch.load(path, "cpu", weights_only=True) if resumed and path.exists() else None
        )
        self._report = report_in(self._state) if self._state else Report(step=state.global_step)
        self._monitor = self.checkpoint_path = None

    def on_step_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if self._monitor is not None or self.report.stopped:
            return
        trainer, loader = self._trainer, objects["train_dataloader"]
        processes = Processes(args.process_index, args.world_size, _broadcast)
        replayer = Replayer(
            trainer.model, partial(_loss, trainer), partial(_stand_ins, trainer), (trainer,)
        )
        with refusing():
            source = self._source(loader, processes)
            training = Training(
                trainer.model,
                partial(self._batch_format.reader, replayer),
                full_batch=source.training_batches <= args.gradient_accumulation_steps,
                batches_per_step=args.gradient_accumulation_steps,
                processes=processes,
                replayer=replayer,
                shows_progress=self._verbose and not args.disable_tqdm,
            )
            self._monitor = RunMonitor(
                training, source, self._options, state.global_step, self._state
            )
        self._report = self._monitor.report

    def _source(self, loader: Any, processes: Processes) -> Source:
        options, data = self._options, self._batch_format.data
        if data is not None:
            size = self._trainer.args.train_batch_size
            return pair_source(*data, size, options.rows, options.seed, processes)
        if isinstance(loader.dataset, IterableDataset):
            raise ValueError(
                "The training data is a stream, which a callback of this Trainer cannot read "
                "without using it up. Use a data set with indices, or pass rows as data=(x, y)."
            )
        # accelerate wraps the batch sampler, to give each process its share.
        batches = getattr(loader.batch_sampler, "batch_sampler", loader.batch_sampler)
        plain = DataLoader(loader.dataset, batch_sampler=batches, collate_fn=loader.collate_fn)
        return loader_source(plain, options.rows, options.seed, processes, is_shared=True)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.report.stopped:
            # The Trainer always takes one step, even when it resumes a stopped run.
            self._trainer.model.zero_grad(set_to_none=True)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if (monitor := self._monitor) is not None:
            self.report.epoch, before = math.ceil(state.epoch), monitor.latest
            if monitor.advance(state.global_step):
                monitor.finish()
                control.should_save |= self._checkpoint and args.save_strategy != "no"
            for callback in self._trainer.callback_handler.callbacks:
                bar = getattr(callback, "training_bar", None)
                if self._verbose and monitor.latest is not before and hasattr(bar, "set_postfix"):
                    bar.set_postfix({"ntk/ratio": f"{monitor.latest.ratio:.3g}"})  # type: ignore[union-attr]
        control.should_training_stop |= self.report.stopped

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        if self._monitor is not None:
            state.log_history[-1].update(metrics := metrics_of(vars(self._monitor.latest)))
            logs.update(metrics)

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        stored = self._monitor.state_dict() if self._monitor else self._state
        folder = Path(args.output_dir, f"checkpoint-{state.global_step}")
        if stored and args.should_save and folder.is_dir():
            torch.save(stored, folder / STATE_FILE)
        self.checkpoint_path = str(folder) if self.report.stopped else None

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._monitor is not None and not self.report.stopped:
            self._monitor.finish()
        at_limit = state.global_step >= state.max_steps
        note_limit(self.report, "the Trainer's limit" if at_limit else "another callback")
        self._monitor = self._trainer = None
        if self._verbose and state.is_world_process_zero:
            print(closing_line(self.report, self.checkpoint_path))
