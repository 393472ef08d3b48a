"""`NTKEarlyStopping` for the `Trainer` of Hugging Face's transformers."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import IterableDataset

from ntkstop.batches.loaders import loader_source
from ntkstop.batches.source import Source
from ntkstop.front_ends.base import FrontEnd
from ntkstop.kernels.predictor import Forward
from ntkstop.monitor.options import Options, WidthOption
from ntkstop.monitor.run import Run
from ntkstop.monitor.training import Training
from ntkstop.monitor.weights.snapshots import are_finite
from ntkstop.readers.choice import Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.aliases import Batch, Groups, Loader, Pair
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.frameworks import TrainerCall, on_one_gpu, placer_of, unprepared
from ntkstop.runtime.patches import THIS_THREAD, first_among, nothing, replaced
from ntkstop.runtime.processes import Processes

try:
    from transformers import (
        PrinterCallback,
        ProgressCallback,
        Trainer,
        TrainerCallback,
        TrainerControl,
        TrainerState,
        TrainingArguments,
    )
    from transformers.trainer_utils import has_length
except ImportError as error:
    raise ImportError(
        'ntkstop.transformers needs the extra: pip install ".[transformers]"'
    ) from error


STATE_FILE = "ntkstop.pt"


def _broadcast(value: Any, source: int) -> Any:
    torch.distributed.broadcast_object_list(values := [value], source)
    return values[0]


def _set_aside(folder: Path) -> None:
    """The Trainer would write our checkpoint over an earlier run's of the same step."""
    if folder.exists():
        names = (folder.with_name(f"earlier-{n}-{folder.name}") for n in count(1))
        folder.rename(next(name for name in names if not name.exists()))


def _processes(args: TrainingArguments) -> Processes:
    return Processes(args.process_index, args.world_size, _broadcast)


@contextmanager
def _stand_ins(trainer: Trainer) -> Iterator[None]:
    with (
        replaced(trainer, "log", nothing),
        # The loss of one batch, with no factor for accumulation or for a loss scaler.
        replaced(trainer, "current_gradient_accumulation_steps", 1),
        replaced(trainer.args, "gradient_accumulation_steps", 1),
        replaced(trainer.accelerator, "backward", lambda loss, **_: loss.backward()),
        on_one_gpu(trainer.args),
    ):
        yield


def _loss(trainer: Trainer, batch: Batch) -> Any:
    """The whole step, so that `compute_loss` and its overrides count. It ends at `backward`."""
    takes_device = "device" in inspect.signature(trainer.get_batch_samples).parameters
    _, labels = trainer.get_batch_samples(iter([batch]), 1, *[trainer.args.device] * takes_device)
    return trainer.training_step(trainer.model, batch, labels)


class NTKEarlyStopping(FrontEnd, TrainerCallback):
    """Stop a `transformers.Trainer` when what is left of its residual looks like noise.

    `noise_variance`, `rule`, `unpack`, `forward`, `loss`, `data`, `check_every`, `max_rows`,
    `residual`, `c`, `width_advice`, `seed`, `verbose`, `average`, `groups` and `restore_best` are
    as for `ntkstop.NTKEarlyStopping`.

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
        loss: Loss | None = None,
        data: Pair | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        residual: str | None = None,
        c: float = 1.0,
        width_advice: WidthOption = False,
        checkpoint: bool = True,
        seed: int = 0,
        verbose: bool = True,
        average: bool | None = None,
        groups: Groups = None,
        restore_best: bool = True,
    ) -> None:
        self._run = Run(Options.among(locals()))

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **objects: Any
    ) -> None:
        self._take_down()
        self._call = call = TrainerCall.running(Trainer)
        if call.trainer.is_fsdp_enabled or call.trainer.is_deepspeed_enabled:
            raise InputError(
                "NTKEarlyStopping needs the whole model in one process, and FSDP and DeepSpeed "
                "shard it. Use plain DDP, or stop on a hold-out."
            )
        path = Path(call.resumed or "", STATE_FILE)
        is_stored = call.resumed and path.exists()
        stored = torch.load(path, "cpu", weights_only=True) if is_stored else None
        self._run = Run(self._run.options, stored)
        self._run.begin(self._training(args, objects["train_dataloader"]), state.global_step)
        self._has_ended = self.report.stopped
        self._must_save = False
        self._checkpoint_path = str(call.resumed) if self.report.stopped else None
        self._arrangements = stack = ExitStack()
        handler = call.trainer.callback_handler
        stack.enter_context(first_among(handler, "callbacks", lambda callback: callback is self))
        stack.enter_context(call.saving_within(self._with_our_state))
        stack.enter_context(call.training_within(self._ending_on_interrupt))

    def _take_down(self) -> None:
        """The Trainer has no hook for an error, so an earlier fit may have left them up."""
        self.__dict__.pop("_arrangements", ExitStack()).close()

    @contextmanager
    def _with_our_state(self) -> Iterator[None]:
        """Not in `on_save`, which the checkpoint on preemption leaves out."""
        yield
        stored = self._run.state_dict()
        folder = self._call.checkpoint_folder()
        if stored and self._call.trainer.args.should_save and folder.is_dir():
            torch.save(stored, folder / STATE_FILE)
        if self._must_save or self.report.stopped:
            self._checkpoint_path = str(folder)
            self._must_save = False

    @contextmanager
    def _ending_on_interrupt(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if THIS_THREAD.is_measuring:  # a replay of the step ends in an exception of ours
                raise
            if isinstance(error, KeyboardInterrupt) or not are_finite(self._call.trainer.model):
                self._run.end("an interrupt", is_interrupted=True)
                self._run.release()
            self._take_down()
            raise

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **objects: Any
    ) -> None:
        if self._run.next_check is None and not self._has_ended:
            self._run.watch(partial(self._rows, objects["train_dataloader"], _processes(args)))

    def _training(self, args: TrainingArguments, loader: Loader) -> Training:
        trainer = self._call.trainer
        optimizer = getattr(trainer.optimizer, "optimizer", trainer.optimizer)
        owners = (trainer, optimizer)
        steps = args.gradient_accumulation_steps
        departures = {
            "gradient clipping": args.max_grad_norm,
            "a learning-rate scheduler": args.lr_scheduler_type != "constant",
        }
        return Training(
            trainer.model,
            Replayer(trainer.model, partial(_loss, trainer), partial(_stand_ins, trainer), owners),
            optimizer,
            has_length(loader) and len(loader) <= steps,
            args.train_batch_size,
            steps,
            [name for name, present in departures.items() if present],
            processes=_processes(args),
            shows_progress=not args.disable_tqdm,
            validation_remedy="train on them too" if args.eval_strategy != "no" else None,
        )

    def _rows(self, loader: Loader, processes: Processes) -> Source | None:
        options = self._run.options
        if isinstance(loader.dataset, IterableDataset):
            if options.data is not None:
                return None
            raise InputError(
                "The training data is a stream, which a callback of this Trainer cannot read "
                "without using it up. Use a data set with indices, or pass rows as data=(x, y)."
            )
        # accelerate wraps the batch sampler, to give each process its shard.
        plain = copy.copy(unprepared(loader))
        batches = getattr(loader.batch_sampler, "batch_sampler", loader.batch_sampler)
        vars(plain)["batch_sampler"] = batches
        place = placer_of(loader)
        return loader_source(plain, options.rows, options.seed, processes, place, is_shared=True)

    def on_pre_optimizer_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        if self.report.stopped:
            # The Trainer always takes one step, even when it resumes a stopped run.
            self._call.trainer.model.zero_grad(set_to_none=True)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **objects: Any
    ) -> None:
        run = self._run
        is_last = state.global_step >= state.max_steps
        if run.advance(state.global_step, math.ceil(state.epoch)):
            self._log(args, state, control, objects)
        # Before the Trainer evaluates and saves, so that both see the weights that stay.
        if (run.report.stopped or is_last) and not self._has_ended:
            self._end(args, control, "the Trainer's limit")
        control.should_training_stop |= run.report.stopped

    def _end(self, args: TrainingArguments, control: TrainerControl, limit: str) -> None:
        run = self._run
        is_replaced = run.end(limit)
        self._has_ended = True
        if not (is_replaced or run.report.stopped):
            return
        if args.load_best_model_at_end:
            # So that these weights are among its candidates. An epoch's end evaluates by itself.
            control.should_evaluate |= args.eval_strategy == "steps"
        saves = run.options.checkpoint or args.load_best_model_at_end
        self._must_save = bool(saves) and args.save_strategy != "no"
        if self._must_save and run.report.stopped and args.should_save:
            _set_aside(self._call.checkpoint_folder())
        control.should_save |= self._must_save

    def _log(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        objects: dict[str, Any],
    ) -> None:
        """In a dictionary of our own: the Trainer reads back those that it logs."""
        run = self._run
        logs = run.logs()
        for callback in self._call.trainer.callback_handler.callbacks:
            bar: Any = getattr(callback, "training_bar", None)
            if run.options.verbose and hasattr(bar, "set_postfix") and "ntk/ratio" in logs:
                bar.set_postfix({"ntk/ratio": f"{logs['ntk/ratio']:.3g}"})
            if callback is not self and not isinstance(
                callback, PrinterCallback | ProgressCallback
            ):
                callback.on_log(args, state, control, logs=dict(logs), **objects)

    def on_log(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        logs: Any = None,
        **_: object,
    ) -> None:
        state.log_history[-1].update(self._run.logs())

    def on_evaluate(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        if getattr(self, "_must_save", False) and args.save_strategy == "best":
            # The Trainer is about to overrule `should_save`, unless this step is its best.
            self._call.save()

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        run = self._run
        self._take_down()
        best = args.load_best_model_at_end and state.best_model_checkpoint
        is_ours = best and self._has_ended and Path(best).name == f"checkpoint-{run.report.step}"
        if not is_ours and (best or not self._has_ended):
            run.end("another callback", keeps_weights=bool(best))
        if self._checkpoint_path and args.should_save and not Path(self._checkpoint_path).is_dir():
            self._checkpoint_path = None  # `save_total_limit` has removed it
        run.release()
        run.close(self._checkpoint_path)
        del self._call
