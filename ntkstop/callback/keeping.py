"""Making sure that the weights at the stop reach a file."""

from __future__ import annotations

import os
from typing import Any


def keep_weights(trainer: Any, wanted: bool | str | os.PathLike[str]) -> str | None:
    """The path of a checkpoint with the present weights. Every rank must call this."""
    if not isinstance(wanted, bool):
        trainer.save_checkpoint(wanted)
        return os.fspath(wanted)
    savers = [saver for saver in trainer.checkpoint_callbacks if getattr(saver, "dirpath", None)]
    if not wanted or not savers or trainer.fast_dev_run:
        return None
    path = None
    for saver in savers:
        current = saver._last_global_step_saved == trainer.global_step
        if current and saver.monitor is None and saver.save_top_k != 0:
            path = saver.best_model_path
        elif saver.save_last is True and saver.last_model_path:
            # Lightning refreshes last.ckpt only together with another checkpoint.
            trainer.save_checkpoint(saver.last_model_path, saver.save_weights_only)
    if not path:
        path = _unused_path(trainer, str(savers[0].dirpath))
        trainer.save_checkpoint(path, savers[0].save_weights_only)
    return str(path)


def _unused_path(trainer: Any, folder: str) -> str:
    stem, version = os.path.join(folder, f"ntkstop-step={trainer.global_step}"), 0
    path = f"{stem}.ckpt"
    while trainer.checkpoint_callback.file_exists(path, trainer):
        version += 1
        path = f"{stem}-v{version}.ckpt"
    return path
