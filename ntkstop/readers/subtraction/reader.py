"""The residual that the training loss itself takes, with its weights and masks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.left_out.families import SQUARED
from ntkstop.left_out.figures import LossForm
from ntkstop.readers.pairs import difference
from ntkstop.readers.reading import BatchResiduals, ErrorKind, Reading
from ntkstop.readers.subtraction.loss_form import find_loss_form
from ntkstop.readers.subtraction.search import find_terms
from ntkstop.readers.subtraction.term_choice import TermChoice
from ntkstop.replay.differences import CallSite, Difference
from ntkstop.replay.layout import side_by_side
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.precision import as_real
from ntkstop.runtime.rows import Array, all_on_cpu, on_cpu

# Columns whose targets are equal over this many rows are members of an ensemble.
ENSEMBLE_ROWS = 32


class LossChangedError(RuntimeError):
    """The loss no longer takes the differences that it took, as when a warm-up ends."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The training loss takes other differences each time that it runs on one batch. "
            "Pass the rows as data=(x, y), with forward= if module(x) is not the prediction."
        )


def _flat(values: list[Tensor]) -> Tensor:
    flat = [as_real(part).flatten() for part in values]
    return flat[0] if len(flat) == 1 else torch.cat(flat)


def _target_like_prediction(found: Difference) -> Tensor:
    if found.prediction.is_complex():
        return found.target.to(found.prediction.dtype)
    return found.target


def _operands(differences: list[Difference]) -> tuple[Tensor, Tensor]:
    """All their predictions in one flat vector, and their targets in another."""
    predictions = _flat([found.prediction for found in differences])
    targets = [_target_like_prediction(found).to(predictions.device) for found in differences]
    return predictions, _flat(targets)


class LossReader:
    """`outputs`, `units` and `offsets`, once set, choose the loss's columns and unscale them."""

    error_kind = ErrorKind.DIFFERENCE
    family = SQUARED
    may_hide_its_labels = False

    def __init__(self, replayer: Replayer, batches: Batches) -> None:
        self.model = replayer.model
        self.replayer = replayer
        self.is_random = replayer.is_random
        self.measuring = replayer.measuring
        self.doubts: list[Doubt] = []
        self.outputs: Array | None = None
        self.units: Array | None = None
        self.offsets: Array = np.zeros(1)
        self._members: Array | None = None
        with self.measuring():
            self._terms = find_terms(replayer, batches)
            if self._terms.one_sided:
                self.doubts.append(Doubt.UNSUITED_LOSS)
            if self._terms.has_classes:
                self.doubts.append(Doubt.PART_OF_LOSS)
            self._choice = TermChoice(replayer, batches, self._terms, self.doubts)
            self._members = self._ensemble(batches)

    @property
    def is_partial(self) -> bool:
        """Whether the loss pulls these residuals elsewhere than to zero, or has classes too."""
        return self._terms.one_sided or self._terms.has_classes

    @property
    def is_mixture(self) -> bool:
        """Whether the model weighs its members, so that their plain mean is not its prediction."""
        return self._members is not None and bool(self._terms.learned)

    def _ensemble(self, batches: Batches) -> Array | None:
        """(outputs, members), if every target is compared with equally many columns."""
        tables: list[Array] = []
        for number in range(len(batches)):
            reading = self.survey(batches.fresh(number), batches.rows(number))
            known_targets = np.nan_to_num(reading.targets[..., 0])
            tables.append(np.where(reading.weights > 0, known_targets, np.inf))
            columns = tables[-1].shape[1]
            if columns == 1 or columns != tables[0].shape[1]:
                return None
            if sum(map(len, tables)) >= ENSEMBLE_ROWS:
                break
        targets = np.vstack(tables)
        columns_by_target: dict[bytes, list[int]] = {}
        for column in np.flatnonzero(np.isfinite(targets).any(0)):
            columns_by_target.setdefault(targets[:, column].tobytes(), []).append(int(column))
        sizes = set(map(len, columns_by_target.values()))
        if len(sizes) != 1 or sizes == {1}:
            return None
        return np.array(list(columns_by_target.values()))

    def survey(self, batch: CachedBatch, rows: int | None) -> Reading:
        replay = self.replayer.run(batch, errors=self._terms.errors)
        slopes = replay.slopes()
        by_site = {site: replay.found[site].prediction for site in slopes}
        layouts = self._choice.chosen_layouts(batch, by_site, rows)
        if not layouts:  # no label in this batch
            return Reading.empty()
        plan = {site: as_real(slopes[site]).numel() for site in layouts}
        operands = _operands([replay.found[site] for site in layouts])
        loss = operands[0].new_zeros(()) if replay.loss is None else replay.loss
        predictions, targets, losses, *sizes = all_on_cpu(
            *operands, loss, *(slopes[site].real.abs() for site in layouts)
        )
        pairs = zip(layouts, sizes, strict=True)
        weights = np.concatenate([self._weights(site, slopes[site], size) for site, size in pairs])
        if not np.isfinite(losses).all():
            weights[~np.isfinite(targets)] = np.nan
        is_equal = (predictions == targets) & (weights > 0)
        if is_equal.any():
            weights[is_equal & self._equal_at_other_weights(batch, plan)] = 0
        reading = Reading.of(
            side_by_side(list(layouts.values()), list(plan.values()), predictions),
            weights,
            targets[:, None],
            (targets - predictions)[:, None],
            all(layout.by_row for layout in layouts.values()),
            plan,
        )
        reading = replace(
            reading,
            predictions=operands[0],
            batch_residuals=BatchResiduals(difference(operands[1], operands[0])),
            is_flat=all(layout.is_flat for layout in layouts.values()),
            terms=len(replay.found),
        )
        if self._members is not None:
            reading = reading.averaged(self._members)
        if self.outputs is not None and self.units is not None:
            reading = reading.averaged(self.outputs[:, None]).in_units(self.units, self.offsets)
        return reading

    def _equal_at_other_weights(self, batch: CachedBatch, plan: dict[CallSite, int]) -> Array:
        """Such entries were masked before the subtraction."""
        with self.replayer.nudged():
            return on_cpu(self.read(batch, plan).residuals)[:, 0] == 0

    def _weights(self, site: CallSite, slope: Tensor, sizes: Array) -> Array:
        weights = sizes.ravel()
        if slope.is_complex():
            weights = weights.repeat(2)
        if site.code in self._terms.learned:
            # A variance head's weights change as it learns, and the test MSE has none.
            return np.sign(weights)
        return weights

    def predictions(self, batch: CachedBatch, plan: dict[CallSite, int]) -> Tensor:
        return self._operands(batch, plan)[0]

    def read(self, batch: CachedBatch, plan: dict[CallSite, int]) -> BatchResiduals:
        predictions, targets = self._operands(batch, plan)
        return BatchResiduals(difference(targets, predictions))

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        return self.replayer.loss(batch, seed)

    def has_changed(self, batch: CachedBatch, rows: int | None, earlier: Reading) -> bool:
        return not self.survey(batch, rows).is_of_the_same_loss(earlier)

    def is_summed(self, batches: Batches) -> bool:
        return self.replayer.is_summed(batches)

    def loss_form(
        self, batch: CachedBatch, rows: int | None, total_weight: float
    ) -> LossForm | None:
        if Doubt.PART_OF_LOSS in self.doubts:
            return None
        errors = self._terms.errors
        return find_loss_form(self.replayer, batch, errors, lambda: self.survey(batch, rows))

    def _operands(self, batch: CachedBatch, plan: dict[CallSite, int]) -> tuple[Tensor, Tensor]:
        found = self.replayer.run(batch, wanted=plan).found
        sizes = {site: as_real(found[site].prediction).numel() for site in found}
        if sizes != plan:
            raise LossChangedError
        return _operands([found[site] for site in plan])
