"""The monitored rows as opaque batches. Nothing here knows what a batch means."""

from __future__ import annotations

import copy
import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import cycle, islice, pairwise

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.aliases import Batch, DataSet, Key
from ntkstop.runtime.interrupts import let_through
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.preservation import tensors_in
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import on_cpu
from ntkstop.runtime.validation import as_users_own

# Without `max_rows`. More rows than this are sampled, which bounds the memory.
MAX_ROWS = 2**19
# Rows that a rule cannot tell apart cost a backward pass each, through all of their batch.
MAX_BATCH_ROWS = 256
# Batches past this size are read from the data set again at every check.
CACHE_BYTES = 2**30


def unchanged(batch: Batch) -> Batch:
    return batch


@dataclass(frozen=True)
class CachedBatch:
    """Calling it gives a new copy of one batch, as the model takes it. A step may overwrite that.

    `index` is its place in the epoch, which Lightning calls `batch_idx`.
    """

    stored: Batch
    place: Callable[[Batch], Batch]
    index: int = 0

    def __call__(self) -> Batch:
        return self.place(copied(self.stored))


@dataclass(frozen=True)
class Source:
    """This process's batches: `place(batch)` for each batch of `fetch(batch_keys)`.

    Attributes:
        training_batches: How many of training's own batches these rows would fill.
        all_rows: How many rows training has on all processes, where that is known.
        keys_are_rows: False where one key stands for a whole batch.
        owners: Objects whose random generators `fetch` and `place` may use.
        is_cut_short: Whether these are only the first rows of a stream.
        dataset: What the keys are indices into, if anything.
        frequencies: How often training draws each key, by its `repr`. None if all are alike.
        only_size: The size of training's batches, if they all have one.
        is_filled: Whether a shorter batch is filled up to that size, with repeats of its rows.
        may_merge: Whether any rows may share a batch, as under torch's own batch sampler.
        unmerged: The same rows in training's own batches, if these are larger.
    """

    batch_keys: list[list[Key]]
    fetch: Callable[[list[list[Key]]], Iterator[Batch]]
    place: Callable[[Batch], Batch] = unchanged
    training_batches: float = 1
    keys_are_rows: bool = True
    owners: tuple[object, ...] = ()
    is_cut_short: bool = False
    all_rows: int = 0
    dataset: DataSet = None
    frequencies: dict[str, float] | None = None
    only_size: int | None = None
    is_filled: bool = False
    may_merge: bool = False
    unmerged: Source | None = None

    @property
    def is_one_batch(self) -> bool:
        return self.training_batches <= 1 and self.all_rows <= sum(map(len, self.batch_keys))

    def first_batch(self, rows: int | None = None) -> Source:
        return replace(self, batch_keys=[keys[:rows] for keys in self.batch_keys[:1]])

    def with_filling(self, keys: list[Key]) -> list[Key]:
        return list(islice(cycle(keys), self.only_size)) if self.is_filled else keys

    def can_fill(self, processes: Processes) -> bool:
        return all(processes.gather(lambda: bool(self.only_size) and not self.is_filled))

    def filled(self) -> Source:
        """The same rows, for a model that takes training's size of batch and no other."""
        assert self.only_size is not None
        batch_keys = self.batch_keys
        if self.only_size > max(map(len, batch_keys)):
            batch_keys = full_batches([key for keys in batch_keys for key in keys], self.only_size)
        return replace(self, batch_keys=batch_keys, is_filled=True)

    def merged(self, size: int) -> Source:
        """The same rows in batches of up to `size`. The first two, often read, stay small."""
        if min(size, MAX_BATCH_ROWS) < 2 * len(self.batch_keys[0]) or len(self.batch_keys) < 4:
            return self
        rest = [key for keys in self.batch_keys[2:] for key in keys]
        batch_keys = self.batch_keys[:2] + even_batches(rest, size)
        return replace(self, batch_keys=batch_keys, only_size=None, is_filled=False, unmerged=self)

    def can_shrink(self, processes: Processes) -> bool:
        return any(processes.gather(lambda: any(len(keys) > 1 for keys in self.batch_keys)))

    def split(self, parts: int) -> Source:
        """The same rows, in batches that are so many times smaller."""
        size = math.ceil(max(map(len, self.batch_keys), default=1) / parts)
        batch_keys = [part for keys in self.batch_keys for part in even_batches(keys, size)]
        return replace(self, batch_keys=batch_keys, only_size=None, is_filled=False)


def shuffled(keys: Sequence[Key], limit: int, seed: int) -> list[Key]:
    """At most `limit` keys. In a random order, any run of them is a fair sample."""
    return [keys[i] for i in random.Random(seed).sample(range(len(keys)), min(limit, len(keys)))]


def even_batches(keys: list[Key], most: int) -> list[list[Key]]:
    """Batches of nearly one size, so that a loss's mean weighs all rows alike."""
    count = math.ceil(len(keys) / min(most, MAX_BATCH_ROWS))
    edges = [len(keys) * i // max(1, count) for i in range(count + 1)]
    return [keys[start:end] for start, end in pairwise(edges)]


def full_batches(keys: list[Key], size: int) -> list[list[Key]]:
    """Only the last may be short."""
    return [keys[start : start + size] for start in range(0, len(keys), size)]


def ready_batches(batches: list[Batch], place: Callable[[Batch], Batch] = unchanged) -> Source:
    def fetch(batch_keys: list[list[int]]) -> Iterator[Batch]:
        return (batches[number] for (number,) in batch_keys)

    batch_keys = [[number] for number in range(len(batches))]
    return Source(batch_keys, fetch, place, len(batches), keys_are_rows=False)


def batch_bytes(batch: Batch) -> int:
    return sum(part.nbytes for part in tensors_in(batch) if part.layout == torch.strided)


def likely_rows(batch: Batch) -> int:
    """The shortest first axis: a batch of graphs has more nodes than rows."""
    return min((len(part) for part in tensors_in(batch) if part.ndim and len(part)), default=1)


def copied(batch: Batch) -> Batch:
    if type(batch) is Tensor and batch.is_pinned():  # from there, a copy to the GPU does not wait
        return torch.empty_like(batch, pin_memory=True).copy_(batch)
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
        self.source = source
        self._seed = seed
        self._cached: list[Batch] = []
        self._uncached: Iterator[Batch] = iter(())
        self._next_uncached = len(self)
        room = CACHE_BYTES
        with self._seeded(seed):
            try:
                for batch in self._fetch(source.batch_keys):
                    let_through()
                    room -= batch_bytes(batch)
                    # The first batch is read again and again.
                    if room < 0 and self._cached:
                        break
                    self._cached.append(batch)
            except Exception as error:
                as_users_own(error)
                raise

    def __len__(self) -> int:
        return len(self.source.batch_keys)

    def rows(self, number: int) -> int | None:
        """How many rows that batch has, with any filling."""
        source = self.source
        return len(source.with_filling(source.batch_keys[number])) if source.keys_are_rows else None

    def _seeded(self, seed: int) -> AbstractContextManager[None]:
        return own_randomness(seed, torch.device("cpu"), self.source.owners)

    def _fetch(self, batch_keys: list[list[Key]]) -> Iterator[Batch]:
        return self.source.fetch([self.source.with_filling(keys) for keys in batch_keys])

    def stored(self, number: int) -> Batch:
        """The batch before it is placed. It must not be changed."""
        if number < len(self._cached):
            return self._cached[number]
        # Each pass begins at the same batch, so that workers read ahead and draw as they did.
        if number < self._next_uncached:
            self._next_uncached = len(self._cached)
            self._uncached = self._fetch(self.source.batch_keys[len(self._cached) :])
        batch = None
        while self._next_uncached <= number:
            with self._seeded(self._seed + self._next_uncached):
                batch = next(self._uncached)
            self._next_uncached += 1
        if self._next_uncached == len(self):
            self._uncached = iter(())  # which ends the workers
        return batch

    def checksum(self) -> float:
        """The sum of the first batch's numbers."""
        tensors = [part for part in tensors_in(self.stored(0)) if part.layout == torch.strided]
        return float(sum(np.nan_to_num(on_cpu(part), posinf=0, neginf=0).sum() for part in tensors))

    def fresh(self, number: int) -> CachedBatch:
        return CachedBatch(self.stored(number), self.source.place, number)

    def of_keys(self, keys: list[Key], seed: int = 0) -> CachedBatch:
        with self._seeded(seed):
            (batch,) = self._fetch([keys])
        return CachedBatch(batch, self.source.place)
