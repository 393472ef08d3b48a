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

import torch

from ntkstop.runtime.aliases import StoredState


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


def _is_parent(process: int) -> bool:
    # While a spawned process unpickles its work, `multiprocessing` does not know its parent yet.
    return process == os.getppid() or process == getattr(multiprocessing.parent_process(), "pid", 0)


class SpawnResult:
    """A copy in a child process has the parent's `address`: its process and its file's name."""

    def __init__(self, address: tuple[int, str] | None = None) -> None:
        self.address = (
            address if address and _is_parent(address[0]) else (os.getpid(), uuid.uuid4().hex)
        )
        self._owner, name = self.address
        self._path = Path(tempfile.gettempdir(), f"ntkstop-{name}.pt")
        weakref.finalize(self, _discard, self._path, self._owner)

    @property
    def is_in_a_child(self) -> bool:
        """Whether this process is a child of the one that made this object."""
        return _is_parent(self._owner)

    def send(self, content: StoredState) -> None:
        with open(self._path, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            torch.save(content, file)

    def receive(self) -> StoredState | None:
        if os.getpid() != self._owner or not self._path.exists():
            return None
        content: StoredState = torch.load(self._path, weights_only=True)
        self._path.unlink()
        return content
