"""The monitored rows under a model, as far as that needs no residual to be found."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import numpy as np
from torch import Tensor, nn

from ntkstop.batches.source import Batches, CachedBatch, Source, likely_rows
from ntkstop.kernels.predictor import trainable
from ntkstop.readers.reading import ErrorKind
from ntkstop.replay.modes import refitting
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.aliases import BatchNorm
from ntkstop.runtime.groups import labels_at, numbered
from ntkstop.runtime.isolation import Weights, holding
from ntkstop.runtime.processes import Processes

# Batch-norm statistics are taken over about this many rows.
NORM_ROWS = 1024


class MonitoredData(ABC):
    """Every process must make the same calls, and gets the same results."""

    source: Source
    processes: Processes
    batches: Batches
    model: nn.Module
    parameters: list[nn.Parameter]
    error_kind: ErrorKind
    doubts: list[Doubt]

    @abstractmethod
    def measuring(self, weights: Weights) -> AbstractContextManager[None]:
        """`weights` stand in place of the model's own. Every measurement runs inside it."""

    @abstractmethod
    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        """The loss with its graph. `seed` fixes any random numbers that it draws."""

    @abstractmethod
    def forward_passes(self) -> Iterator[tuple[int, Callable[[], object]]]:
        """The number of each batch, and a function that runs the model on it."""

    @abstractmethod
    def fingerprint(self) -> list[float]:
        """Tells whether a stored run was of these rows."""

    @abstractmethod
    def is_like(self, other: MonitoredData) -> bool:
        """Whether they have the same targets and weights."""

    @abstractmethod
    def groups_by_key(self) -> dict[str, int] | None:
        """The group of each row, by the `repr` of its key, if the rows come in groups."""

    def require_same_loss(self) -> None:  # noqa: B027
        """Raise `LossChangedError` if what was read of the loss holds no more."""

    def norm_statistics(self, layers: list[BatchNorm], weights: Weights | None = None) -> Weights:
        """The statistics that these batch-norm layers would have under `weights`."""
        if not layers:
            return {}

        def refit() -> list[Tensor]:
            with self.measuring(weights or {}), refitting(layers) as statistics:
                seen = 0
                for number, forward in self.forward_passes():
                    rows = self.batches.rows(number) or likely_rows(self.batches.stored(number))
                    if self.batches.rows(number) == 1:
                        continue
                    seen += rows
                    for layer in layers:
                        layer.momentum = rows / seen  # which gives a plain mean over the rows
                    forward()
                    if seen >= NORM_ROWS:
                        break
            is_alone = self.processes.size == 1
            return [value if is_alone else value.cpu() for value in statistics.values()]

        buffers = [own for layer in layers for own in (layer.running_mean, layer.running_var)]
        return dict(zip(buffers, self.processes.agreed(refit), strict=True))


class UnreadableLossData(MonitoredData):
    """Under a loss in which no outputs or labels can be found. Only its gradients are known."""

    error_kind = ErrorKind.LOSS

    def __init__(
        self,
        source: Source,
        replayer: Replayer,
        seed: int,
        processes: Processes,
        groups: list[Hashable] | None,
    ) -> None:
        self.source = source
        self.processes = processes
        self.batches = Batches(source, seed)
        self.model = replayer.model
        self.parameters = trainable(self.model)
        self.doubts = [Doubt.NO_RESIDUAL]
        if source.is_cut_short:
            self.doubts.append(Doubt.STREAMED)
        self._replayer = replayer
        self._groups = groups
        sums = processes.gather(self.batches.checksum)
        self._fingerprint = [float(len(sums)), float(np.sum(sums)), 0.0]

    @contextmanager
    def measuring(self, weights: Weights) -> Iterator[None]:
        with holding(weights), self._replayer.measuring():
            yield

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        return self._replayer.loss(batch, seed)

    def forward_passes(self) -> Iterator[tuple[int, Callable[[], object]]]:
        for number in range(len(self.batches)):
            yield number, partial(self.loss, self.batches.fresh(number), seed=0)

    def groups_by_key(self) -> dict[str, int] | None:
        if self._groups is None:
            return None
        keys = [key for keys in self.source.batch_keys for key in keys]
        numbers = numbered(labels_at(self._groups, keys, self.source.dataset))
        return dict(zip(map(repr, keys), numbers.tolist(), strict=True))

    def fingerprint(self) -> list[float]:
        return self._fingerprint

    def is_like(self, other: MonitoredData) -> bool:
        return isinstance(other, UnreadableLossData) and other.fingerprint() == self.fingerprint()
