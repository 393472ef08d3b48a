"""The residuals of all monitored rows and their gradients: all the monitor sees of a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.overlap import neighbours_overlap
from ntkstop.batches.source import Batches, CachedBatch, Source
from ntkstop.kernels.predictor import trainable
from ntkstop.kernels.terms import Gradients
from ntkstop.left_out.figures import LossForm
from ntkstop.observations.gradients import GradientCache
from ntkstop.observations.monitored import MonitoredData
from ntkstop.observations.out_of_fold import LabelsByEntry, LabelsByRow, OutOfFoldLabels
from ntkstop.observations.sampling import SampledEntries
from ntkstop.observations.selection import Selection
from ntkstop.observations.survey import SurveySummary, survey
from ntkstop.readers.pairs import has_constant_y
from ntkstop.readers.reading import BatchResiduals, ErrorKind, Reader
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.readers.subtraction.search import NoResidualError
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.phases import phase
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import NO_INDEX, labels_at, numbered
from ntkstop.runtime.isolation import Weights, holding
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.precision import float64_device, to_float64
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Array
from ntkstop.spectral.dependence import has_order


class ForwardPass(NamedTuple):
    residual: Tensor
    outputs: Tensor
    loss: float


class Observations(MonitoredData):
    """The monitored rows, under a loss that a reader can read.

    Attributes:
        entries: The tested ones, with their rows, outputs, targets and weights.
        keys: The data set's key for each entry, if its row is known.
        output_fraction: The entries, as a fraction of the monitored rows' labels.
        coverage: The entries, as a fraction of all the labels that training fits.
        overlaps: Whether the rows are overlapping windows, for which the user has named no groups.
        hidden_groups: For each entry, the group that we have found it in, if we have.
        out_of_fold: The labels that get an out-of-fold prediction.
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
        """`with_gradients` says that the first measurement is a kernel at the present weights."""
        self.source = source
        self.processes = processes
        self._needs_gradients = False
        self._values: ForwardPass | None = None
        with phase("survey"):
            summaries = processes.gather(
                lambda: self._own_summary(choose_reader, seed, groups, with_gradients)
            )
        tested = Selection([part for summary in summaries for part in summary.tested])
        self.entries = tested.entries
        self.keys = tested.keys
        self._require_something_to_learn()
        if groups is not None:
            if self.keys is None:
                raise InputError(NO_INDEX)
            numbers = numbered(labels_at(groups, self.keys, source.dataset))
            self.entries = replace(self.entries, groups=numbers)
        self.doubts = list(
            dict.fromkeys(doubt for summary in summaries for doubt in summary.doubts)
        )
        self.hidden_groups: Array | None = None
        self.overlaps = groups is None and any(summary.overlaps for summary in summaries)
        # With one output, a window shares its inputs with its neighbours, but not its noise.
        shares_noise = self.overlaps and self.entries.output_count > 1
        if shares_noise and not all(self.processes.gather(self._has_neighbours_in_order)):
            self.doubts.append(Doubt.DEPENDENT)
        rows = sum(summary.rows for summary in summaries)
        row_fraction = rows / max(rows, source.all_rows)
        self.has_all_rows = row_fraction == 1 and not source.is_cut_short
        self.output_fraction = len(self.entries) / sum(summary.offered for summary in summaries)
        self.coverage = self.output_fraction * row_fraction
        self._total_weight = float(
            np.mean([w for summary in summaries for w in summary.total_weights])
        )
        self._units = tested.joined("units")
        self._units_there = self.tensor(self._units[:, None])
        earlier = summaries[: processes.rank]
        self._own_start = sum(len(part.rows) for summary in earlier for part in summary.tested)
        self.out_of_fold = self._out_of_fold_labels(tested, summaries)

    def _own_summary(
        self,
        choose_reader: Callable[[Batches], Reader],
        seed: int,
        groups: list[Hashable] | None,
        with_gradients: bool,
    ) -> SurveySummary:
        if not self.source.batch_keys:
            raise InputError("Too few rows: the training data has none. Give more data.")
        if groups is not None:  # a wrong length is told before any work is done
            labels_at(groups, self.source.batch_keys[0], self.source.dataset)
        self.batches = Batches(self.source, seed)
        self.reader = choose_reader(self.batches)
        self.model = self.reader.model
        self.error_kind = self.reader.error_kind
        self.parameters = trainable(self.model)
        self.device = self.parameters[0].device
        self.cache = GradientCache(self.reader, self.batches, self.parameters)
        use = self.cache.add if with_gradients else None
        self._survey = survey(self.reader, self.batches, seed, self.device, use)
        return self._survey.summary

    def _has_neighbours_in_order(self) -> bool:
        return has_order(self.keys) and neighbours_overlap(self.batches)

    def _require_something_to_learn(self) -> None:
        if np.ptp(self.entries.targets, axis=0).any():
            return
        may_hide = self.reader.may_hide_its_labels
        if any(self.processes.gather(lambda: may_hide and not has_constant_y(self.batches))):
            raise NoResidualError("Its labels are all alike.")
        raise InputError(
            "y is constant, so there is nothing to learn. Check that it is the right target."
        )

    def _out_of_fold_labels(
        self, tested: Selection, summaries: list[SurveySummary]
    ) -> OutOfFoldLabels:
        own = self._survey
        family = self.reader.family
        has_whole_rows = all(summary.whole_rows is not None for summary in summaries)
        if (
            self.output_fraction < 1
            and has_whole_rows
            and all(self.processes.gather(self._has_own_units))
        ):
            whole_rows = Selection(
                [part for summary in summaries for part in summary.whole_rows or ()]
            )
            return LabelsByRow(whole_rows, own.whole_rows, own.contrasts, family, self.tensor)
        return LabelsByEntry(tested, own.tested, family, self._own_start, self.tensor)

    def _has_own_units(self) -> bool:
        """Outputs that share all their weights, as forces on atoms do, learn from each other."""
        if not self.cache.has_seen_a_batch:
            with self.reader.measuring():
                self.cache.sketched(self._survey.tested[0])
        return self.cache.has_layer_on_whole_rows

    @property
    def own_count(self) -> int:
        """How many of the entries are this process's."""
        return sum(map(len, self._survey.tested))

    @property
    def compares_rows(self) -> bool:
        return Doubt.ROW_DIFFERENCES in self.doubts

    @property
    def has_whole_rows(self) -> bool:
        """Whether all of a row's labels get a prediction."""
        return isinstance(self.out_of_fold, LabelsByRow) or self.output_fraction == 1

    def take_hidden_groups(self, groups: Array) -> None:
        """`groups` has, for each entry, the one that we have found it in."""
        self.hidden_groups = groups
        self.entries = replace(self.entries, groups=groups)

    def groups_by_key(self) -> dict[str, int] | None:
        if self.keys is None or self.entries.groups is None:
            return None
        return dict(zip(map(repr, self.keys), self.entries.groups.tolist(), strict=True))

    @property
    def has_predictions(self) -> bool:
        """A slope is a residual with no prediction behind it."""
        return self.error_kind is not ErrorKind.SLOPE

    def tensor(self, values: Array) -> Tensor:
        """`values` on the device of the spectrum."""
        return torch.from_numpy(np.ascontiguousarray(values)).to(float64_device(self.device))

    @contextmanager
    def measuring(self, weights: Weights) -> Iterator[None]:
        self._values = None
        try:
            with holding(weights), self.reader.measuring():
                yield
        finally:
            # What the survey found serves the first measurement only.
            self.cache.clear()
            self._survey.first_residuals.clear()

    def require_same_loss(self) -> None:
        """The weights, the targets or the kind of a loss may change with the epoch."""
        number = self._survey.tested[0].number
        arguments = (
            self.batches.fresh(number),
            self.batches.rows(number),
            self._survey.first_reading,
        )
        if any(self.processes.gather(lambda: self.reader.has_changed(*arguments))):
            raise LossChangedError

    def residual(self) -> Tensor:
        """y − prediction as (entries, columns), in float64."""
        return self._read().residual

    def outputs(self) -> Tensor:
        """The outputs that get an out-of-fold prediction, as (columns, units)."""
        return self._read().outputs

    def training_loss(self) -> float:
        """In units that compare only within a run."""
        return self._read().loss

    def _read(self) -> ForwardPass:
        """The model runs once in each `measuring`."""
        if self._values is None:
            processes = self.processes
            device = self._units_there.device
            residual, predicted, losses = processes.together(self._own_values)
            residual = processes.stacked(lambda: residual, device) * self._units_there
            outputs = self.out_of_fold.outputs(processes.stacked(lambda: predicted, device))
            if self.has_predictions:
                loss = self.out_of_fold.labels.loss(outputs)
            else:
                loss = float(processes.stacked(lambda: torch.stack(losses), device).mean())
            self._values = ForwardPass(residual, outputs, loss)
        return self._values

    def _own_values(self) -> tuple[Tensor, Tensor, list[Tensor]]:
        pairs = list(zip(self._survey.tested, self.out_of_fold.sampled, strict=True))
        surveyed = self._survey.first_residuals
        residuals = []
        values = []
        losses = []
        try:
            with torch.set_grad_enabled(self._needs_gradients):
                for tested, predicted in tracked(pairs, "checking"):
                    batch_residuals = surveyed.pop(tested.number, None) or self._batch_residuals(
                        tested
                    )
                    residuals.append(tested.of(batch_residuals.residuals))
                    values.append(self.out_of_fold.values_in(batch_residuals, predicted))
                    losses += [] if batch_residuals.loss is None else [batch_residuals.loss]
        except RuntimeError as error:
            # A model of forces differentiates its own energy.
            if self._needs_gradients or is_out_of_memory(error) or "grad" not in str(error):
                raise
            self._needs_gradients = True
            return self._own_values()
        residual = to_float64(torch.cat(residuals), self.device)
        return residual, to_float64(torch.cat(values), self.device), losses

    def _batch_residuals(self, sampled: SampledEntries) -> BatchResiduals:
        return self.reader.read(self.batches.fresh(sampled.number), sampled.plan)

    @cached_property
    def loss_form(self) -> LossForm | None:
        """How the loss of one of training's batches follows from the errors, if that is known."""
        number = self._survey.tested[0].number
        batch = self.batches.fresh(number)
        form = self.reader.loss_form(batch, self.batches.rows(number), self._total_weight)
        # Training's batches may be larger than ours.
        factor = len(self.batches) / math.ceil(self.source.training_batches)
        if form is None or factor <= 1 or self.source.is_filled:
            return form
        if not self.reader.is_summed(self.batches):
            return form

        def total(mean: float) -> float | None:
            loss = form.total(mean)
            return None if loss is None else factor * loss

        return replace(form, total=total)

    def gradients(self, scale: Array, exact: bool = False) -> Iterator[Gradients]:
        """The gradients of this process's entries, each times its `scale`, batch by batch."""
        factors = (scale * self._units)[self._own_start :]
        for piece in self.cache.tested(self._survey.tested, exact):
            yield piece.scaled(factors[: piece.count])
            factors = factors[piece.count :]

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        return self.reader.loss(batch, seed)

    def forward_passes(self) -> Iterator[tuple[int, Callable[[], object]]]:
        def forward(sampled: SampledEntries) -> None:
            with torch.set_grad_enabled(self._needs_gradients):
                self.reader.predictions(self.batches.fresh(sampled.number), sampled.plan)

        return ((sampled.number, partial(forward, sampled)) for sampled in self._survey.tested)

    def fingerprint(self) -> list[float]:
        return self.entries.fingerprint()

    def is_like(self, other: MonitoredData) -> bool:
        return isinstance(other, Observations) and self.entries.are_like(other.entries)
