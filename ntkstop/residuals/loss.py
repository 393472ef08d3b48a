"""The residual that the training loss itself takes, with its weights and masks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.left_out.families import SQUARED
from ntkstop.left_out.figures import LossForm
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.differences import Difference, Site
from ntkstop.residuals.layout import side_by_side
from ntkstop.residuals.loss_form import find_loss_form
from ntkstop.residuals.pairs import difference
from ntkstop.residuals.reading import ErrorKind, Reading, Readout
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import find_terms
from ntkstop.residuals.term_choice import TermChoice
from ntkstop.runtime.precision import as_real
from ntkstop.runtime.rows import Array, on_host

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


def _operands(differences: list[Difference]) -> tuple[Tensor, Tensor]:
    targets = [
        d.target.to(d.prediction.dtype) if d.prediction.is_complex() else d.target
        for d in differences
    ]
    predictions = _flat([d.prediction for d in differences])
    return predictions, _flat([target.to(predictions.device) for target in targets])


class LossReader:
    """`outputs` and `units`, once set, choose among the loss's columns and rescale them."""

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
            tables.append(
                np.where(reading.weights > 0, np.nan_to_num(reading.targets[..., 0]), np.inf)
            )
            if tables[-1].shape[1] != tables[0].shape[1] or tables[0].shape[1] == 1:
                return None
            if sum(map(len, tables)) >= ENSEMBLE_ROWS:
                break
        targets = np.vstack(tables)
        used = np.flatnonzero(np.isfinite(targets).any(0))
        members: dict[bytes, list[int]] = {}
        for column in used:
            members.setdefault(targets[:, column].tobytes(), []).append(int(column))
        sizes = set(map(len, members.values()))
        return np.array(list(members.values())) if len(sizes) == 1 and sizes != {1} else None

    def survey(self, batch: Fresh, rows: int | None) -> Reading:
        replay = self.replayer.run(batch, errors=self._terms.errors)
        slopes = replay.slopes()
        layouts = self._choice.judged(
            batch, {site: replay.found[site].prediction for site in slopes}, rows
        )
        if not layouts:  # no label in this batch
            return Reading.empty()
        sizes = [as_real(slopes[site]).numel() for site in layouts]
        plan = dict(zip(layouts, sizes, strict=True))
        operands = _operands([replay.found[site] for site in layouts])
        predictions, targets = map(on_host, operands)
        weights = np.concatenate([self._weights(site, slopes[site]) for site in layouts])
        if replay.loss is not None and not np.isfinite(on_host(replay.loss)).all():
            weights[~np.isfinite(targets)] = np.nan
        if (equal := (predictions == targets) & (weights > 0)).any():
            # Masked before the subtraction, if other weights leave them equal too.
            with self.replayer.nudged():
                weights[equal & (on_host(self.read(batch, plan).residuals)[:, 0] == 0)] = 0
        places = side_by_side(list(layouts.values()), sizes, predictions)
        by_row = all(layout.by_row for layout in layouts.values())
        reading = Reading.of(
            places, weights, targets[:, None], (targets - predictions)[:, None], by_row, plan
        )
        is_flat = all(layout.is_flat for layout in layouts.values())
        reading = replace(
            reading, predictions=operands[0], is_flat=is_flat, terms=len(replay.found)
        )
        reading = reading if self._members is None else reading.averaged(self._members)
        if self.outputs is not None and self.units is not None:
            return reading.averaged(self.outputs[:, None]).in_units(self.units)
        return reading

    def _weights(self, site: Site, slope: Tensor) -> Array:
        weights = np.abs(on_host(slope.real)).ravel().repeat(1 + slope.is_complex())
        # A variance head's weights change as it learns, and the test MSE has none.
        return np.sign(weights) if site.code in self._terms.learned else weights

    def predictions(self, batch: Fresh, plan: dict[Site, int]) -> Tensor:
        return self._operands(batch, plan)[0]

    def read(self, batch: Fresh, plan: dict[Site, int]) -> Readout:
        predictions, targets = self._operands(batch, plan)
        return Readout(difference(targets, predictions))

    def loss(self, batch: Fresh, seed: int) -> Tensor | None:
        return self.replayer.loss(batch, seed)

    def loss_form(self, batch: Fresh, rows: int | None, total_weight: float) -> LossForm | None:
        if Doubt.PART_OF_LOSS in self.doubts:
            return None
        errors = self._terms.errors
        return find_loss_form(self.replayer, batch, errors, lambda: self.survey(batch, rows))

    def _operands(self, batch: Fresh, plan: dict[Site, int]) -> tuple[Tensor, Tensor]:
        found = self.replayer.run(batch, wanted=plan).found
        if {site: as_real(d.prediction).numel() for site, d in found.items()} != plan:
            raise LossChangedError
        return _operands([found[site] for site in plan])
