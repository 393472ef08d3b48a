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
from ntkstop.monitor.front_end import FrontEnd
from ntkstop.monitor.options import Options, WidthOption
from ntkstop.monitor.rule_run import Training
from ntkstop.monitor.run import Run
from ntkstop.residuals.batches import Source
from ntkstop.residuals.loaders import loader_source
from ntkstop.residuals.pairs import Unpack
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.internals import calling_trainer
from ntkstop.runtime.patches import nothing, replaced
from ntkstop.runtime.processes import Processes

try:
    from transformers import Trainer, TrainerCallback
    from transformers.trainer_utils import has_length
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
    with replaced(trainer, "log", nothing):
        yield


def _loss(trainer: Any, batch: Any) -> Any:
    """The whole step, so that `compute_loss` and its overrides count. It ends at `backward`."""
    return trainer.training_step(trainer.model, batch, torch.ones((), device=trainer.args.device))


class NTKEarlyStopping(FrontEnd, TrainerCallback):
    """Stop a `transformers.Trainer` when what is left of its residual looks like noise.

    `noise_variance`, `rule`, `unpack`, `forward`, `data`, `check_every`, `max_rows`, `residual`,
    `c`, `width_advice`, `seed`, `verbose`, `average` and `groups` are as for
    `ntkstop.NTKEarlyStopping`.

    Args:
        checkpoint: Have the Trainer save at the stop, unless its `save_strategy` is "no".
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
        width_advice: WidthOption = False,
        checkpoint: bool = True,
        seed: int = 0,
        verbose: bool = True,
        average: bool = False,
        groups: Any = None,
    ) -> None:
        self._run = Run(Options.among(locals()))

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
        stored = torch.load(path, "cpu", weights_only=True) if resumed and path.exists() else None
        self._run = Run(self._run.options, stored)
        self._run.begin(self._trainer.model, state.global_step, state.is_world_process_zero)

    def on_step_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if self._run.is_watching or self.report.stopped:
            return
        trainer, loader = self._trainer, objects["train_dataloader"]
        processes = Processes(args.process_index, args.world_size, _broadcast)
        stand_ins, steps = partial(_stand_ins, trainer), args.gradient_accumulation_steps
        departures = {
            "gradient clipping": args.max_grad_norm,
            "a learning-rate scheduler": args.lr_scheduler_type != "constant",
        }
        training = Training(
            trainer.model,
            Replayer(trainer.model, partial(_loss, trainer), stand_ins, (trainer,)),
            has_length(loader) and len(loader) <= steps,
            getattr(trainer.optimizer, "optimizer", trainer.optimizer),
            args.train_batch_size,
            steps,
            [name for name, present in departures.items() if present],
            processes=processes,
            shows_progress=not args.disable_tqdm,
        )
        self._run.watch(training, partial(self._rows, loader, processes))

    def _rows(self, loader: Any, processes: Processes) -> Source | None:
        options = self._run.options
        if isinstance(loader.dataset, IterableDataset):
            if options.data is not None:
                return None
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
        run = self._run
        if run.advance(state.global_step, math.ceil(state.epoch)):
            for callback in self._trainer.callback_handler.callbacks:
                bar: Any = getattr(callback, "training_bar", None)
                if run.options.verbose and hasattr(bar, "set_postfix"):
                    bar.set_postfix({"ntk/ratio": f"{run.logs['ntk/ratio']:.3g}"})
            if run.report.stopped:
                run.end("")
                control.should_save |= bool(run.options.checkpoint) and args.save_strategy != "no"
        control.should_training_stop |= run.report.stopped

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        state.log_history[-1].update(self._run.logs)

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        stored, folder = (
            self._run.state_dict(),
            Path(args.output_dir, f"checkpoint-{state.global_step}"),
        )
        if stored and args.should_save and folder.is_dir():
            torch.save(stored, folder / STATE_FILE)
        self._run.checkpoint_path = str(folder) if self.report.stopped else None

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if not self.report.stopped:
            at_limit = state.global_step >= state.max_steps
            self._run.end("the Trainer's limit" if at_limit else "another callback")
        self._run.release()
        self._run.say()
        self._trainer = None
