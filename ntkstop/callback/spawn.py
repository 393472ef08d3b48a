"""How a result gets from `ddp_spawn`'s or `ddp_notebook`'s rank 0 back to the parent.

Lightning brings back only weights and metrics, and calls no hook in the parent.
"""

from __future__ import annotations

import multiprocessing
import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import torch


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class SpawnResult:
    def __init__(self) -> None:
        self._owner = os.getpid()
        self._path = Path(tempfile.gettempdir(), f"ntkstop-{uuid.uuid4().hex}.pt")
        weakref.finalize(self, _discard, self._path, self._owner)

    def send(self, content: dict[str, Any]) -> None:
        """Does nothing, unless this process is a child of the one that made this object."""
        parent = multiprocessing.parent_process()
        if parent is not None and parent.pid == self._owner != os.getpid():
            with open(
                self._path, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)
            ) as file:
                torch.save(content, file)

    def receive(self) -> dict[str, Any] | None:
        if os.getpid() != self._owner or not self._path.exists():
            return None
        content: dict[str, Any] = torch.load(self._path, weights_only=True)
        self._path.unlink()
        return content
