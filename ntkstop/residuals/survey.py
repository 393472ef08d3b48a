"""One process's first pass over its batches: which entries there are, and what to make of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.progress import tracked
from ntkstop.residuals.batches import Batches
from ntkstop.residuals.entries import (
    ENTRIES_PER_ROW,
    LEAST_ENTRIES,
    UNNAMED_ENTRIES,
    pick_entries,
    require_finite_reading,
)
from ntkstop.residuals.overlap import rows_overlap
from ntkstop.residuals.reading import Reader, Reading
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.precision import at_least_float32, moved
from ntkstop.runtime.rows import Array
from ntkstop.spectral.entries import Entries

TRIAL_ROWS = 8


@dataclass(frozen=True)
class Picked:
    """The judged entries of one batch. Those of one slot are in different rows."""

    number: int
    plan: Any
    places: Tensor
    shares: Tensor
    slots: Array

    def of(self, values: Tensor) -> Tensor:
        """The entries, out of a flat vector that a reader gave."""
        places = self.places.to(values.device)
        if places.shape[1] == 1:
            return values[places[:, 0]]
        picked = at_least_float32(values[places])
        return (picked * self.shares.to(picked)).sum(1)


@dataclass
class Findings:
    """What the other processes need to know. `offered` counts the entries before any sampling."""

    entries: list[Entries] = field(default_factory=list)
    residuals: list[Array] = field(default_factory=list)
    units: list[Array] = field(default_factory=list)
    keys: list[Any] | None = field(default_factory=list)
    groups: list[Hashable] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    offered: int = 0
    rows: int = 0

    def add(self, reading: Reading, rows: Array, outputs: Array, keys: list[Any]) -> None:
        values = (part[rows, outputs] for part in (reading.weights, reading.targets))
        self.entries.append(Entries(rows, outputs * (not reading.is_one_output), *values))
        self.residuals.append(reading.residuals[rows, outputs])
        self.units.append(np.ones(len(rows)) if reading.units is None else reading.units[outputs])
        self.offered += int((reading.weights > 0).sum())
        if self.keys is not None and reading.by_row:
            self.keys.extend(keys[row] for row in rows)
        else:
            self.keys = None


def _same(one: Array, other: Array) -> bool:
    spread = np.nanstd(one) if np.isfinite(one).any() else 0
    return one.shape == other.shape and np.allclose(one, other, 0, 1e-3 * spread, equal_nan=True)


def _read_again(
    reader: Reader, batches: Batches, keys: list[Any], device: torch.device
) -> tuple[bool, bool]:
    """Whether rows change between readings, and whether a batch keeps the order of its keys."""

    def read(order: list[Any], seed: int) -> Reading:
        with own_randomness(seed, device):
            rows = len(order) if batches.source.keys_are_rows else None
            return replace(reader.survey(batches.of_keys(order, seed), rows), predictions=None)

    first = read(keys, 1)
    augmented = reader.is_random or not _same(first.residuals, read(keys, 2).residuals)
    if len(keys) == 1 or not first.by_row:
        return augmented, True
    return augmented, _same(first.targets, read(keys[::-1], 1).targets[::-1])


def survey(
    reader: Reader,
    batches: Batches,
    seed: int,
    device: torch.device,
    use: Callable[[Picked, Tensor], None],
) -> tuple[list[Picked], Findings]:
    """`use` is shown each batch's predictions while their graph is still there."""
    source, draws = batches.source, np.random.default_rng(seed)
    picked, found = list[Picked](), Findings(rows=sum(map(len, source.batch_keys)))
    all_rows = max(found.rows, source.all_rows) if source.keys_are_rows else LEAST_ENTRIES
    per_row = max(ENTRIES_PER_ROW, LEAST_ENTRIES // all_rows)
    with reader.measuring():
        for number, keys in enumerate(tracked(source.batch_keys, "reading the rows")):
            count = batches.rows(number)
            reading = reader.survey(batches.fresh(number), count)
            require_finite_reading(reading, keys if reading.by_row else None)
            most = UNNAMED_ENTRIES
            if count is not None:
                most = max(ENTRIES_PER_ROW * count, most // len(batches))
            rows, outputs, slots = pick_entries(reading, draws, per_row, most)
            if len(rows):
                places = torch.from_numpy(reading.places[rows, outputs]).to(device)
                shares = moved(torch.from_numpy(reading.shares[rows, outputs]), device)
                picked.append(Picked(number, reading.plan, places, shares, slots))
                found.add(reading, rows, outputs, keys)
                use(picked[-1], cast(Tensor, reading.predictions))
            del reading  # with its graph, before the next one is made
        if not picked:
            raise ValueError("Too few rows: the loss uses no label at all. Check its mask.")
        trial = source.batch_keys[picked[0].number][:TRIAL_ROWS]
        augmented, in_order = _read_again(reader, batches, trial, device)
    found.keys = found.keys if in_order else None
    found.doubts = [*source.doubts, *reader.doubts]
    found.doubts += [Doubt.AUGMENTED] * augmented + [Doubt.DEPENDENT] * rows_overlap(batches)
    return picked, found
