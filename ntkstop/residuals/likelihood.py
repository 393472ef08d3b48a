"""The residual y − mean(f) of a classifier or a model of counts. Its kernel is that of f."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Fresh
from ntkstop.residuals.families import contrasts
from ntkstop.residuals.layout import Layout, compares_rows, layout_of, side_by_side
from ntkstop.residuals.links import Output, OutputReplay, Use
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.reading import Reading
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.precision import at_least_float32
from ntkstop.runtime.rows import on_host


class LikelihoodReader:
    """A batch's plan holds its y, in the shape of f with the classes last."""

    def __init__(self, replayer: Replayer, outputs: dict[Use, Output]) -> None:
        self.model, self._replayer, self.is_random = replayer.model, replayer, replayer.is_random
        first = next(iter(outputs.values())).family
        self._outputs = {use: output for use, output in outputs.items() if output.family is first}
        self._family, self.error_name = first, first.error_name
        self.doubts = [Doubt.PART_OF_LOSS] * (len(self._outputs) < len(outputs))

    def measuring(self) -> AbstractContextManager[None]:
        return self._replayer.measuring()

    def _turned(self, use: Use, f: Tensor) -> Tensor:
        return at_least_float32(f).movedim(self._outputs[use].axis, -1)

    def survey(self, batch: Fresh, rows: int | None) -> Reading:
        replay = self._replayer.play(batch, lambda: OutputReplay(self._outputs, probing=True))
        labels = {use: found for use, found in replay.labels().items() if found[1].numel()}
        if not labels:
            return Reading.empty()
        outputs = [self._turned(use, replay.found[use]) for use in labels]
        if any(map(compares_rows, outputs)) and Doubt.ROW_DIFFERENCES not in self.doubts:
            self.doubts.append(Doubt.ROW_DIFFERENCES)
        plan = {use: y.float().cpu() for use, (_, _, y) in labels.items()}
        predictions = torch.cat([f.flatten() for f in outputs])
        weights, y = (
            np.concatenate([on_host(found[i]).ravel() for found in labels.values()]) for i in (1, 2)
        )
        residuals = y - np.concatenate([on_host(self._family.mean(f)).ravel() for f in outputs])
        sizes, layouts = [f.numel() for f in outputs], [layout_of(f, rows) for f in outputs]
        by_row = all(layout.by_row for layout in layouts)
        if not self._family.has_classes:
            places = side_by_side(layouts, sizes, on_host(predictions))
            reading = Reading.of(places, weights, y, residuals, by_row, plan)
            return replace(reading, predictions=predictions)
        classes = np.concatenate([np.full(f.numel(), f.shape[-1]) for f in outputs])
        layouts = [_first_classes(*pair) for pair in zip(layouts, outputs, strict=True)]
        firsts = side_by_side(layouts, sizes, on_host(predictions))[..., 0]
        places, shares = _contrasted(firsts, classes[firsts.max(0)])
        # An entry that is missing has the place −1, and so finds the zero that is appended.
        weight = np.append(weights, 0)[places[..., 0]]
        sums = [(np.append(values, 0)[places] * shares).sum(2) for values in (y, residuals)]
        return Reading(
            places, shares, weight, sums[0], sums[1], by_row, plan, predictions, None, True
        )

    def read(self, batch: Fresh, plan: dict[Use, Tensor]) -> tuple[Tensor, Tensor]:
        """The targets are shifted so that they exceed f by y − mean(f)."""
        wanted = {use: self._outputs[use] for use in plan}
        found = self._replayer.play(batch, lambda: OutputReplay(wanted, probing=False)).found
        outputs = {use: self._turned(use, f) for use, f in found.items()}
        if {use: f.shape for use, f in outputs.items()} != {
            use: y.shape for use, y in plan.items()
        }:
            raise LossChangedError
        shifts = [
            plan[use].to(outputs[use]) - self._family.mean(outputs[use].detach()) for use in plan
        ]
        predictions = torch.cat([outputs[use].flatten() for use in plan])
        return predictions, predictions.detach() + torch.cat([shift.flatten() for shift in shifts])


def _first_classes(layout: Layout, f: Tensor) -> Layout:
    """Only the places of each label's first class. The other classes follow it in the flat f."""
    places = np.where(layout.places % f.shape[-1] == 0, layout.places, -1)
    return replace(layout, places=places[:, (places >= 0).any((0, 2))])


def _contrasted(firsts: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and shares, with a column for each contrast of each of the columns of labels."""
    places, shares = [], []
    for first, count in zip(firsts.T, classes, strict=True):
        table = np.pad(contrasts(int(count)), ((0, 0), (0, classes.max() - count)))
        members = first[:, None] + np.arange(classes.max()).clip(max=count - 1)
        members = np.where(first[:, None] < 0, -1, members)
        places.append(np.broadcast_to(members[:, None], (len(first), *table.shape)))
        shares.append(np.broadcast_to(table, places[-1].shape))
    return np.concatenate(places, 1), np.concatenate(shares, 1)
