"""Which weights Lightning's checkpoints hold. Every rank makes every call."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import count

from fsspec.core import url_to_fs
from pytorch_lightning.callbacks import ModelCheckpoint

from ntkstop.runtime.aliases import LightningTrainer
from ntkstop.runtime.internals import saving_within
from ntkstop.runtime.isolation import Weights, holding
from ntkstop.runtime.patches import assigned


class Checkpoints:
    """`wanted` is the callback's `checkpoint` option.

    Attributes:
        holds_average: Whether a file that is written now, in mid-run, is to get the average.
    """

    def __init__(self, trainer: LightningTrainer, wanted: bool | str | os.PathLike[str]) -> None:
        self.holds_average = True
        self._trainer = trainer
        self._wanted = wanted
        savers = trainer.checkpoint_callbacks
        self._savers: list[ModelCheckpoint] = [s for s in savers if getattr(s, "dirpath", None)]
        self.note_step()

    @contextmanager
    def true_to_their_scores(self, average: Callable[[], Weights]) -> Iterator[None]:
        """Our figures are measured on the average, and all others on training's own weights."""

        @contextmanager
        def scored(saver: ModelCheckpoint) -> Iterator[None]:
            is_ours = str(saver.monitor).startswith("ntk/")
            # Lightning shows no callback a file of weights alone, so the module must hold them.
            held: AbstractContextManager[None] = holding(
                average() if is_ours and saver.save_weights_only else {}
            )
            with assigned(self, "holds_average", is_ours), held:
                yield

        with ExitStack() as stack:
            for saver in self._savers:
                if saver.monitor is not None:
                    stack.enter_context(saving_within(saver, scored))
            yield

    def note_step(self) -> None:
        """Called before the savers see the step, so a path that differs later holds this step."""
        self._earlier = [saver.best_model_path for saver in self._savers]

    def save_the_end(self, changed: bool) -> str | None:
        """A checkpoint with the present weights, which may have `changed` since the last step."""
        savers = self._savers
        wanted = self._wanted
        if isinstance(wanted, bool) and (not wanted or not savers or self._trainer.fast_dev_run):
            return None
        path = None
        # With no monitored metric, "best" means the latest, and so must be these weights.
        for saver, earlier in zip(savers, self._earlier, strict=True):
            if saver.monitor is None and saver.best_model_path != earlier:
                if changed:
                    self._save(saver.best_model_path, saver)
                path = saver.best_model_path if saver is savers[0] else path
        # Lightning takes "best" from the first saver.
        is_best = bool(savers) and savers[0].monitor is None
        if path is None and (is_best or isinstance(wanted, bool)):
            name = f"ntkstop-step={self._trainer.global_step}.ckpt"
            path = self._unused(os.path.join(str(savers[0].dirpath), name))
            if is_best:
                savers[0].best_model_path = path
            self._save(path, savers[0])
        if not isinstance(wanted, bool):
            path = self._unused(os.fspath(wanted))
            self._save(path)
        assert path is not None
        for saver in savers:
            if saver.save_last:
                self._refresh_last(saver, path)
        return path

    def _save(self, path: str, saver: ModelCheckpoint | None = None) -> None:
        self._trainer.save_checkpoint(path, saver is not None and saver.save_weights_only)

    def _unused(self, path: str) -> str:
        """With a version number if another run has taken the name, as Lightning does."""
        stem, extension = os.path.splitext(path)
        names = (f"{stem}-v{version}{extension}" if version else path for version in count())
        return next(name for name in names if not self._is_anothers(name))

    def _is_anothers(self, path: str) -> bool:
        resumed = self._trainer.ckpt_path
        is_resumed = resumed is not None and os.path.abspath(resumed) == os.path.abspath(path)
        exists = url_to_fs(path)[0].lexists(path)
        return bool(self._trainer.strategy.broadcast(exists and not is_resumed))

    def _refresh_last(self, saver: ModelCheckpoint, path: str) -> None:
        """Lightning writes last.ckpt only together with another checkpoint."""
        trainer = self._trainer
        first_name = saver.format_checkpoint_name({}, saver.CHECKPOINT_NAME_LAST)
        last = saver.last_model_path = saver.last_model_path or self._unused(first_name)
        if os.path.abspath(last) == os.path.abspath(path):
            return
        if not trainer.strategy.broadcast(os.path.islink(last)):
            self._save(last, saver)
        elif trainer.is_global_zero:
            # Saving would write through the link, over an earlier checkpoint.
            os.remove(last)
            os.symlink(os.path.relpath(path, os.path.dirname(last)), last)
        trainer.strategy.barrier()
