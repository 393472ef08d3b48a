"""Finding the rows that a DataLoader trains on, without iterating it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any

import numpy as np
import torch
from torch.utils import data

from ntkstop.residuals.batches import (
    CACHE_BYTES,
    MAX_ROWS,
    Source,
    batch_bytes,
    copied,
    even_batches,
    likely_rows,
    ready_batches,
    shuffled,
    unchanged,
)
from ntkstop.runtime.internals import wrapped_sampler
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import on_host

# A sampler with no length may have no end, and is read this far.
ENDLESS_READS = 50_000
# A sampler is read until it has given so many times its known keys without a new one.
QUIET_PASSES = 10
_HOST = torch.device("cpu")


def is_indexable(loader: Any) -> bool:
    return isinstance(loader, data.DataLoader) and not isinstance(
        loader.dataset, data.IterableDataset
    )


def _draws(sampler: Any, dataset: Any, seen: set[str], visited: float = math.inf) -> Iterator[Any]:
    """What a sampler gives, epoch after epoch, until the keys `seen` have long stopped growing."""
    # A copy, since a sampler may count epochs or hold a generator.
    sampler = copy.deepcopy(sampler, {id(dataset): dataset})
    room, quiet = 4 * MAX_ROWS if isinstance(sampler, Sized) else ENDLESS_READS, 0
    everything = len(dataset) if isinstance(dataset, Sized) else math.inf
    for epoch in count():
        for owner in (sampler, getattr(sampler, "sampler", None)):
            getattr(owner, "set_epoch", int)(epoch)
        before, drawn = len(seen), list(islice(sampler, int(min(room, visited))))
        yield drawn
        keys = sum(len(item) if isinstance(item, list) else 1 for item in drawn)
        room, quiet = room - keys, quiet + keys if len(seen) == before else 0
        if not drawn or room <= 0 or len(seen) == everything or quiet >= QUIET_PASSES * len(seen):
            return


def _new_keys(keys: Iterable[Any], seen: set[str]) -> list[Any]:
    named = {repr(key): key for key in (k.tolist() if hasattr(k, "tolist") else k for k in keys)}
    new = [key for name, key in named.items() if name not in seen]
    seen.update(named)
    return new


def _trained_keys(sampler: Any, dataset: Any, visited: float, sharing: Processes) -> Sequence[Any]:
    """The keys that training can draw, each once. An epoch takes at most `visited` of them."""
    if type(sampler).__name__ == "DistributedSamplerWrapper":
        # Lightning's way of sharing out a sampler of the user's own.
        return _trained_keys(wrapped_sampler(sampler), dataset, visited * sharing.size, Processes())
    draws_as = getattr(type(sampler), "__iter__", None)
    if draws_as is data.SubsetRandomSampler.__iter__:
        return _new_keys(sampler.indices, set())
    if draws_as is data.WeightedRandomSampler.__iter__:
        return np.flatnonzero(on_host(sampler.weights)).tolist()  # type: ignore[no-any-return]
    if draws_as is data.DistributedSampler.__iter__:
        size = len(sampler.dataset)
        return range(size if sampler.shuffle else int(min(size, visited * sharing.size)))
    if draws_as is data.RandomSampler.__iter__:
        return range(len(sampler.data_source))
    if draws_as is data.SequentialSampler.__iter__:
        return range(int(min(len(sampler.data_source), visited)))

    def own() -> list[Any]:
        seen: set[str] = set()
        return [
            k for keys in _draws(sampler, dataset, seen, visited) for k in _new_keys(keys, seen)
        ]

    return _new_keys(chain(*sharing.gather(own)), set())


def _own_batches(batch_sampler: Any, dataset: Any, limit: int, seed: int) -> list[list[Any]]:
    """A batch sampler of the user's own knows which rows may share a batch."""
    seen, batch_keys = set[str](), list[list[Any]]()
    for batches in _draws(batch_sampler, dataset, seen):
        for keys in shuffled(batches, len(batches), seed):
            if (room := limit - len(seen)) <= 0:
                return batch_keys
            if new := _new_keys(keys, seen)[:room]:
                batch_keys.append(new)
    return batch_keys


def _fetcher(loader: Any) -> Callable[[list[Any]], Any]:
    dataset = loader.dataset

    def fetch(keys: list[Any]) -> Any:
        if loader.batch_sampler is None:
            return loader.collate_fn(dataset[keys[0]])
        if getattr(dataset, "__getitems__", None):
            return loader.collate_fn(dataset.__getitems__(keys))
        return loader.collate_fn([dataset[key] for key in keys])

    return fetch


def loader_source(
    loader: Any,
    limit: int,
    seed: int,
    processes: Processes,
    place: Callable[[Any], Any] = unchanged,
    owners: tuple[Any, ...] = (),
    batches_visited: float = math.inf,
    is_shared: bool = False,
) -> Source:
    """At most `limit` rows of an indexable loader, of which this process takes its share.

    `is_shared` says that all processes have this same loader, as a distributed sampler does too.
    """
    dataset, batcher, fetch = loader.dataset, loader.batch_sampler, _fetcher(loader)
    owners = (loader, dataset, loader.collate_fn, *owners)
    with own_randomness(seed, _HOST, owners):
        if batcher is not None and type(batcher) is not data.BatchSampler:
            batch_keys = _own_batches(
                batcher, dataset, limit if is_shared else limit // processes.size, seed
            )
            batch_keys = processes.share(batch_keys) if is_shared else batch_keys
            return Source(batch_keys, fetch, place, len(batch_keys), owners=owners, dataset=dataset)
        sampler, size = (
            (loader.sampler, 1) if batcher is None else (batcher.sampler, batcher.batch_size)
        )
        # Under any other sampler, each process has rows of its own already.
        is_shared |= isinstance(sampler, data.DistributedSampler)
        sharing = processes if is_shared else Processes()
        if batcher is not None and batcher.drop_last and isinstance(sampler, Sized):
            batches_visited = min(batches_visited, len(sampler) // size)
        pool = _trained_keys(sampler, dataset, batches_visited * size, sharing)
        if batcher is None:  # each item is a batch
            limit = math.ceil(limit / likely_rows(fetch([pool[0]])))
        keys = sharing.share(shuffled(pool, max(1, limit * sharing.size // processes.size), seed))
    source = Source(even_batches(keys, size), fetch, place, len(keys) / size, batcher is not None)
    return replace(source, owners=owners, all_rows=len(pool), dataset=dataset)


class Collector:
    """Copies of the first batches that it is shown, for data that can only be iterated."""

    def __init__(self, limit: int) -> None:
        self.rows, self._limit, self._room = 0, limit, CACHE_BYTES
        self._batches: list[Any] = []

    @property
    def full(self) -> bool:
        return self.rows >= self._limit or self._room < 0

    def add(self, batch: Any, store: Callable[[Any], Any] = unchanged) -> None:
        self._batches.append(store(copied(batch)))
        self.rows += likely_rows(batch)
        self._room -= batch_bytes(batch)

    def source(self, whole: bool, place: Callable[[Any], Any] = unchanged) -> Source:
        """`whole` says that these are all the rows there are."""
        return replace(ready_batches(list(self._batches), place), is_cut_short=not whole)


def iterable_source(loader: Iterable[Any], limit: int, seed: int) -> Source:
    """The rows of any loader, for one process."""
    if is_indexable(loader):
        return loader_source(loader, limit, seed, Processes())
    collector = Collector(limit)
    with own_randomness(seed, _HOST, [loader]):
        batches = iter(loader)
        if batches is loader:
            raise ValueError(
                "The loader is an iterator, and reading it would use up training's batches. "
                "Pass a DataLoader or a list of batches."
            )
        for batch in batches:
            if collector.full:
                return collector.source(whole=False)
            collector.add(batch)
    return collector.source(whole=True)
