"""The residuals of all monitored rows and their gradients: all the monitor sees of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.kernels.predictor import trainable
from ntkstop.kernels.terms import Gradients, Term, joined
from ntkstop.kernels.tracer import Tracer
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.entries import joined_entries
from ntkstop.residuals.modes import refitting
from ntkstop.residuals.reading import Reader
from ntkstop.residuals.survey import Findings, Picked, survey
from ntkstop.runtime.isolation import holding
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.precision import at_least_float32, float64_device, to_float64
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Array

# Batch-norm statistics are taken over at most this many batches.
NORM_BATCHES = 32

Weights = dict[Tensor, Tensor]
Compress = Callable[[int, Iterable[tuple[int, Term]]], Gradients]


class Observations:
    """Every process must make the same calls, and gets the same results.

    Attributes:
        entries: Their rows, outputs, targets and weights.
        keys: The data set's key for each entry, if its row is known.
        coverage: The entries, as a share of all that training fits.
    """

    def __init__(
        self,
        source: Source,
        choose_reader: Callable[[Batches], Reader],
        seed: int,
        processes: Processes,
    ) -> None:
        self.source, self.processes = source, processes
        self._needs_gradients = False
        self._residual: Tensor | None = None
        shares = processes.gather(lambda: self._survey(choose_reader, seed))
        self.entries = joined_entries([part for share in shares for part in share.entries])
        named = all(share.keys is not None for share in shares)
        self.keys = [key for share in shares for key in share.keys or ()] if named else None
        self.doubts = list(dict.fromkeys(doubt for share in shares for doubt in share.doubts))
        rows, offered = (sum(getattr(s, name) for s in shares) for name in ("rows", "offered"))
        self.has_all_rows = rows >= source.all_rows and Doubt.STREAMED not in self.doubts
        self.coverage = len(self.entries) / offered * rows / max(rows, source.all_rows)
        self._units = np.concatenate([part for share in shares for part in share.units])
        self._units_there = self.tensor(self._units)
        self._own_start = sum(len(e) for share in shares[: processes.rank] for e in share.entries)

    @property
    def own_count(self) -> int:
        """How many of the entries are this process's."""
        return sum(len(picked.slots) for picked in self._picked)

    def tensor(self, values: Array) -> Tensor:
        """On the device of the spectrum."""
        return torch.from_numpy(values).to(float64_device(self.device))

    def _survey(self, choose_reader: Callable[[Batches], Reader], seed: int) -> Findings:
        if not self.source.batch_keys:
            raise ValueError("Too few rows: the training data has none. Give more data.")
        self.batches = Batches(self.source, seed)
        self._reader = choose_reader(self.batches)
        self.model = self._reader.model
        self.parameters = trainable(self.model)
        self.device, self.tracer = self.parameters[0].device, Tracer(self.parameters)
        self._picked, findings = survey(self._reader, self.batches, seed, self.device)
        return findings

    @contextmanager
    def measuring(self, weights: Weights) -> Iterator[None]:
        """With `weights` in place of the model's own. `residual` and `gradients` run inside it."""
        self._residual = None
        with holding(weights), self._reader.measuring():
            yield

    def _read(self, picked: Picked) -> tuple[Tensor, Tensor]:
        prediction, target = self._reader.read(self.batches.fresh(picked.number), picked.plan)
        places = picked.places.to(prediction.device)
        if places.shape[1] == 1:
            return prediction[places[:, 0]], target[places[:, 0]]
        shares = picked.shares.to(at_least_float32(prediction.detach()))
        return (prediction[places] * shares).sum(1), (target[places] * shares).sum(1)

    def _own_residual(self) -> Tensor:
        try:
            with torch.set_grad_enabled(self._needs_gradients):
                found = [[part.detach() for part in self._read(picked)] for picked in self._picked]
        except RuntimeError as error:
            # A model of forces differentiates its own energy.
            if self._needs_gradients or is_out_of_memory(error) or "grad" not in str(error):
                raise
            self._needs_gradients = True
            return self._own_residual()
        predictions, targets = (
            to_float64(torch.cat(side), self.device) for side in zip(*found, strict=True)
        )
        return targets - predictions

    def residual(self) -> Tensor:
        """y − prediction for each entry, in float64. It is read once in each `measuring`."""
        if self._residual is None:
            self._residual = self.processes.stacked(self._own_residual, self._units_there.device)
            self._residual *= self._units_there
        return self._residual

    def gradients(self, compress: Compress, scale: Array, start: int = 0) -> Iterator[Gradients]:
        """Of this process's predictions, each times its `scale`, batch by batch from `start`."""
        factors = scale * self._units
        first = self._own_start + sum(len(picked.slots) for picked in self._picked[:start])
        for picked in self._picked[start:]:
            own, first = factors[first : first + len(picked.slots)], first + len(picked.slots)
            yield self._gradients(picked, compress).scaled(own)

    def _gradients(self, picked: Picked, compress: Compress) -> Gradients:
        kind = min((p.dtype.to_real() for p in self.parameters), key=lambda k: k.itemsize)
        prediction = self._read(picked)[0].to(kind)
        if not picked.slots.any():
            return compress(len(prediction), self.tracer.terms(prediction))
        # A table of rows by slots, in which an entry that is missing is a constant.
        rows = np.cumsum(picked.slots == 0) - 1
        count, columns = int(rows[-1]) + 1, int(picked.slots.max()) + 1
        cells = torch.from_numpy(picked.slots * count + rows).to(self.device)
        table = prediction.new_zeros(columns * count).scatter(0, cells, prediction)
        by_slot = self.tracer.terms_by_column(table.view(columns, count).T)
        return joined([compress(count, terms) for terms in by_slot]).rows(cells)

    def norm_statistics(self, layers: list[Any], weights: Weights | None = None) -> Weights:
        """The statistics that these batch-norm layers would have under `weights`."""
        if not layers:
            return {}
        usable = [picked for picked in self._picked if self.batches.rows(picked.number) != 1]

        def refit() -> list[Tensor]:
            gradients = partial(torch.set_grad_enabled, self._needs_gradients)
            with self.measuring(weights or {}), refitting(layers) as statistics, gradients():
                for picked in usable[:NORM_BATCHES]:
                    self._read(picked)
            return [
                value.cpu() if self.processes.size > 1 else value for value in statistics.values()
            ]

        buffers = [own for layer in layers for own in (layer.running_mean, layer.running_var)]
        return dict(zip(buffers, self.processes.agreed(refit), strict=True))
