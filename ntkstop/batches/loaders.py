"""The rows that a DataLoader trains on, fetched as it would fetch them. It is never iterated."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch.utils import data

from ntkstop.batches.samplers import batches_drawn_by, drawn_by, first_item_of, is_wrapped
from ntkstop.batches.source import (
    CACHE_BYTES,
    Batches,
    Source,
    batch_bytes,
    copied,
    even_batches,
    full_batches,
    likely_rows,
    ready_batches,
    shuffled,
    unchanged,
)
from ntkstop.runtime.aliases import Batch, Key, Loader, Sampler
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.frameworks import placer_of, unprepared
from ntkstop.runtime.internals import wrapped_sampler
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.processes import Processes

_HOST = torch.device("cpu")

# Where the data set makes whole batches: from a batch's keys to the one key that it is asked for.
AsKey = Callable[[list[Key]], Key]
_ONLY_KEY: AsKey = itemgetter(0)
_LISTS_OF_ROWS: dict[type, AsKey] = {list: list, np.ndarray: np.array, torch.Tensor: torch.tensor}


def is_indexable(loader: Loader) -> bool:
    if not isinstance(loader, data.DataLoader):
        return False
    return not isinstance(loader.dataset, data.IterableDataset)


def _works_on_its_batches(loader: Loader) -> bool:
    """Whether it is of a subclass that iterates its base, as one does that moves each batch."""
    iterate = type(loader).__iter__
    return iterate is not data.DataLoader.__iter__ and "__iter__" in iterate.__code__.co_names


def _fetched(loader: Loader, as_key: AsKey, batch_keys: list[list[Key]]) -> Iterator[Batch]:
    """Through a second loader. Where the user's has workers, only workers touch the data set."""
    workers = min(loader.num_workers, len(batch_keys))
    if loader.batch_sampler is None:
        keys: dict[str, Any] = {"batch_size": None, "sampler": list(map(as_key, batch_keys))}
    else:
        keys = {"batch_sampler": batch_keys}
    twin = data.DataLoader(
        loader.dataset,
        **keys,
        num_workers=workers,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        timeout=loader.timeout,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        prefetch_factor=loader.prefetch_factor,
    )
    if _works_on_its_batches(loader):
        settings = vars(twin)
        twin = copy.copy(loader)
        vars(twin).update(settings)
    for batch in twin:
        # A worker's tensors are in shared memory, and each holds a file open.
        yield copied(batch) if workers else batch


def loader_source(
    loader: Loader,
    limit: int,
    seed: int,
    processes: Processes,
    place: Callable[[Batch], Batch] = unchanged,
    owners: tuple[object, ...] = (),
    batches_visited: float = math.inf,
    is_shared: bool = False,
) -> Source:
    """At most `limit` rows of an indexable loader, of which this process takes its shard.

    `is_shared` says that all processes have this same loader, as a distributed sampler does too.
    """
    owners = (loader, loader.dataset, loader.collate_fn, *owners)
    batcher = loader.batch_sampler
    sampler = getattr(batcher, "sampler", loader.sampler)
    as_key = _ONLY_KEY
    with own_randomness(seed, _HOST, owners):
        if batcher is None:
            first = first_item_of(sampler, loader.dataset)
            if type(first) in _LISTS_OF_ROWS and np.ndim(first) == 1:
                as_key = _LISTS_OF_ROWS[type(first)]
                batcher = wrapped_sampler(sampler) if is_wrapped(sampler) else sampler
        fetch = partial(_fetched, loader, as_key)
        source = Source([], fetch, place, owners=owners, dataset=loader.dataset)
        is_plain = batcher is None or type(batcher) is data.BatchSampler
        is_shared = is_shared or isinstance(sampler, data.DistributedSampler)
        sharing = processes if is_shared or _is_one_data_set(source, processes) else Processes()
        limit = max(1, limit * sharing.size // processes.size)
        if is_plain:
            sampler = getattr(batcher, "sampler", sampler)
            return _with_rows(source, sampler, batcher, limit, seed, sharing, batches_visited)
        return _with_batches(source, batcher, limit, seed, sharing)


def _is_one_data_set(source: Source, processes: Processes) -> bool:
    """Whether an index means the same row on all processes. Each may have a shard of its own."""

    def traits() -> object:
        with suppress(Exception):  # it may have no length, or keys of another kind
            rows = len(source.dataset)
            ends = [Batches(replace(source, batch_keys=[[key]]), 0) for key in (0, rows - 1)]
            return rows, *(end.checksum() for end in ends)
        return processes.rank

    return processes.size > 1 and len(set(processes.gather(traits))) == 1


def _with_batches(
    source: Source, batcher: Sampler, limit: int, seed: int, sharing: Processes
) -> Source:
    drawn = batches_drawn_by(batcher, source.dataset, limit, seed, sharing)
    batch_keys = sharing.shard(drawn.batch_keys)
    only_size = min(drawn.sizes) if len(drawn.sizes) == 1 else None
    return replace(
        source,
        batch_keys=batch_keys,
        training_batches=len(batch_keys),
        frequencies=drawn.frequencies,
        only_size=only_size,
        is_filled=bool(only_size and getattr(batcher, "drop_last", False)),
    )


def _with_rows(
    source: Source,
    sampler: Sampler,
    batcher: Sampler,
    limit: int,
    seed: int,
    sharing: Processes,
    batches_visited: float,
) -> Source:
    """Without a `batcher`, each item of the data set is a batch."""
    size = 1 if batcher is None else batcher.batch_size
    drops_last = batcher is not None and batcher.drop_last
    if drops_last and isinstance(sampler, Sized):
        batches_visited = min(batches_visited, len(sampler) // size)
    drawn = drawn_by(sampler, source.dataset, batches_visited * size, sharing)
    if batcher is None:
        limit = math.ceil(limit / likely_rows(next(source.fetch([[drawn.keys[0]]]))))
    positions = sharing.shard(shuffled(range(len(drawn.keys)), limit, seed))
    keys = [drawn.keys[position] for position in positions]
    divides = batcher is not None and isinstance(sampler, Sized) and len(sampler) % size == 0
    return replace(
        source,
        batch_keys=full_batches(keys, size) if drops_last else even_batches(keys, size),
        training_batches=len(keys) / size,
        keys_are_rows=batcher is not None,
        all_rows=len(drawn.keys),
        frequencies=drawn.frequencies_at(positions),
        only_size=size if drops_last or divides else None,
        is_filled=drops_last,
        may_merge=batcher is not None and not drops_last,
    )


class Collector:
    """Copies of the first batches that it is shown, for data that can only be iterated."""

    def __init__(self, limit: int) -> None:
        self.rows = 0
        self._limit = limit
        self._room = CACHE_BYTES
        self._batches: list[Batch] = []

    @property
    def full(self) -> bool:
        return self.rows >= self._limit or self._room < 0

    def add(self, batch: Batch, store: Callable[[Batch], Batch] = unchanged) -> None:
        self._batches.append(store(copied(batch)))
        self.rows += likely_rows(batch)
        self._room -= batch_bytes(batch)

    def source(self, whole: bool, place: Callable[[Batch], Batch] = unchanged) -> Source:
        """`whole` says that these are all the rows there are."""
        return replace(ready_batches(list(self._batches), place), is_cut_short=not whole)


def iterable_source(loader: Iterable[Batch], limit: int, seed: int) -> Source:
    """The rows of any loader, for one process."""
    if is_indexable(loader):
        return loader_source(unprepared(loader), limit, seed, Processes(), placer_of(loader))
    collector = Collector(limit)
    with own_randomness(seed, _HOST, [loader]):
        batches = iter(loader)
        if batches is loader:
            raise InputError(
                "The loader is an iterator, and reading it would use up training's batches. "
                "Pass a DataLoader or a list of batches."
            )
        for batch in batches:
            if collector.full:
                return collector.source(whole=False)
            collector.add(batch)
    return collector.source(whole=True)
