"""The rows that a Trainer trains on, and how to read them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from lightning_fabric.utilities import move_data_to_device

from ntkstop.batches.loaders import Collector, is_indexable, loader_source
from ntkstop.batches.source import Source, ready_batches
from ntkstop.front_ends.lightning.stand_ins import batch_placer
from ntkstop.monitor.options import Options
from ntkstop.runtime.aliases import Batch, LightningModule, LightningTrainer
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import NO_INDEX
from ntkstop.runtime.processes import Processes

# A stream with no known end is first monitored on so many rows, and anew after such growth.
FIRST_ROWS = 1000
GROWTH = 4


def processes_of(trainer: LightningTrainer) -> Processes:
    return Processes(trainer.global_rank, trainer.world_size, trainer.strategy.broadcast)


class TrainingRows:
    """Offers a `Source` whenever there are new rows to monitor. The loader is never iterated."""

    def __init__(
        self, trainer: LightningTrainer, module: LightningModule, options: Options
    ) -> None:
        self._trainer = trainer
        self._module = module
        self._options = options
        self._processes = processes_of(trainer)
        self._loader = None
        self._collector: Collector | None = None
        self._offered_rows = 0
        self._due = True

    @property
    def awaits_rows(self) -> bool:
        return self._due or self._collector is not None

    @property
    def collects(self) -> bool:
        return self._collector is not None

    def note_epoch(self) -> None:
        trainer = self._trainer
        every = trainer.reload_dataloaders_every_n_epochs
        is_reload_epoch = every and trainer.current_epoch % every == 0
        reloaded = is_reload_epoch or trainer.train_dataloader is not self._loader
        if reloaded and self._options.data is None and self._collector is None:
            self._due = True

    def before_batch(self, batch: Batch, wanted: bool) -> Source | None:
        """An indexable loader is read only when a source is `wanted`."""
        trainer = self._trainer
        options = self._options
        if self._due and (options.data is not None or is_indexable(trainer.train_dataloader)):
            return self._drawn(batch) if wanted else None
        if self._due and options.groups is not None:
            raise InputError(NO_INDEX)
        if self._due:
            self._due = False
            self._loader = trainer.train_dataloader
            self._offered_rows = 0
            self._collector = Collector(math.ceil(options.rows / self._processes.size))
        if self._collector is None:
            return None
        collector = self._collector
        collector.add(batch, partial(move_data_to_device, device=torch.device("cpu")))
        endless = math.isinf(trainer.num_training_batches)
        grown = endless and collector.rows >= max(FIRST_ROWS, GROWTH * self._offered_rows)
        is_all = trainer.num_training_batches == 1
        full, grown = self._processes.agreed(lambda: (collector.full or is_all, grown))
        return self._collected(is_all, last=full) if full or grown else None

    def after_epoch(self) -> Source | None:
        return None if self._collector is None else self._collected(whole=True, last=True)

    def _drawn(self, batch: Batch) -> Source:
        trainer = self._trainer
        options = self._options
        processes = self._processes
        self._due = False
        self._loader = trainer.train_dataloader
        if options.data is not None:
            # It is only examined, and tells whether the given rows must keep the size of a batch.
            drops_last = getattr(self._loader, "drop_last", False)
            return replace(ready_batches([batch]), is_filled=drops_last, only_size=1)
        visited = math.inf if trainer.fast_dev_run else trainer.num_training_batches
        place = batch_placer(trainer, self._module)
        owners = (self._module, trainer.datamodule)
        return loader_source(
            self._loader, options.rows, options.seed, processes, place, owners, visited
        )

    def _collected(self, whole: bool, last: bool) -> Source:
        assert self._collector is not None
        place: Callable[[Batch], Batch] = partial(move_data_to_device, device=self._module.device)
        source = self._collector.source(whole, place)
        self._offered_rows = self._collector.rows
        if last:
            self._collector = None
        return source
