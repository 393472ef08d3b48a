"""One process's first pass over its batches: which entries there are, and what to make of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.overlap import rows_overlap
from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.constants import ENTRIES_PER_ROW, LEAST_ENTRIES, UNSAMPLED_OUTPUTS
from ntkstop.observations.sampling import SampledEntries, sampled_entries
from ntkstop.observations.selection import BatchEntries
from ntkstop.readers.reading import BatchResiduals, Reader, Reading
from ntkstop.readers.subtraction.search import same_values
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.aliases import Key
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.preservation import tensors_in
from ntkstop.runtime.rows import Array
from ntkstop.spectral.entries import FEW_OUTPUTS

TRIAL_ROWS = 8
# The nodes or tokens of a batch may cost a backward pass each, so they are sampled too.
UNNAMED_ENTRIES = 1024
# Out-of-fold predictions are made for so many rows times outputs.
MAX_PREDICTED = 2**20


@dataclass
class SurveySummary:
    """What the other processes need to know.

    Attributes:
        tested: The entries that the criterion sees.
        whole_rows: All entries of each row, if they are few enough to be predicted as its columns.
        offered: How many entries there were before any sampling.
        total_weights: Of each batch's entries in its loss.
    """

    rows: int
    tested: list[BatchEntries] = field(default_factory=list)
    whole_rows: list[BatchEntries] | None = field(default_factory=list)
    offered: int = 0
    total_weights: list[float] = field(default_factory=list)
    overlaps: bool = False
    doubts: list[Doubt] = field(default_factory=list)


@dataclass
class Survey:
    """What this process keeps of its own batches.

    Attributes:
        tested, whole_rows: How to take the summary's entries out of each batch.
        contrasts: For each of the whole rows, one mixture of its outputs, which gives its kernel.
        first_residuals: Those of the first batches, by their numbers.
        first_reading: Of the first batch with a label. A change in the loss is told by it.
    """

    summary: SurveySummary
    tested: list[SampledEntries] = field(default_factory=list)
    whole_rows: list[SampledEntries] = field(default_factory=list)
    contrasts: list[SampledEntries] = field(default_factory=list)
    first_residuals: dict[int, BatchResiduals] = field(default_factory=dict)
    first_reading: Reading = field(default_factory=Reading.empty)


def survey(
    reader: Reader,
    batches: Batches,
    seed: int,
    device: torch.device,
    use: Callable[[SampledEntries, Tensor], None] | None,
) -> Survey:
    """`use` is shown each batch's predictions while their graph is still there.

    With it, the residuals are kept too, as a measurement at these weights follows at once.
    """
    source = batches.source
    draws = np.random.default_rng(seed)
    result = Survey(SurveySummary(rows=sum(map(len, source.batch_keys))))
    room = MAX_PREDICTED
    with reader.measuring():
        for number in tracked(range(len(batches)), "reading the rows"):
            reading = reader.survey(batches.fresh(number), batches.rows(number))
            if _add_batch(result, reading, number, batches, draws, device) and use:
                use(result.tested[-1], cast(Tensor, reading.predictions))
                batch_residuals = cast(BatchResiduals, reading.batch_residuals)
                room -= sum(part.numel() for part in batch_residuals if part is not None)
                if room > 0:
                    result.first_residuals[number] = batch_residuals
            del reading  # with its graph, before the next one is made
        if not result.tested:
            raise InputError("Too few rows: the loss uses no label at all. Check its mask.")
        is_augmented, is_in_order = _read_again(reader, batches, result, device)
    summary = result.summary
    if not is_in_order:
        summary.tested = list(map(_without_keys, summary.tested))
        summary.whole_rows = None
    has_keys = all(part.keys is not None for part in summary.tested)
    present = {
        Doubt.STREAMED: source.is_cut_short,
        **dict.fromkeys(reader.doubts, True),
        Doubt.AUGMENTED: is_augmented,
        Doubt.UNEVEN_DRAWS: source.frequencies is not None and not has_keys,
    }
    summary.overlaps = rows_overlap(batches)
    summary.doubts = [doubt for doubt in present if present[doubt]]
    return result


def _add_batch(
    result: Survey,
    filled: Reading,
    number: int,
    batches: Batches,
    draws: np.random.Generator,
    device: torch.device,
) -> bool:
    """Whether it has any label."""
    source = batches.source
    summary = result.summary
    keys = source.batch_keys[number]
    reading = filled.without_rows_from(len(keys))
    _require_finite(reading, keys)
    all_rows = max(summary.rows, source.all_rows)
    outputs = reading.weights.shape[1]
    per_row = outputs if outputs <= UNSAMPLED_OUTPUTS else ENTRIES_PER_ROW
    most = UNNAMED_ENTRIES
    if source.keys_are_rows:
        per_row = max(per_row, LEAST_ENTRIES // all_rows)
        most = max(ENTRIES_PER_ROW * len(keys), UNNAMED_ENTRIES // len(batches))
    tested = sampled_entries(reading, draws, per_row, most)
    if not tested.any():
        return False
    if not result.tested:
        result.first_reading = replace(filled, predictions=None, batch_residuals=None)
    labelled = reading.weights > 0
    summary.offered += int(labelled.sum())
    summary.total_weights.append(float(filled.weights.sum()))
    summary.tested.append(BatchEntries.at(tested, reading, keys, source.frequencies))
    result.tested.append(SampledEntries.at(tested, reading, number, device))
    is_alike = outputs == result.first_reading.weights.shape[1]
    fits = per_row < outputs <= MAX_PREDICTED // all_rows
    if summary.whole_rows is not None and is_alike and fits and _can_be_columns(reading):
        summary.whole_rows.append(BatchEntries.at(labelled, reading, keys, source.frequencies))
        result.whole_rows.append(SampledEntries.at(labelled, reading, number, device))
        result.contrasts.append(SampledEntries.contrasts(reading, number, device))
    else:
        summary.whole_rows = None
    return True


def _can_be_columns(reading: Reading) -> bool:
    """Pixels and tokens cannot: they share their weights, and so learn from each other."""
    are_own_units = reading.is_flat or reading.weights.shape[1] <= FEW_OUTPUTS
    return reading.by_row and are_own_units and not reading.is_one_output


def _without_keys(part: BatchEntries) -> BatchEntries:
    return replace(part, keys=None, frequencies=np.ones(len(part.rows)))


def _require_finite(reading: Reading, keys: list[Key]) -> None:
    reached = reading.weights != 0  # true of a NaN too
    causes = {
        "y holds NaN or infinite values that reach the loss": reading.targets,
        "x holds NaN or infinite values, or the model's predictions do": reading.residuals,
        "The loss's weights hold NaN or infinite values": reading.weights[..., None],
    }
    for cause, values in causes.items():
        rows = np.flatnonzero((reached & ~np.isfinite(values).all(2)).any(1))
        if len(rows):
            where = f", as in row {keys[rows[0]]}" if reading.by_row else ""
            raise InputError(
                f"{cause}{where}. Drop or fill those rows, or mask them before the subtraction."
            )


def _same(one: Array, other: Array) -> bool:
    spread = np.nanstd(one) if np.isfinite(one).any() else 0
    return one.shape == other.shape and np.allclose(one, other, 0, 1e-3 * spread, equal_nan=True)


def _read_again(
    reader: Reader, batches: Batches, result: Survey, device: torch.device
) -> tuple[bool, bool]:
    """Whether rows change between readings, and whether a batch keeps the order of its keys."""

    def read(batch: CachedBatch, rows: int) -> Reading:
        with own_randomness(0, device):
            return reader.survey(batch, rows if batches.source.keys_are_rows else None)

    keys = batches.source.batch_keys[result.tested[0].number][:TRIAL_ROWS]
    keys = batches.source.with_filling(keys)
    batch = batches.of_keys(keys, 1)
    first = replace(read(batch, len(keys)), predictions=None)
    # A model may move between readings, as fake quantization does. That changes no row.
    other = batches.of_keys(keys, 2)
    with own_randomness(1, device, batches.source.owners):
        placed = batch()
    with own_randomness(2, device, batches.source.owners):
        is_drawn_anew = not _are_equal(placed, other())
    is_augmented = reader.is_random or (
        is_drawn_anew and not _same(first.residuals, read(other, len(keys)).residuals)
    )
    if len(keys) == 1 or not first.by_row:
        return is_augmented, True
    backwards = read(batches.of_keys(keys[::-1], 1), len(keys))
    is_in_order = _same(first.targets, backwards.targets[::-1])
    # Rows with one label show their order only in what the model makes of them.
    is_unmoved = _same(first.residuals, backwards.residuals)
    return is_augmented, is_in_order and (
        not is_unmoved or _same(first.residuals, first.residuals[::-1])
    )


def _are_equal(batch: object, other: object) -> bool:
    parts, others = (
        [t for t in tensors_in(b) if t.layout == torch.strided] for b in (batch, other)
    )
    return bool(parts) and len(parts) == len(others) and all(map(same_values, parts, others))
