"""Drawing the monitored rows from the training data, without iterating its loader."""

from __future__ import annotations

import copy
import random
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from ntkstop.callback.batches import Unpack, rows_in
from ntkstop.callback.randomness import own_randomness
from ntkstop.rows import Rows, count_rows, join_rows, take_rows, tensors_of

# A sampler that is not one of torch's is read this far, as a multiple of the rows wanted.
SAMPLER_READS = 50
TRIAL_ROWS = 32


def is_indexable(loader: Any) -> bool:
    return isinstance(loader, data.DataLoader) and not isinstance(
        loader.dataset, data.IterableDataset
    )


def _read_sampler(sampler: Any, dataset: Any, limit: int, batched: bool) -> list[Any]:
    # A copy, since a sampler may count epochs or hold a generator.
    drawn = iter(copy.deepcopy(sampler, {id(dataset): dataset}))
    keys = list(islice(chain.from_iterable(drawn) if batched else drawn, limit))
    keys = [key.tolist() if hasattr(key, "tolist") else key for key in keys]
    return list({repr(key): key for key in keys}.values())


def _trained_keys(loader: Any, trainer: Any, wanted: int) -> Sequence[Any]:
    """The keys of the data set that training visits, on any rank, each once."""
    sampler, dataset, limit = loader.sampler, loader.dataset, SAMPLER_READS * wanted
    if loader.batch_sampler is not None:
        if type(loader.batch_sampler) is not data.BatchSampler:
            return _read_sampler(loader.batch_sampler, dataset, limit, batched=True)
        sampler = loader.batch_sampler.sampler
    if type(sampler).__name__ == "DistributedSamplerWrapper":
        # Lightning's way of sharing out a sampler of the user's own.
        sampler = sampler.dataset._sampler
    if type(sampler) is data.SubsetRandomSampler:
        return sampler.indices
    if type(sampler) is data.DistributedSampler:
        size, shuffled = len(dataset), sampler.shuffle
    elif type(sampler) in (data.RandomSampler, data.SequentialSampler):
        size, shuffled = len(sampler.data_source), type(sampler) is data.RandomSampler
    else:
        return _read_sampler(sampler, dataset, limit, batched=False)
    # In a fixed order, drop_last and limit_train_batches keep the same rows out for good.
    batch_size = getattr(loader.batch_sampler, "batch_size", 1)
    visited = trainer.num_training_batches * batch_size * trainer.world_size
    return range(size if shuffled or trainer.fast_dev_run else int(min(size, visited)))


class LoaderSample:
    """A random subset of an indexable loader's rows, as `training_step` would receive them."""

    def __init__(self, trainer: Any, module: Any, unpack: Unpack | None, seed: int) -> None:
        self.trainer, self.module, self.unpack, self.seed = trainer, module, unpack, seed
        self.loader = trainer.train_dataloader
        self.owners = [self.loader, self.loader.dataset, module, trainer.datamodule]

    def draw(self, wanted: int) -> tuple[Rows, Tensor, int, bool]:
        """x, y, the number of training rows, and whether reading a row twice gives two results."""
        with own_randomness(self.seed, self.module.device, self.owners):
            pool = _trained_keys(self.loader, self.trainer, wanted)
            picked = random.Random(self.seed).sample(range(len(pool)), min(wanted, len(pool)))
            if self.loader.batch_sampler is None:
                x, y, rows = self._ready_batches([pool[i] for i in picked], wanted, len(pool))
                keys = [pool[picked[0]]]
            else:
                keys = [pool[i] for i in sorted(picked)]
                (x, y), rows = self._batch(keys), len(pool)
            first, second = (tensors_of(self._batch(keys[:TRIAL_ROWS])) for _ in range(2))
        same = all(
            a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all())
            for a, b in zip(first, second, strict=True)
        )
        return x, y, rows, not same

    def _batch(self, keys: list[Any]) -> tuple[Rows, Tensor]:
        dataset, trainer = self.loader.dataset, self.trainer
        if self.loader.batch_sampler is None:
            items = dataset[keys[0]]
        elif getattr(dataset, "__getitems__", None):
            items = dataset.__getitems__(keys)
        else:
            items = [dataset[key] for key in keys]
        # One call for all rows, so that a collate function pads them to one shape.
        batch = trainer.precision_plugin.convert_input(self.loader.collate_fn(items))
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=0)
        return rows_in(trainer.strategy.batch_to_device(batch, dataloader_idx=0), self.unpack)

    def _ready_batches(self, keys: list[Any], wanted: int, total: int) -> tuple[Rows, Tensor, int]:
        """With batch_size=None, each item of the data set is a batch."""
        collector = Collector(wanted)
        for key in keys:
            collector.add(*self._batch([key]))
            if collector.full:
                break
        return *collector.rows(), collector.count * total // len(collector.pieces)


class Collector:
    """The first rows of the batches that it is shown."""

    def __init__(self, wanted: int) -> None:
        self.wanted, self.count = wanted, 0
        self.pieces: list[tuple[Rows, Tensor]] = []

    @property
    def full(self) -> bool:
        return self.count >= self.wanted

    def add(self, x: Rows, y: Tensor) -> None:
        size = count_rows((x, y), "a batch")
        self.pieces.append(take_rows((x, y), slice(self.wanted - self.count)))
        self.count += size

    def rows(self) -> tuple[Rows, torch.Tensor]:
        try:
            x, y = join_rows(self.pieces)
        except RuntimeError as error:
            raise ValueError(
                f"The batches have different shapes and cannot be joined ({error}). "
                "Pass training rows of one shape to NTKEarlyStopping as data=(x, y)."
            ) from error
        return x, y
