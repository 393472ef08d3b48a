"""Which rows a sampler draws, and how often."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, count, islice, zip_longest

import numpy as np
from scipy.optimize import brentq
from torch.utils import data

from ntkstop.batches.source import MAX_ROWS, shuffled
from ntkstop.runtime.aliases import DataSet, Key, Sampler
from ntkstop.runtime.internals import wrapped_sampler
from ntkstop.runtime.interrupts import let_through
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Array, on_cpu

# A sampler with no length may have no end, and is read this far.
ENDLESS_READS = 50_000
# A sampler is read until it has given so many times its known keys without a new one.
QUIET_PASSES = 10
# Unless it gives all keys equally often, it is read until it has given each so often on average.
DRAWS_PER_KEY = 40
# Counts tell frequencies only if this fraction of their variance is not chance.
REPEATABLE_FRACTION = 0.5

_CANNOT_COPY = (TypeError, RuntimeError, ValueError, pickle.PicklingError)


@dataclass(frozen=True)
class SampledKeys:
    """The keys that training can draw, each once. `frequencies` is None if they are all equal."""

    keys: Sequence[Key]
    frequencies: Array | None = None

    def frequencies_at(self, positions: Iterable[int]) -> dict[str, float] | None:
        """By the `repr` of each key, since a key need not be hashable."""
        if self.frequencies is None:
            return None
        return {repr(self.keys[i]): float(self.frequencies[i]) for i in positions}


def _copy_of(sampler: Sampler, dataset: DataSet) -> Sampler:
    """A sampler may count epochs or hold a generator. A lock or a file of its own is shared."""
    with suppress(*_CANNOT_COPY):
        return copy.deepcopy(sampler, {id(dataset): dataset})
    twin = object.__new__(type(sampler))
    for name, part in vars(sampler).items():
        vars(twin)[name] = _copy_of(part, dataset) if name == "sampler" else part
        with suppress(*_CANNOT_COPY):
            vars(twin)[name] = copy.deepcopy(part, {id(dataset): dataset})
    return twin


def first_item_of(sampler: Sampler, dataset: DataSet) -> Key:
    return next(iter(_copy_of(sampler, dataset)), None)


def _plain(key: Key) -> Key:
    return key.tolist() if hasattr(key, "tolist") else key


class _DrawCounter:
    """Counts what a sampler gives, until more epochs would tell nothing new."""

    def __init__(self, sampler: Sampler, dataset: DataSet) -> None:
        self._sampler = _copy_of(sampler, dataset)
        self._all_rows = len(dataset) if isinstance(dataset, Sized) else math.inf
        self.keys: list[Key] = []
        self._positions: dict[str, int] = {}
        self._draws: list[int] = []
        self._epoch_starts: list[int] = []
        self._draws_at_last_new_key = 0

    def epochs(self, most_items: float = math.inf, of_batches: bool = False) -> Iterator[list[Key]]:
        """The items of each epoch, whose keys the caller must `add`."""
        sampler = self._sampler
        room = 4 * MAX_ROWS if isinstance(sampler, Sized) else ENDLESS_READS
        for epoch in count():
            for owner in (sampler, getattr(sampler, "sampler", None)):
                if set_epoch := getattr(owner, "set_epoch", None):
                    set_epoch(epoch)
            self._epoch_starts.append(len(self._draws))
            items = list(islice(sampler, int(min(room - len(self._draws), most_items))))
            keys = chain.from_iterable(items) if of_batches else items
            if epoch and not any(map(self._may_recur, keys)):
                self._epoch_starts.pop()
                return
            yield items
            let_through()
            if not items or len(self._draws) >= room or self._is_complete():
                return

    def _may_recur(self, key: Key) -> bool:
        """A key that also holds the epoch or a seed names a known row under a new name."""
        return isinstance(_plain(key), int | str) or repr(_plain(key)) in self._positions

    def add(self, keys: Iterable[Key]) -> list[Key]:
        """Gives those that are new."""
        known = len(self.keys)
        for key in map(_plain, keys):
            position = self._positions.setdefault(repr(key), len(self.keys))
            self._draws.append(position)
            if position == len(self.keys):
                self.keys.append(key)
                self._draws_at_last_new_key = len(self._draws)
        return self.keys[known:]

    def _is_complete(self) -> bool:
        quiet_draws = len(self._draws) - self._draws_at_last_new_key
        has_all = len(self.keys) == self._all_rows or quiet_draws >= QUIET_PASSES * len(self.keys)
        has_enough = len(self._draws) >= DRAWS_PER_KEY * len(self.keys)
        return has_all and (has_enough or not np.ptp(np.bincount(self._draws)))

    def drawn(self) -> SampledKeys:
        """The keys, and how often each is drawn, as far as the earlier and the later draws agree.

        If their counts have the correlation c, a fraction 2c / (1 + c) of the sum's variance is the
        sampler's own (the Spearman-Brown formula). The rest is chance, and is shrunk away.
        """
        if len(self.keys) < 2:
            return SampledKeys(self.keys)
        middle = self._epoch_starts[len(self._epoch_starts) // 2] or len(self._draws) // 2
        earlier = np.bincount(self._draws[:middle], minlength=len(self.keys))
        later = np.bincount(self._draws[middle:], minlength=len(self.keys))
        if not (np.ptp(earlier) and np.ptp(later)):
            return SampledKeys(self.keys)
        correlation = max(0.0, np.corrcoef(earlier, later)[0, 1])
        repeatable_fraction = 2 * correlation / (1 + correlation)
        if repeatable_fraction <= REPEATABLE_FRACTION:
            return SampledKeys(self.keys)
        counts = earlier + later
        return SampledKeys(
            self.keys, counts.mean() + repeatable_fraction * (counts - counts.mean())
        )


def _of_weighted_sampler(sampler: Sampler) -> SampledKeys:
    weights = on_cpu(sampler.weights)
    keys = np.flatnonzero(weights)
    frequencies = weights[keys] / weights[keys].mean()
    if not sampler.replacement:
        frequencies = _chances_without_replacement(frequencies, sampler.num_samples)
    return SampledKeys(keys.tolist(), frequencies if np.ptp(frequencies) else None)


def _chances_without_replacement(weights: Array, draws: int) -> Array:
    """Rosén's approximation: 1 − exp(−t·weight), with the t at which they add up to the draws."""
    if draws >= len(weights):
        return np.ones_like(weights)

    def chances(log_time: float) -> Array:
        return np.asarray(-np.expm1(-math.exp(log_time) * weights))

    return chances(brentq(lambda log_time: chances(log_time).sum() - draws, -200, 200))


def _merged(shards: list[SampledKeys]) -> SampledKeys:
    """The samplers may give each process other rows."""
    if len(shards) == 1:
        return shards[0]
    keys = {repr(key): key for shard in shards for key in shard.keys}
    if any(shard.frequencies is None for shard in shards):
        return SampledKeys(list(keys.values()))
    totals = dict.fromkeys(keys, 0.0)
    for shard in shards:
        for name, frequency in (shard.frequencies_at(range(len(shard.keys))) or {}).items():
            totals[name] += frequency
    return SampledKeys(list(keys.values()), np.array(list(totals.values())))


def is_wrapped(sampler: Sampler) -> bool:
    """Lightning's way of sharing out a sampler of the user's own."""
    return type(sampler).__name__ == "DistributedSamplerWrapper"


def drawn_by(sampler: Sampler, dataset: DataSet, visited: float, sharing: Processes) -> SampledKeys:
    """An epoch takes at most `visited` keys. The processes `sharing` all have this sampler."""
    if is_wrapped(sampler):
        return drawn_by(wrapped_sampler(sampler), dataset, visited * sharing.size, Processes())
    draws_as = getattr(type(sampler), "__iter__", None)
    if draws_as is data.WeightedRandomSampler.__iter__:
        return _of_weighted_sampler(sampler)
    if draws_as is data.DistributedSampler.__iter__:
        size = len(sampler.dataset)
        return SampledKeys(
            range(size if sampler.shuffle else int(min(size, visited * sharing.size)))
        )
    if draws_as is data.RandomSampler.__iter__:
        return SampledKeys(range(len(sampler.data_source)))
    if draws_as is data.SequentialSampler.__iter__:
        return SampledKeys(range(int(min(len(sampler.data_source), visited))))
    if draws_as is data.SubsetRandomSampler.__iter__:
        keys, counts = np.unique(np.asarray(sampler.indices), return_counts=True)
        return SampledKeys(keys.tolist(), counts if len(keys) < counts.sum() else None)

    def tallied() -> SampledKeys:
        tally = _DrawCounter(sampler, dataset)
        for keys in tally.epochs(visited):
            tally.add(keys)
        return tally.drawn()

    return _merged(sharing.gather(tallied))


@dataclass(frozen=True)
class SampledBatches:
    """Batches that hold each key once. `sizes` are those of the sampler's own batches."""

    batch_keys: list[list[Key]]
    frequencies: dict[str, float] | None
    sizes: set[int]


def batches_drawn_by(
    batch_sampler: Sampler, dataset: DataSet, limit: int, seed: int, sharing: Processes
) -> SampledBatches:
    """A batch sampler of the user's own knows which rows may share a batch."""

    def tallied() -> tuple[SampledKeys, list[list[Key]], set[int]]:
        tally = _DrawCounter(batch_sampler, dataset)
        batch_keys = []
        sizes = set()
        for batches in tally.epochs(of_batches=True):
            for keys in shuffled(batches, len(batches), seed):
                sizes.add(len(keys))
                if new := tally.add(keys):
                    batch_keys.append(new)
        return tally.drawn(), batch_keys, sizes

    shards, all_batches, sizes = zip(*sharing.gather(tallied), strict=True)
    drawn = _merged(list(shards))
    unused = {repr(key): position for position, key in enumerate(drawn.keys)}
    positions: list[int] = []
    batch_keys = []
    for keys in filter(None, chain.from_iterable(zip_longest(*all_batches))):
        if new := [key for key in keys if repr(key) in unused][: limit - len(positions)]:
            positions += [unused.pop(repr(key)) for key in new]
            batch_keys.append(new)
    return SampledBatches(batch_keys, drawn.frequencies_at(positions), set().union(*sizes))
