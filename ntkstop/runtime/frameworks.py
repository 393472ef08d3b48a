"""What we use of the insides of transformers, accelerate and scikit-learn. Tests pin all of it.

They do not tell a callback who is calling, so that is read from the call stack.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from ntkstop.runtime.aliases import Batch, Groups, Loader
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.patches import around, replaced

Context = Callable[[], AbstractContextManager[None]]


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


@dataclass(frozen=True)
class TrainerCall:
    """A transformers `Trainer` at work, the checkpoint that it resumed, and any search's trial."""

    trainer: Any
    resumed: str | None
    trial: Any

    @classmethod
    def running(cls, kind: type) -> TrainerCall:
        for names in (frame.f_locals for frame in _callers()):
            if isinstance(names.get("self"), kind) and "resume_from_checkpoint" in names:
                return cls(names["self"], names["resume_from_checkpoint"], names.get("trial"))
        raise InputError(
            "ntkstop.transformers.NTKEarlyStopping was not called by a transformers Trainer, so it "
            "cannot reach the loss. In a loop of your own, use ntkstop.NTKMonitor.from_loss."
        )

    def checkpoint_folder(self) -> Path:
        step = self.trainer.state.global_step
        return Path(self.trainer._get_output_dir(self.trial), f"checkpoint-{step}")

    def saving_within(self, context: Context) -> AbstractContextManager[None]:
        """Meanwhile, the Trainer writes each checkpoint within `context()`."""
        return around(self.trainer, "_save_checkpoint", context)

    def training_within(self, context: Context) -> AbstractContextManager[None]:
        """Meanwhile, it trains within `context()`. Before transformers 5, only its steps do."""
        name = "_run_epoch" if hasattr(self.trainer, "_run_epoch") else "training_step"
        return around(self.trainer, name, context)

    def save(self) -> None:
        self.trainer._save_checkpoint(self.trainer.model_wrapped, self.trial)


def on_one_gpu(arguments: Any) -> AbstractContextManager[None]:
    """A Trainer corrects its loss for `DataParallel`, and we run the model without that."""
    return replaced(arguments, "_n_gpu", min(1, arguments.n_gpu))


def unprepared(loader: Loader) -> Loader:
    """The user's own loader, if accelerate has wrapped it."""
    return getattr(loader, "base_dataloader", loader)


def placer_of(loader: Loader) -> Callable[[Batch], Batch]:
    """What a loader that accelerate has prepared does to each batch."""
    if unprepared(loader) is loader or getattr(loader, "device", None) is None:
        return lambda batch: batch
    from accelerate.utils import send_to_device

    return partial(send_to_device, device=loader.device)


def groups_of_the_fold(groups: Groups) -> Groups:
    """The groups of the rows that scikit-learn's cross-validation, if any, has cut out.

    Without `groups`, they are the ones that it was given, and that it tells only to its splitter.
    """
    folds = []
    for frame in _callers():
        if frame.f_globals.get("__name__", "").startswith("sklearn.model_selection"):
            names = frame.f_locals
            if frame.f_code.co_name in ("_fit_and_score", "_fit_and_predict"):
                folds.append((len(names["X"]), names["train"]))
            elif groups is None and "routed_params" in names:
                groups = names["routed_params"].splitter.split.get("groups")
    for rows, fold in reversed(folds):
        if groups is not None and len(groups) == rows:
            labels = list(groups.to_numpy() if hasattr(groups, "to_numpy") else groups)
            groups = [labels[row] for row in fold]
    return groups
