"""Reading from a user's data set without moving any random generator that training uses."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import numpy as np
import torch

from ntkstop.kernels.probe import preserved_random_state

# How far into wrappers, such as a Subset of a data set with composed transforms, to look.
DEPTH = 5
BREADTH = 50


def _preserve_generators(owner: Any, stack: ExitStack, seen: set[int], depth: int = 0) -> None:
    if id(owner) in seen or depth > DEPTH:
        return
    seen.add(id(owner))
    if isinstance(owner, torch.Generator | np.random.RandomState):
        stack.callback(owner.set_state, owner.get_state())  # type: ignore[arg-type]
    elif isinstance(owner, np.random.Generator):
        stack.callback(setattr, owner.bit_generator, "state", owner.bit_generator.state)
    elif isinstance(owner, random.Random) and not isinstance(owner, random.SystemRandom):
        stack.callback(owner.setstate, owner.getstate())
    elif isinstance(owner, list | tuple):
        for part in islice(owner, BREADTH):
            _preserve_generators(part, stack, seen, depth + 1)
    elif not isinstance(owner, type):
        for part in list(getattr(owner, "__dict__", {}).values()):
            _preserve_generators(part, stack, seen, depth + 1)


@contextmanager
def own_randomness(seed: int, device: torch.device, owners: list[Any]) -> Iterator[None]:
    """Seed the global generators; afterwards restore them, and those that `owners` hold."""
    with ExitStack() as stack:
        stack.enter_context(preserved_random_state(device))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        seen: set[int] = set()
        for owner in owners:
            _preserve_generators(owner, stack, seen)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        yield
