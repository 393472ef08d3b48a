"""The residual that the training loss itself takes, with its weights and masks."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.differences import Difference, Site
from ntkstop.residuals.layout import side_by_side
from ntkstop.residuals.reading import MSE, Reading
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

    error_name = MSE

    def __init__(self, replayer: Replayer, batches: Batches) -> None:
        self.model, self._replayer = replayer.model, replayer
        self._members: Array | None = None
        self.outputs: Array | None = None
        self.units: Array | None = None
        self.is_random = replayer.is_random
        with self.measuring():
            self._terms = find_terms(replayer, batches)
            self.doubts = [Doubt.UNSUITED_LOSS] * self._terms.one_sided
            self.doubts += [Doubt.PART_OF_LOSS] * self._terms.has_classes
            self._choice = TermChoice(replayer, batches, self._terms, self.doubts)
            self._members = self._ensemble(batches)

    @property
    def is_mixture(self) -> bool:
        """Whether the model weighs its members, so that their plain mean is not its prediction."""
        return self._members is not None and bool(self._terms.learned)

    def measuring(self) -> AbstractContextManager[None]:
        return self._replayer.measuring()

    def _ensemble(self, batches: Batches) -> Array | None:
        """(outputs, members), if every target is compared with equally many columns."""
        tables: list[Array] = []
        for number in range(len(batches)):
            reading = self.survey(batches.fresh(number), batches.rows(number))
            tables.append(np.where(reading.weights > 0, np.nan_to_num(reading.targets), np.inf))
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
        replay = self._replayer.run(batch, errors=self._terms.errors)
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
            with self._replayer.nudged():
                weights[equal & np.equal(*map(on_host, self.read(batch, plan)))] = 0
        places = side_by_side(list(layouts.values()), sizes, predictions)
        by_row = all(layout.by_row for layout in layouts.values())
        reading = Reading.of(places, weights, targets, targets - predictions, by_row, plan)
        reading = replace(reading, predictions=operands[0])
        reading = reading if self._members is None else reading.averaged(self._members)
        if self.outputs is not None and self.units is not None:
            return reading.averaged(self.outputs[:, None]).in_units(self.units)
        return reading

    def _weights(self, site: Site, slope: Tensor) -> Array:
        weights = np.abs(on_host(slope.real)).ravel().repeat(1 + slope.is_complex())
        # A variance head's weights change as it learns, and the test MSE has none.
        return np.sign(weights) if site.code in self._terms.learned else weights

    def read(self, batch: Fresh, plan: dict[Site, int]) -> tuple[Tensor, Tensor]:
        found = self._replayer.run(batch, wanted=plan).found
        if {site: as_real(d.prediction).numel() for site, d in found.items()} != plan:
            raise LossChangedError
        return _operands([found[site] for site in plan])
