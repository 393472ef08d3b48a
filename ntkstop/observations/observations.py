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

from ntkstop.batches.source import Batches, Fresh, Source
from ntkstop.kernels.predictor import trainable
from ntkstop.kernels.sketch import Sketch
from ntkstop.kernels.terms import Gradients, Term, joined
from ntkstop.kernels.tracer import Tracer
from ntkstop.left_out.figures import LossForm
from ntkstop.observations.following import ByEntry, ByRow, Following
from ntkstop.observations.monitored import Monitored
from ntkstop.observations.picking import Picked
from ntkstop.observations.selection import Selection
from ntkstop.observations.survey import Findings, survey
from ntkstop.readers.pairs import PairReader, has_constant_y
from ntkstop.readers.reading import ErrorKind, Reader, Reading
from ntkstop.readers.slope.reader import SlopeReader
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.readers.subtraction.search import NoResidualError
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.groups import NO_INDEX, labels_at, numbered
from ntkstop.runtime.isolation import Weights, holding
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.precision import float64_device, to_float64
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Array, on_host

# Sketched gradients up to this size are kept, in case the rank has to be raised.
HELD_BYTES = 64 * 2**20

Compress = Callable[[int, Iterable[tuple[int, Term]]], Gradients]


class Observations(Monitored):
    """The monitored rows, under a loss that a reader can read.

    Attributes:
        entries: The judged ones, with their rows, outputs, targets and weights.
        keys: The data set's key for each entry, if its row is known.
        output_share: The entries, as a share of the monitored rows' labels.
        coverage: The entries, as a share of all the labels that training fits.
        following: The labels that get a left-out prediction.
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
        self.source = source
        self.processes = processes
        self._room = HELD_BYTES if with_gradients else 0
        self._sketched: list[Gradients] = []
        self._needs_gradients = False
        self._values: tuple[Tensor, Array] | None = None
        shares = processes.gather(lambda: self._own_findings(choose_reader, seed, groups))
        judged = Selection([part for share in shares for part in share.judged])
        self.entries = judged.entries
        self.keys = judged.keys
        self._require_something_to_learn()
        if groups is not None:
            if self.keys is None:
                raise ValueError(NO_INDEX)
            numbers = numbered(labels_at(groups, self.keys, source.dataset))
            self.entries = replace(self.entries, groups=numbers)
        self.doubts = list(dict.fromkeys(doubt for share in shares for doubt in share.doubts))
        rows = sum(share.rows for share in shares)
        row_share = rows / max(rows, source.all_rows)
        self.has_all_rows = row_share == 1 and not source.is_cut_short
        self.output_share = len(self.entries) / sum(share.offered for share in shares)
        self.coverage = self.output_share * row_share
        self._total_weight = float(np.mean([w for share in shares for w in share.total_weights]))
        self._units = judged.joined("units")
        self._units_there = self.tensor(self._units[:, None])
        earlier = shares[: processes.rank]
        self._own_start = sum(len(part.rows) for share in earlier for part in share.judged)
        self.following = self._following(judged, shares, row_share)

    def _own_findings(
        self, choose_reader: Callable[[Batches], Reader], seed: int, groups: list[Hashable] | None
    ) -> Findings:
        if not self.source.batch_keys:
            raise ValueError("Too few rows: the training data has none. Give more data.")
        if groups is not None:  # a wrong length is told before any work is done
            labels_at(groups, self.source.batch_keys[0], self.source.dataset)
        self.batches = Batches(self.source, seed)
        self.reader = choose_reader(self.batches)
        self.model = self.reader.model
        self.error_kind = self.reader.error_kind
        self.parameters = trainable(self.model)
        self.device = self.parameters[0].device
        self.tracer = Tracer(self.parameters, learns_layout=True)
        self._sketch = Sketch(self.parameters)

        def sketch(picked: Picked, predictions: Tensor) -> None:
            if self._room > 0:
                self._hold(self._gradients(picked, picked.of(predictions), self._sketch.of))

        self._survey = survey(self.reader, self.batches, seed, self.device, sketch)
        return self._survey.findings

    def _require_something_to_learn(self) -> None:
        if np.ptp(self.entries.targets, axis=0).any():
            return
        may_hide = self.reader.may_hide_its_labels
        if any(self.processes.gather(lambda: may_hide and not has_constant_y(self.batches))):
            raise NoResidualError("Its labels are all alike.")
        raise ValueError(
            "y is constant, so there is nothing to learn. Check that it is the right target."
        )

    def _following(self, judged: Selection, shares: list[Findings], row_share: float) -> Following:
        own = self._survey
        family = self.reader.family
        if self.output_share < 1 and all(share.whole_rows is not None for share in shares):
            whole_rows = Selection([part for share in shares for part in share.whole_rows or ()])
            return ByRow(whole_rows, own.whole_rows, own.contrasts, family, row_share)
        return ByEntry(judged, own.judged, family, self._own_start, self.coverage)

    @property
    def own_count(self) -> int:
        """How many of the entries are this process's."""
        return sum(map(len, self._survey.judged))

    @property
    def compares_rows(self) -> bool:
        return Doubt.ROW_DIFFERENCES in self.doubts

    @property
    def has_predictions(self) -> bool:
        """A slope is a residual with no prediction behind it."""
        return self.error_kind is not ErrorKind.SLOPE

    def tensor(self, values: Array) -> Tensor:
        """`values` on the device of the spectrum."""
        return torch.from_numpy(values).to(float64_device(self.device))

    @contextmanager
    def measuring(self, weights: Weights) -> Iterator[None]:
        self._values = None
        if not self._sketched:  # what the survey sketched serves the first measurement only
            self._room = HELD_BYTES
        try:
            with holding(weights), self.reader.measuring():
                yield
        finally:
            self._sketched = []

    def require_same_loss(self) -> None:
        """The weights, the targets or the kind of a loss may change with the epoch."""
        number = self._survey.judged[0].number
        reader = self.reader

        def surveyed() -> Reading:
            return reader.survey(self.batches.fresh(number), self.batches.rows(number))

        def is_the_same() -> bool:
            reading = surveyed()
            if reading.is_of_the_same_loss(self._survey.witness):
                return True
            if not isinstance(reader, SlopeReader) or reader.likelihood or not reading.weights.size:
                return False
            # A loss with trained weights of its own, as a fused last layer, always has new slopes.
            with reader.replayer.nudged():
                return not surveyed().is_of_the_same_loss(reading)

        if not isinstance(reader, PairReader) and not all(self.processes.gather(is_the_same)):
            raise LossChangedError

    def residual(self) -> Tensor:
        """y − prediction as (entries, columns), in float64."""
        return self._read()[0]

    def outputs(self) -> Array:
        """The outputs of the followed labels, as (columns, units)."""
        return self._read()[1]

    def _read(self) -> tuple[Tensor, Array]:
        """The model runs once in each `measuring`."""
        if self._values is None:
            residual, followed = self.processes.together(self._own_values)
            residual = self.processes.stacked(lambda: residual, self._units_there.device)
            values = np.concatenate(self.processes.gather(lambda: on_host(followed)))
            self._values = residual * self._units_there, self.following.outputs(values)
        return self._values

    def _own_values(self) -> tuple[Tensor, Tensor]:
        pairs = list(zip(self._survey.judged, self.following.picked, strict=True))
        residuals = []
        values = []
        try:
            with torch.set_grad_enabled(self._needs_gradients):
                for judged, followed in tracked(pairs, "checking"):
                    readout = self.reader.read(self.batches.fresh(judged.number), judged.plan)
                    residuals.append(judged.of(readout.residuals))
                    values.append(self.following.values_in(readout, followed))
        except RuntimeError as error:
            # A model of forces differentiates its own energy.
            if self._needs_gradients or is_out_of_memory(error) or "grad" not in str(error):
                raise
            self._needs_gradients = True
            return self._own_values()
        return to_float64(torch.cat(residuals), self.device), torch.cat(values)

    @cached_property
    def loss_form(self) -> LossForm | None:
        """How the loss of one of training's batches follows from the errors, if that is known."""
        number = self._survey.judged[0].number
        batch = self.batches.fresh(number)
        form = self.reader.loss_form(batch, self.batches.rows(number), self._total_weight)
        # Training's batches may be larger than ours.
        factor = len(self.batches) / math.ceil(self.source.training_batches)
        replayer = getattr(self.reader, "replayer", None)
        if form is None or factor <= 1 or self.source.is_filled or replayer is None:
            return form
        if not replayer.is_summed(self.batches):
            return form

        def total(mean: float) -> float | None:
            loss = form.total(mean)
            return None if loss is None else factor * loss

        return replace(form, total=total)

    def gradients(self, scale: Array, exact: bool = False) -> Iterator[Gradients]:
        """The gradients of this process's entries, each times its `scale`, batch by batch."""
        factors = (scale * self._units)[self._own_start :]
        for number, picked in enumerate(tracked(self._survey.judged, "building the kernel")):
            if exact:
                piece = self._gradients(picked, self._predictions(picked), Gradients.compact)
            elif number < len(self._sketched):
                piece = self._sketched[number]
            else:
                piece = self.sketched_gradients(picked)
                self._hold(piece)
            yield piece.scaled(factors[: piece.count])
            factors = factors[piece.count :]

    def sketched_gradients(self, picked: Picked) -> Gradients:
        return self._gradients(picked, self._predictions(picked), self._sketch.of)

    def _predictions(self, picked: Picked) -> Tensor:
        return picked.of(self.reader.predictions(self.batches.fresh(picked.number), picked.plan))

    def forget_gradients(self) -> None:
        self._sketched = []
        self._room = 0

    def _hold(self, piece: Gradients) -> None:
        if self._room > 0:
            self._sketched.append(piece)
            self._room -= piece.nbytes

    def _gradients(self, picked: Picked, prediction: Tensor, compress: Compress) -> Gradients:
        kinds = (parameter.dtype.to_real() for parameter in self.parameters)
        prediction = prediction.to(min(kinds, key=lambda kind: kind.itemsize))
        self.tracer.has_all_rows = picked.has_all_rows
        if not picked.slots.any():
            return compress(len(prediction), self.tracer.terms(prediction))
        # A table of rows by slots, in which an entry that is missing is a constant.
        rows = np.cumsum(picked.slots == 0) - 1
        row_count = int(rows[-1]) + 1
        slot_count = int(picked.slots.max()) + 1
        cells = torch.from_numpy(picked.slots * row_count + rows).to(self.device)
        table = prediction.new_zeros(slot_count * row_count).scatter(0, cells, prediction)
        by_slot = self.tracer.terms_by_column(table.view(slot_count, row_count).T)
        return joined([compress(row_count, terms) for terms in by_slot]).rows(cells)

    def loss(self, batch: Fresh, seed: int) -> Tensor | None:
        return self.reader.loss(batch, seed)

    def forward_passes(self) -> Iterator[Callable[[], Any]]:
        def forward(picked: Picked) -> None:
            with torch.set_grad_enabled(self._needs_gradients):
                self._predictions(picked)

        usable = (p for p in self._survey.judged if self.batches.rows(p.number) != 1)
        return (partial(forward, picked) for picked in usable)

    def fingerprint(self) -> list[float]:
        return self.entries.fingerprint()

    def is_like(self, other: Monitored) -> bool:
        return isinstance(other, Observations) and self.entries.are_like(other.entries)
