"""The monitored rows as opaque batches. Nothing here knows what a batch means."""

from __future__ import annotations

import copy
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.preservation import tensors_in
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.validation import as_users_own

# Without `max_rows`. More rows than this are sampled, which bounds the memory.
MAX_ROWS = 2**19
# Rows that a rule cannot tell apart cost a backward pass each, through all of their batch.
MAX_BATCH_ROWS = 256
# Batches past this size are read from the data set again at every check.
CACHE_BYTES = 2**30

# Gives a new copy of one batch, as the model takes it. Training code may overwrite its batch.
Fresh = Callable[[], Any]


def unchanged(batch: Any) -> Any:
    return batch


@dataclass(frozen=True)
class Source:
    """This process's batches: `place(fetch(keys))` for the keys of each batch.

    Attributes:
        training_batches: How many of training's own batches these rows would fill.
        all_rows: How many rows training has on all processes, where that is known.
        keys_are_rows: False where one key stands for a whole batch.
        owners: Objects whose random generators `fetch` and `place` may use.
        is_cut_short: Whether these are only the first rows of a stream.
        dataset: What the keys are indices into, if anything.
    """

    batch_keys: list[list[Any]]
    fetch: Callable[[list[Any]], Any]
    place: Callable[[Any], Any] = unchanged
    training_batches: float = 1
    keys_are_rows: bool = True
    owners: tuple[Any, ...] = ()
    is_cut_short: bool = False
    all_rows: int = 0
    dataset: Any = None

    @property
    def is_one_batch(self) -> bool:
        return self.training_batches <= 1 and self.all_rows <= sum(map(len, self.batch_keys))

    def first_batch(self, rows: int | None = None) -> Source:
        return replace(self, batch_keys=[keys[:rows] for keys in self.batch_keys[:1]])

    def can_shrink(self, processes: Processes) -> bool:
        return any(processes.gather(lambda: any(len(keys) > 1 for keys in self.batch_keys)))

    def split(self, parts: int) -> Source:
        """The same rows, in batches that are so many times smaller."""
        size = math.ceil(max(map(len, self.batch_keys), default=1) / parts)
        return replace(
            self, batch_keys=[k for keys in self.batch_keys for k in even_batches(keys, size)]
        )


def shuffled(keys: Sequence[Any], limit: int, seed: int) -> list[Any]:
    """At most `limit` keys. In a random order, any run of them is a fair sample."""
    return [keys[i] for i in random.Random(seed).sample(range(len(keys)), min(limit, len(keys)))]


def even_batches(keys: list[Any], most: int) -> list[list[Any]]:
    """Of nearly one size, so that a loss's mean weighs all rows alike, and none is left alone."""
    count = math.ceil(len(keys) / min(most, MAX_BATCH_ROWS))
    edges = [len(keys) * i // max(1, count) for i in range(count + 1)]
    return [keys[start:end] for start, end in pairwise(edges)]


def ready_batches(batches: list[Any], place: Callable[[Any], Any] = unchanged) -> Source:
    batch_keys = [[number] for number in range(len(batches))]
    return Source(
        batch_keys, lambda keys: batches[keys[0]], place, len(batches), keys_are_rows=False
    )


def batch_bytes(batch: Any) -> int:
    return sum(part.nbytes for part in tensors_in(batch) if part.layout == torch.strided)


def likely_rows(batch: Any) -> int:
    """The shortest first axis: a batch of graphs has more nodes than rows."""
    return min((len(part) for part in tensors_in(batch) if part.ndim and len(part)), default=1)


def copied(batch: Any) -> Any:
    if isinstance(batch, Tensor):
        return batch.detach().clone().requires_grad_(batch.requires_grad)
    if type(batch) in (list, tuple):
        return type(batch)(map(copied, batch))
    if type(batch) is dict:
        return {key: copied(part) for key, part in batch.items()}
    return copy.deepcopy(batch)


class Batches:
    """A source, read once where memory allows, and always with the same random draws."""

    def __init__(self, source: Source, seed: int) -> None:
        self.source, self._seed = source, seed
        self._cached: list[Any] = []
        room = CACHE_BYTES
        with own_randomness(seed, torch.device("cpu"), source.owners):
            for keys in source.batch_keys:
                try:
                    batch = source.fetch(keys)
                except Exception as error:
                    as_users_own(error)
                    raise
                room -= batch_bytes(batch)
                if room < 0:
                    break
                self._cached.append(batch)

    def __len__(self) -> int:
        return len(self.source.batch_keys)

    def rows(self, number: int) -> int | None:
        return len(self.source.batch_keys[number]) if self.source.keys_are_rows else None

    def _fetch(self, keys: list[Any], seed: int) -> Any:
        with own_randomness(seed, torch.device("cpu"), self.source.owners):
            return self.source.fetch(keys)

    def stored(self, number: int) -> Any:
        """The batch before it is placed. It must not be changed."""
        if number < len(self._cached):
            return self._cached[number]
        return self._fetch(self.source.batch_keys[number], self._seed + number)

    def fresh(self, number: int) -> Fresh:
        return self._copier(self.stored(number))

    def of_keys(self, keys: list[Any], seed: int = 0) -> Fresh:
        return self._copier(self._fetch(keys, seed))

    def _copier(self, batch: Any) -> Fresh:
        return lambda: self.source.place(copied(batch))
