"""Making sure that the delivered weights reach a file. Every rank makes every call."""

from __future__ import annotations

import os
from typing import Any


class StopCheckpoint:
    """`wanted` is the callback's `checkpoint` option."""

    def __init__(self, trainer: Any, wanted: bool | str | os.PathLike[str]) -> None:
        self._trainer = trainer
        self._wanted = wanted
        self._savers = [s for s in trainer.checkpoint_callbacks if getattr(s, "dirpath", None)]
        self._earlier: list[str] = []

    def note_step(self) -> None:
        """Called before the savers see the step, so a path that differs later holds this step."""
        self._earlier = [saver.best_model_path for saver in self._savers]

    def keep(self, changed: bool) -> str | None:
        """A checkpoint with the present weights, which may have `changed` since the step."""
        trainer = self._trainer
        savers = self._savers
        wanted = self._wanted
        if isinstance(wanted, bool) and (not wanted or not savers or trainer.fast_dev_run):
            return None
        # With no monitored metric, "best" means the latest, and so must be these weights.
        is_best = bool(savers) and savers[0].monitor is None
        if isinstance(wanted, bool) or is_best:
            path = self._saved(changed, is_best)
        if not isinstance(wanted, bool):
            path = self._save(os.fspath(wanted))
        for saver in savers:
            if saver.save_last:
                self._refresh_last(saver, path)
        return path

    def _save(self, path: str, saver: Any = None) -> str:
        self._trainer.save_checkpoint(path, saver is not None and saver.save_weights_only)
        return path

    def _saved(self, changed: bool, is_best: bool) -> str:
        for saver, earlier in zip(self._savers[:1], self._earlier, strict=False):
            # Lightning takes "best" from the first saver. A monitored metric may push a file out.
            if saver.monitor is None and (path := saver.best_model_path) != earlier:
                return self._save(path, saver) if changed else str(path)
        saver = self._savers[0]
        version = 0
        stem = os.path.join(saver.dirpath, f"ntkstop-step={self._trainer.global_step}")
        path = f"{stem}.ckpt"
        while saver.file_exists(path, self._trainer):
            version += 1
            path = f"{stem}-v{version}.ckpt"
        if is_best:
            saver.best_model_path = path
        return self._save(path, saver)

    def _refresh_last(self, saver: Any, path: str) -> None:
        """Lightning writes last.ckpt only together with another checkpoint."""
        trainer = self._trainer
        last = saver.last_model_path or saver.format_checkpoint_name({}, saver.CHECKPOINT_NAME_LAST)
        saver.last_model_path = last
        if os.path.abspath(last) == os.path.abspath(path):
            return
        if not trainer.strategy.broadcast(os.path.islink(last)):
            self._save(last, saver)
        elif trainer.is_global_zero:
            # Saving would write through the link, over an earlier checkpoint.
            os.remove(last)
            os.symlink(os.path.relpath(path, os.path.dirname(last)), last)
        trainer.strategy.barrier()
