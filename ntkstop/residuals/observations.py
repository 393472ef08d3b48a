"""The residuals of all monitored rows and their gradients: all the monitor sees of a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.kernels.predictor import trainable
from ntkstop.kernels.sketch import Sketch
from ntkstop.kernels.terms import Gradients, Term, joined
from ntkstop.kernels.tracer import Tracer
from ntkstop.reporting.progress import tracked
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.modes import refitting
from ntkstop.residuals.pairs import PairReader
from ntkstop.residuals.reading import BRIER, Reader
from ntkstop.residuals.survey import Findings, Picked, joined_entries, survey
from ntkstop.runtime.groups import NO_INDEX, labels_at, numbered
from ntkstop.runtime.isolation import Weights, holding
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.precision import float64_device, to_float64
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Array, on_host
from ntkstop.spectral.margins import Margins

# Batch-norm statistics are taken over at most this many batches.
NORM_BATCHES = 32
# Sketched gradients up to this size are kept, in case the rank has to be raised.
HELD_BYTES = 64 * 2**20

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
        with_gradients: bool = False,
        groups: list[Hashable] | None = None,
    ) -> None:
        """`with_gradients` sketches them during the survey, for a kernel that follows at once."""
        self.source, self.processes = source, processes
        self._room, self._sketched = HELD_BYTES * with_gradients, list[Gradients]()
        self._needs_gradients = False
        self._residual: Tensor | None = None
        shares = processes.gather(lambda: self._survey(choose_reader, seed, groups))
        parts = [part for share in shares for part in share.entries]
        self.entries = joined_entries(parts, [f for share in shares for f in share.frequencies])
        if groups is not None:
            numbers = numbered([label for share in shares for label in share.groups])
            self.entries = replace(self.entries, groups=numbers)
        named = all(share.keys is not None for share in shares)
        self.keys = [key for share in shares for key in share.keys or ()] if named else None
        self.doubts = list(dict.fromkeys(doubt for share in shares for doubt in share.doubts))
        rows, offered = (sum(getattr(s, name) for s in shares) for name in ("rows", "offered"))
        self.has_all_rows = rows >= source.all_rows and not source.is_cut_short
        self.compares_rows = any(share.compares_rows for share in shares)
        self.is_augmented = any(share.is_augmented for share in shares)
        self.coverage = len(self.entries) / offered * rows / max(rows, source.all_rows)
        self._units = np.concatenate([part for share in shares for part in share.units])
        self._units_there = self.tensor(self._units[:, None])
        residuals = np.concatenate([part for share in shares for part in share.residuals])
        self._surveyed = self.tensor(residuals) if with_gradients else None
        self._own_start = sum(len(e) for share in shares[: processes.rank] for e in share.entries)

    @property
    def own_count(self) -> int:
        """How many of the entries are this process's."""
        return sum(len(picked.slots) for picked in self._picked)

    def tensor(self, values: Array) -> Tensor:
        """On the device of the spectrum."""
        return torch.from_numpy(values).to(float64_device(self.device))

    def _survey(
        self, choose_reader: Callable[[Batches], Reader], seed: int, groups: list[Hashable] | None
    ) -> Findings:
        if not self.source.batch_keys:
            raise ValueError("Too few rows: the training data has none. Give more data.")
        if groups is not None:  # a wrong length is told before any work is done
            labels_at(groups, self.source.batch_keys[0], self.source.dataset)
        self.batches = Batches(self.source, seed)
        self._reader = choose_reader(self.batches)
        self.model, self.error_name = self._reader.model, self._reader.error_name
        self.parameters = trainable(self.model)
        self.device, self._sketch = self.parameters[0].device, Sketch(self.parameters)
        self.tracer = Tracer(self.parameters, learns_layout=True)

        def sketch(picked: Picked, predictions: Tensor) -> None:
            if self._room > 0:
                self._hold(self._gradients(picked, picked.of(predictions), self._sketch.of))

        self._picked, findings = survey(self._reader, self.batches, seed, self.device, sketch)
        if groups is not None:
            if findings.keys is None:
                raise ValueError(NO_INDEX)
            findings.groups = labels_at(groups, findings.keys, self.source.dataset)
        return findings

    @contextmanager
    def measuring(self, weights: Weights) -> Iterator[None]:
        """With `weights` in place of the model's own. `residual` and `gradients` run inside it."""
        # What the survey found serves the first measurement only.
        self._residual, self._surveyed = self._surveyed, None
        if not self._sketched:
            self._room = HELD_BYTES
        try:
            with holding(weights), self._reader.measuring():
                yield
        finally:
            self._sketched = []

    def require_same_loss(self) -> None:
        """The weights, the targets or the kind of a loss may change with the epoch."""
        first = self._picked[0]

        def is_the_same() -> bool:
            assert first.reading is not None
            batch = self.batches.fresh(first.number)
            reading = self._reader.survey(batch, self.batches.rows(first.number))
            return reading.is_of_the_same_loss(first.reading)

        if not isinstance(self._reader, PairReader) and not all(self.processes.gather(is_the_same)):
            raise LossChangedError

    def _predictions(self, picked: Picked) -> Tensor:
        return picked.of(self._reader.predictions(self.batches.fresh(picked.number), picked.plan))

    def _own_residual(self) -> Tensor:
        try:
            with torch.set_grad_enabled(self._needs_gradients):
                found = [
                    picked.of(self._reader.read(self.batches.fresh(picked.number), picked.plan))
                    for picked in tracked(self._picked, "checking")
                ]
        except RuntimeError as error:
            # A model of forces differentiates its own energy.
            if self._needs_gradients or is_out_of_memory(error) or "grad" not in str(error):
                raise
            self._needs_gradients = True
            return self._own_residual()
        return to_float64(torch.cat(found), self.device)

    def _read(self) -> Tensor:
        """Once in each `measuring`."""
        if self._residual is None:
            self._residual = self.processes.stacked(self._own_residual, self._units_there.device)
            self._residual *= self._units_there
        return self._residual

    def residual(self) -> Tensor:
        """y − prediction as (entries, columns), in float64."""
        return self._read()[:, : self.entries.columns]

    def estimates(self, mse: float, errors: Array) -> tuple[float, float | None, float | None]:
        """The MSE, the loss and the accuracy on new rows, from this MSE and the left-out errors."""
        level, accuracy = mse, None
        if not math.isfinite(mse):
            return mse, None, None
        if self.error_name == BRIER:
            columns = on_host(self._read()[:, self.entries.columns :]).T
            if not len(columns):  # the survey, before any training, keeps no margins
                return mse, None, None
            margins = Margins(*columns)
            # The first kernel can make little of augmented rows, and new rows are not augmented.
            if self.is_augmented or not margins.are_of_classes:
                return mse, None, None
            mse, level, accuracy = margins.on_new_rows(mse, errors, self.entries.weights)
        first = self._picked[0].number
        loss = self._reader.loss_at(self.batches.fresh(first), self.batches.rows(first), level)
        return mse, loss and loss * self._batch_factor, accuracy

    @cached_property
    def _batch_factor(self) -> float:
        """From the loss of one of our batches to that of one of training's, which may be larger."""
        factor = len(self.batches) / math.ceil(self.source.training_batches)
        replayer = getattr(self._reader, "replayer", None)
        return (
            factor
            if factor > 1
            and not self.source.is_filled
            and replayer
            and replayer.is_summed(self.batches)
            else 1.0
        )

    def gradients(self, scale: Array, exact: bool = False) -> Iterator[Gradients]:
        """Of this process's predictions, each times its `scale`, batch by batch."""
        factors, first = scale * self._units, self._own_start
        for number, picked in enumerate(tracked(self._picked, "building the kernel")):
            if exact:
                piece = self._gradients(picked, self._predictions(picked), Gradients.compact)
            elif number < len(self._sketched):
                piece = self._sketched[number]
            else:
                self._hold(
                    piece := self._gradients(picked, self._predictions(picked), self._sketch.of)
                )
            yield piece.scaled(factors[first : (first := first + piece.count)])

    def _hold(self, piece: Gradients) -> None:
        if self._room > 0:
            self._sketched.append(piece)
            self._room -= piece.nbytes

    def _gradients(self, picked: Picked, prediction: Tensor, compress: Compress) -> Gradients:
        kind = min((p.dtype.to_real() for p in self.parameters), key=lambda k: k.itemsize)
        prediction = prediction.to(kind)
        self.tracer.has_all_rows = picked.has_all_rows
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
                    self._predictions(picked)
            return [
                value.cpu() if self.processes.size > 1 else value for value in statistics.values()
            ]

        buffers = [own for layer in layers for own in (layer.running_mean, layer.running_var)]
        return dict(zip(buffers, self.processes.agreed(refit), strict=True))
