"""The residuals of all monitored rows, and their gradients. All that the monitor sees of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop import doubts
from ntkstop.isolation import holding, own_randomness
from ntkstop.kernels.predictor import trainable
from ntkstop.kernels.terms import Gradients, Term, joined
from ntkstop.kernels.tracer import Tracer
from ntkstop.memory import is_out_of_memory
from ntkstop.precision import float64_device, to_float64
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.entries import (
    ENTRIES_PER_ROW,
    UNNAMED_ENTRIES,
    Entries,
    joined_entries,
    pick_entries,
    require_finite_grid,
)
from ntkstop.residuals.grid import Array, Grid, Reader
from ntkstop.residuals.modes import refitting
from ntkstop.residuals.overlap import rows_overlap
from ntkstop.team import Team

# Batch-norm statistics are taken over at most this many batches.
NORM_BATCHES = 32

Weights = dict[Tensor, Tensor]
Compress = Callable[[int, Iterable[tuple[int, Term]]], Gradients]


@dataclass(frozen=True)
class _Picked:
    """The judged entries of one batch. Those of one slot are in different rows."""

    number: int
    plan: Any
    places: Tensor
    slots: Array


@dataclass(frozen=True)
class _Share:
    """What one process found."""

    entries: list[Entries]
    units: list[Array]
    keys: list[Any] | None
    doubts: list[str]


class Observations:
    """Every process must make the same calls, and gets the same results.

    Attributes:
        entries: The targets, and the residuals at the weights of the survey.
        keys: The data set's key for each entry, if its row is known.
    """

    def __init__(
        self, source: Source, choose_reader: Callable[[Batches], Reader], seed: int, team: Team
    ) -> None:
        self.source, self.team = source, team
        self._picked: list[_Picked] = []
        self._needs_gradients = False
        shares = team.gather(lambda: self._survey(Batches(source, seed), choose_reader, seed))
        self.entries = joined_entries([part for share in shares for part in share.entries])
        named = all(share.keys is not None for share in shares)
        self.keys = [key for share in shares for key in share.keys or ()] if named else None
        self.doubts = list(dict.fromkeys(text for share in shares for text in share.doubts))
        self.units = self.tensor(np.concatenate([part for s in shares for part in s.units]))

    @property
    def own_count(self) -> int:
        """How many of the entries are this process's."""
        return sum(len(picked.slots) for picked in self._picked)

    def tensor(self, values: Array) -> Tensor:
        """On the device of the spectrum."""
        return torch.from_numpy(values).to(float64_device(self.device))

    def _survey(self, batches: Batches, choose: Callable[[Batches], Reader], seed: int) -> _Share:
        if not len(batches):
            raise ValueError("Too few rows: the training data has none. Give more data.")
        self.batches, self._reader = batches, choose(batches)
        self.model = self._reader.model
        self.parameters = trainable(self.model)
        self.device, self._tracer = self.parameters[0].device, Tracer(self.parameters)
        draws, entries, units = np.random.default_rng(seed), [], []
        keys: list[Any] | None = []
        with self._reader.measuring():
            for number, group in enumerate(self.source.groups):
                count = batches.rows(number)
                grid = self._reader.survey(batches.fresh(number), count)
                require_finite_grid(grid, group if grid.by_row else None)
                most = (
                    max(ENTRIES_PER_ROW * count, UNNAMED_ENTRIES // len(batches))
                    if count
                    else UNNAMED_ENTRIES
                )
                rows, outputs, slots = pick_entries(grid, draws, most)
                if not len(rows):
                    continue
                places = torch.from_numpy(grid.places[rows, outputs]).to(self.device)
                self._picked.append(_Picked(number, grid.plan, places, slots))
                values = (
                    part[rows, outputs] for part in (grid.weights, grid.targets, grid.residuals)
                )
                entries.append(Entries(rows, 0 * rows, outputs, *values))
                units.append(np.ones(len(rows)) if grid.units is None else grid.units[outputs])
                if keys is not None and grid.by_row:
                    keys.extend(group[row] for row in rows)
                else:
                    keys = None
            if not entries:
                raise ValueError("Too few rows: the loss uses no label at all. Check its mask.")
            augmented, in_order = self._read_again(self.source.groups[self._picked[0].number])
        found = [*self.source.doubts, *self._reader.doubts]
        found += [doubts.AUGMENTED] * augmented + [doubts.DEPENDENT] * rows_overlap(batches)
        return _Share(entries, units, keys if in_order else None, found)

    def _read_again(self, keys: list[Any]) -> tuple[bool, bool]:
        """Whether rows change between readings, and whether a batch keeps the order of its keys."""
        keys = keys[:NORM_BATCHES]

        def read(order: list[Any], seed: int) -> Grid:
            with own_randomness(seed, self.device):
                rows = len(order) if self.source.keys_are_rows else None
                return self._reader.survey(self.batches.of_keys(order, seed), rows)

        def same(one: Array, other: Array) -> bool:
            spread = np.nanstd(one) if np.isfinite(one).any() else 0
            return one.shape == other.shape and np.allclose(one, other, 0, 1e-3 * spread, True)

        first = read(keys, 1)
        augmented = self._reader.is_random or not same(first.residuals, read(keys, 2).residuals)
        if len(keys) == 1 or not first.by_row:
            return augmented, True
        return augmented, same(first.targets, read(keys[::-1], 1).targets[::-1])

    @contextmanager
    def measuring(self, weights: Weights) -> Iterator[None]:
        """With `weights` in place of the model's own. `residual` and `gradients` run inside it."""
        with holding(weights), self._reader.measuring():
            yield

    def _read(self, picked: _Picked) -> tuple[Tensor, Tensor]:
        prediction, target = self._reader.read(self.batches.fresh(picked.number), picked.plan)
        places = picked.places.to(prediction.device)
        return prediction[places], target[places[:, 0]]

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
        return targets - predictions.mean(1)

    def residual(self) -> Tensor:
        """y − prediction for each entry, in float64."""
        return self.team.stacked(self._own_residual, self.units.device) * self.units

    def gradients(self, compress: Compress, start: int = 0) -> Iterator[Gradients]:
        """Of this process's predictions, batch by batch from `start`. `units` is not applied."""
        kind = min((p.dtype.to_real() for p in self.parameters), key=lambda k: k.itemsize)
        for picked in self._picked[start:]:
            prediction = self._read(picked)[0].mean(1).to(kind)
            if not picked.slots.any():
                yield compress(len(prediction), self._tracer.terms(prediction))
                continue
            order = torch.from_numpy(picked.slots.argsort(kind="stable")).to(self.device)
            slots = prediction[order].split(np.bincount(picked.slots).tolist())
            pieces = [compress(len(slot), self._tracer.terms(slot)) for slot in slots]
            yield joined(pieces).rows(order.argsort())

    def norm_statistics(self, layers: list[Any], weights: Weights) -> Weights:
        """The statistics that these batch-norm layers would have under `weights`."""
        usable = [picked for picked in self._picked if self.batches.rows(picked.number) != 1]
        # Equally many everywhere, since synchronized layers wait for each other.
        count = min(NORM_BATCHES, *self.team.gather(lambda: len(usable)))

        def refit() -> list[Tensor]:
            with self.measuring(weights), refitting(layers) as statistics:
                with torch.set_grad_enabled(self._needs_gradients):
                    for picked in usable[:count]:
                        self._read(picked)
            return [value.cpu() if self.team.size > 1 else value for value in statistics.values()]

        buffers = [own for layer in layers for own in (layer.running_mean, layer.running_var)]
        return dict(zip(buffers, self.team.agreed(refit), strict=True))
