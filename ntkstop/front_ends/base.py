"""What every front end shows of its run, and how it is pickled."""

from __future__ import annotations

from typing import Any

import torch

from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check, Report
from ntkstop.monitor.run import Run
from ntkstop.monitor.storage.migrations import VERSION, migrated_pickle
from ntkstop.released import EARLIER_MODULES
from ntkstop.runtime.aliases import StoredState
from ntkstop.width.advice import WidthAdvice


class FrontEnd:
    _run: Run
    _checkpoint_path: str | None = None

    def __init_subclass__(cls, **arguments: Any) -> None:
        """Some packages save the trainer's callbacks with the model, and load it safely."""
        super().__init_subclass__(**arguments)
        if cls.__module__.startswith("ntkstop."):
            earlier_name = f"{EARLIER_MODULES[cls.__module__]}.{cls.__name__}"
            torch.serialization.add_safe_globals([cls, (cls, earlier_name), Report, Check])

    @property
    def report(self) -> Report:
        """The verdict and its history."""
        return self._run.report

    @property
    def advice(self) -> WidthAdvice | None:
        """The `recommend_width` result, if `width_advice` asked for it."""
        return self._run.advice

    @property
    def checkpoint_path(self) -> str | None:
        """A checkpoint with the final weights, if the callback has had one written."""
        return self._checkpoint_path

    def __getstate__(self) -> StoredState:
        """Plain values and public classes only, so that private code can move."""
        run = self._run
        kept = {"advice": run.advice, "checkpoint_path": self._checkpoint_path}
        stored = {"version": VERSION, "options": vars(run.options), "state": run.state_dict()}
        return stored | kept | {"report": run.report}

    def __setstate__(self, pickled: StoredState) -> None:
        pickled = migrated_pickle(pickled)
        self._run = Run(Options(**pickled["options"]), pickled["state"], pickled["report"])
        self._run.advice = pickled["advice"]
        self._checkpoint_path = pickled["checkpoint_path"]
