"""One process's first pass over its batches: which entries there are, and what to make of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import ENTRIES_PER_ROW, LEAST_ENTRIES
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.progress import tracked
from ntkstop.residuals.batches import Batches
from ntkstop.residuals.overlap import rows_overlap
from ntkstop.residuals.reading import Reader, Reading
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.precision import at_least_float32, moved
from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import require_rows
from ntkstop.spectral.entries import Entries, means_by

TRIAL_ROWS = 8


# The nodes or tokens of a batch may cost a backward pass each, so they are sampled too.
UNNAMED_ENTRIES = 1024
_EQUAL_WEIGHTS = 1e-3


def require_finite_reading(reading: Reading, keys: list[Any] | None) -> None:
    reached = reading.weights != 0  # true of a NaN too
    causes = {
        "y holds NaN or infinite values that reach the loss": reading.targets,
        "x holds NaN or infinite values, or the model's predictions do": reading.residuals,
        "The loss's weights hold NaN or infinite values": reading.weights[..., None],
    }
    for cause, values in causes.items():
        if len(rows := np.flatnonzero((reached & ~np.isfinite(values).all(2)).any(1))):
            where = f", as in row {keys[rows[0]]}" if keys else ""
            raise ValueError(
                f"{cause}{where}. Drop or fill those rows, or mask them before the subtraction."
            )


def pick_entries(
    reading: Reading, draws: np.random.Generator, per_row: int, most: int
) -> tuple[Array, Array, Array]:
    """The row, the output and the rank within its row of each entry that is judged, by row."""
    usable = reading.weights > 0
    if usable.shape[1] > per_row:
        ranks = np.where(usable, draws.random(usable.shape), 2).argsort(1).argsort(1)
        usable &= ranks < per_row
    if not reading.by_row and usable.sum() > most:
        usable &= (draws.permutation(len(usable)) < len(usable) * most // usable.sum())[:, None]
    rows, outputs = usable.nonzero()
    return rows, outputs, usable.cumsum(1)[rows, outputs] - 1


def joined_entries(parts: list[Entries], frequencies: list[float]) -> Entries:
    """The entries of all batches, with outputs numbered from zero and weights whose mean is one.

    An entry that is drawn twice as often counts as one with twice the weight.
    """
    rows, outputs, slopes, targets = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("rows", "outputs", "weights", "targets")
    )
    sizes = np.array([part.rows.max(initial=-1) + 1 for part in parts])
    batches = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    rows = rows + (sizes.cumsum() - sizes)[batches]
    require_rows(len(np.unique(rows)))
    outputs = np.unique(outputs, return_inverse=True)[1]
    weights = _sample_weights(slopes, batches, outputs, sizes)
    if len(frequencies) == len(weights):
        weights = weights * frequencies
        weights /= means_by(outputs, weights)[outputs]
    entries = Entries(rows, outputs, weights, targets)
    for pool in range(entries.pools.max() + 1):
        if not np.ptp(targets[entries.pools == pool], axis=0).any():
            which = f"Column {pool} of y" if entries.pools.any() else "y"
            raise ValueError(
                f"{which} is constant, so there is nothing to learn. "
                "Check that it is the right target."
            )
    return entries


def _sample_weights(slopes: Array, batches: Array, outputs: Array, batch_rows: Array) -> Array:
    """The slopes, less what a batch's size and an output's factor in the loss put into them."""
    cells = np.unique(batches * (outputs.max() + 1) + outputs, return_inverse=True)[1]
    uneven = np.abs(slopes / means_by(cells, slopes)[cells] - 1).max()
    if uneven < _EQUAL_WEIGHTS and cells.max() + 1 < len(cells):
        return np.ones_like(slopes)
    # The loss is a sum over the batch, or a mean.
    weights = min(slopes, slopes * batch_rows[batches], key=lambda w: float(np.log(w).var()))
    return np.asarray(weights / means_by(outputs, weights)[outputs])


@dataclass(frozen=True)
class Picked:
    """The judged entries of one batch. Those of one slot are in different rows.

    The first batch also keeps its `reading`, by which a change in the loss is noticed.
    """

    number: int
    plan: Any
    places: Tensor
    shares: Tensor
    slots: Array
    has_all_rows: bool
    reading: Reading | None = None

    def of(self, values: Tensor) -> Tensor:
        """The entries, out of a flat vector or table that a reader gave."""
        places = self.places.to(values.device)
        if places.shape[1] == 1:
            return values[places[:, 0]]
        picked = at_least_float32(values[places]).movedim(1, -1)
        shares = self.shares.to(picked)
        return (picked * (shares if values.ndim == 1 else shares[:, None])).sum(-1)


@dataclass
class Findings:
    """What the other processes need to know. `offered` counts the entries before any sampling."""

    entries: list[Entries] = field(default_factory=list)
    residuals: list[Array] = field(default_factory=list)
    units: list[Array] = field(default_factory=list)
    keys: list[Any] | None = field(default_factory=list)
    groups: list[Hashable] = field(default_factory=list)
    frequencies: list[float] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    offered: int = 0
    rows: int = 0
    compares_rows: bool = False
    is_augmented: bool = False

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

    keys = batches.source.with_filling(keys)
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
            whole = reader.survey(batches.fresh(number), count)
            reading = whole.without_rows_from(len(keys))
            require_finite_reading(reading, keys if reading.by_row else None)
            most = UNNAMED_ENTRIES
            if count is not None:
                most = max(ENTRIES_PER_ROW * count, most // len(batches))
            rows, outputs, slots = pick_entries(reading, draws, per_row, most)
            if len(rows):
                places = torch.from_numpy(reading.places[rows, outputs]).to(device)
                shares = moved(torch.from_numpy(reading.shares[rows, outputs]), device)
                kept = None if picked else replace(whole, predictions=None)
                has_all_rows = len(np.unique(rows)) == len(reading.weights)
                picked.append(
                    Picked(number, reading.plan, places, shares, slots, has_all_rows, kept)
                )
                found.add(reading, rows, outputs, keys)
                use(picked[-1], cast(Tensor, reading.predictions))
            del reading, whole  # with their graph, before the next one is made
        if not picked:
            raise ValueError("Too few rows: the loss uses no label at all. Check its mask.")
        trial = source.batch_keys[picked[0].number][:TRIAL_ROWS]
        augmented, in_order = _read_again(reader, batches, trial, device)
    found.keys = found.keys if in_order else None
    found.doubts = [Doubt.STREAMED] * source.is_cut_short + reader.doubts
    if source.frequencies is not None and found.keys is not None:
        found.frequencies = [source.frequencies[repr(key)] for key in found.keys]
    elif source.frequencies is not None:
        found.doubts.append(Doubt.UNEVEN_DRAWS)
    found.is_augmented = augmented
    found.compares_rows = Doubt.ROW_DIFFERENCES in reader.doubts
    found.doubts += [Doubt.AUGMENTED] * augmented + [Doubt.DEPENDENT] * rows_overlap(batches)
    return picked, found
