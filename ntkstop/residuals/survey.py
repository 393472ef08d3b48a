"""One process's first pass over its batches: which entries there are, and what to make of them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop import doubts
from ntkstop.isolation import own_randomness
from ntkstop.residuals.batches import Batches
from ntkstop.residuals.entries import (
    ENTRIES_PER_ROW,
    LEAST_ENTRIES,
    UNNAMED_ENTRIES,
    Entries,
    pick_entries,
    require_finite_grid,
)
from ntkstop.residuals.grid import Array, Grid, Reader
from ntkstop.residuals.overlap import rows_overlap

TRIAL_ROWS = 32


@dataclass(frozen=True)
class Picked:
    """The judged entries of one batch. Those of one slot are in different rows."""

    number: int
    plan: Any
    places: Tensor
    slots: Array


@dataclass
class Findings:
    """What the other processes need to know. `offered` counts the entries before any sampling."""

    entries: list[Entries] = field(default_factory=list)
    units: list[Array] = field(default_factory=list)
    keys: list[Any] | None = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    offered: int = 0
    rows: int = 0

    def add(self, grid: Grid, rows: Array, outputs: Array, keys: list[Any]) -> None:
        values = (part[rows, outputs] for part in (grid.weights, grid.targets, grid.residuals))
        self.entries.append(Entries(rows, 0 * rows, outputs, *values))
        self.units.append(np.ones(len(rows)) if grid.units is None else grid.units[outputs])
        self.offered += int((grid.weights > 0).sum())
        if self.keys is not None and grid.by_row:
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

    def read(order: list[Any], seed: int) -> Grid:
        with own_randomness(seed, device):
            rows = len(order) if batches.source.keys_are_rows else None
            return reader.survey(batches.of_keys(order, seed), rows)

    first = read(keys, 1)
    augmented = reader.is_random or not _same(first.residuals, read(keys, 2).residuals)
    if len(keys) == 1 or not first.by_row:
        return augmented, True
    return augmented, _same(first.targets, read(keys[::-1], 1).targets[::-1])


def survey(
    reader: Reader, batches: Batches, seed: int, device: torch.device
) -> tuple[list[Picked], Findings]:
    source, draws = batches.source, np.random.default_rng(seed)
    picked, found = list[Picked](), Findings(rows=sum(map(len, source.groups)))
    all_rows = max(found.rows, source.all_rows) if source.keys_are_rows else LEAST_ENTRIES
    per_row = max(ENTRIES_PER_ROW, LEAST_ENTRIES // all_rows)
    with reader.measuring():
        for number, keys in enumerate(source.groups):
            count = batches.rows(number)
            grid = reader.survey(batches.fresh(number), count)
            require_finite_grid(grid, keys if grid.by_row else None)
            most = UNNAMED_ENTRIES
            if count is not None:
                most = max(ENTRIES_PER_ROW * count, most // len(batches))
            rows, outputs, slots = pick_entries(grid, draws, per_row, most)
            if len(rows):
                places = torch.from_numpy(grid.places[rows, outputs]).to(device)
                picked.append(Picked(number, grid.plan, places, slots))
                found.add(grid, rows, outputs, keys)
        if not picked:
            raise ValueError("Too few rows: the loss uses no label at all. Check its mask.")
        trial = source.groups[picked[0].number][:TRIAL_ROWS]
        augmented, in_order = _read_again(reader, batches, trial, device)
    found.keys = found.keys if in_order else None
    found.doubts = [*source.doubts, *reader.doubts]
    found.doubts += [doubts.AUGMENTED] * augmented + [doubts.DEPENDENT] * rows_overlap(batches)
    return picked, found
