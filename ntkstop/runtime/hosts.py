"""The private names of transformers and scikit-learn that we use. Their front ends' tests pin them.

Neither tells a callback who is calling, so that is read from the call stack.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any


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
        raise ValueError(
            "ntkstop.transformers.NTKEarlyStopping was not called by a transformers Trainer, so it "
            "cannot reach the loss. In a loop of your own, use ntkstop.NTKMonitor.from_loss."
        )

    def checkpoint_folder(self) -> Path:
        step = self.trainer.state.global_step
        return Path(self.trainer._get_output_dir(self.trial), f"checkpoint-{step}")

    def save(self) -> None:
        self.trainer._save_checkpoint(self.trainer.model_wrapped, self.trial)


def groups_of_the_fold(groups: Any) -> Any:
    """Those of the rows that scikit-learn's cross-validation, if one is running, has cut out.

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
