"""One process's first pass over its batches: which entries there are, and what to make of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.overlap import rows_overlap
from ntkstop.batches.source import Batches
from ntkstop.constants import ENTRIES_PER_ROW, LEAST_ENTRIES, UNSAMPLED_OUTPUTS
from ntkstop.observations.picking import Picked, sampled_entries
from ntkstop.observations.selection import Part
from ntkstop.readers.reading import Reader, Reading
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.rows import Array
from ntkstop.spectral.entries import FEW_OUTPUTS

TRIAL_ROWS = 8
# The nodes or tokens of a batch may cost a backward pass each, so they are sampled too.
UNNAMED_ENTRIES = 1024
# Left-out outputs are followed for so many rows times outputs.
MOST_FOLLOWED = 2**20


@dataclass
class Findings:
    """What the other processes need to know.

    Attributes:
        judged: The entries that the criterion sees.
        whole_rows: All entries of each row, if they are few enough to be followed as its columns.
        offered: How many entries there were before any sampling.
        total_weights: Of each batch's entries in its loss.
    """

    rows: int
    judged: list[Part] = field(default_factory=list)
    whole_rows: list[Part] | None = field(default_factory=list)
    offered: int = 0
    total_weights: list[float] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)


@dataclass
class Survey:
    """`judged` and `whole_rows` go with those of the findings, and `contrasts` with the latter.

    `witness` is the reading of the first batch with a label, by which a change in the loss is told.
    """

    findings: Findings
    judged: list[Picked] = field(default_factory=list)
    whole_rows: list[Picked] = field(default_factory=list)
    contrasts: list[Picked] = field(default_factory=list)
    witness: Reading = field(default_factory=Reading.empty)


def survey(
    reader: Reader,
    batches: Batches,
    seed: int,
    device: torch.device,
    use: Callable[[Picked, Tensor], None],
) -> Survey:
    """`use` is shown each batch's predictions while their graph is still there."""
    source = batches.source
    draws = np.random.default_rng(seed)
    result = Survey(Findings(rows=sum(map(len, source.batch_keys))))
    with reader.measuring():
        for number in tracked(range(len(batches)), "reading the rows"):
            reading = reader.survey(batches.fresh(number), batches.rows(number))
            if _add_batch(result, reading, number, batches, draws, device):
                use(result.judged[-1], cast(Tensor, reading.predictions))
            del reading  # with its graph, before the next one is made
        if not result.judged:
            raise ValueError("Too few rows: the loss uses no label at all. Check its mask.")
        trial_keys = source.batch_keys[result.judged[0].number][:TRIAL_ROWS]
        is_augmented, is_in_order = _read_again(reader, batches, trial_keys, device)
    findings = result.findings
    if not is_in_order:
        findings.judged = list(map(_without_keys, findings.judged))
        findings.whole_rows = None
    has_keys = all(part.keys is not None for part in findings.judged)
    present = {
        Doubt.STREAMED: source.is_cut_short,
        **dict.fromkeys(reader.doubts, True),
        Doubt.AUGMENTED: is_augmented,
        Doubt.DEPENDENT: rows_overlap(batches),
        Doubt.UNEVEN_DRAWS: source.frequencies is not None and not has_keys,
    }
    findings.doubts = [doubt for doubt in present if present[doubt]]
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
    findings = result.findings
    keys = source.batch_keys[number]
    reading = filled.without_rows_from(len(keys))
    _require_finite(reading, keys)
    all_rows = max(findings.rows, source.all_rows)
    outputs = reading.weights.shape[1]
    per_row = outputs if outputs <= UNSAMPLED_OUTPUTS else ENTRIES_PER_ROW
    most = UNNAMED_ENTRIES
    if source.keys_are_rows:
        per_row = max(per_row, LEAST_ENTRIES // all_rows)
        most = max(ENTRIES_PER_ROW * len(keys), UNNAMED_ENTRIES // len(batches))
    judged = sampled_entries(reading, draws, per_row, most)
    if not judged.any():
        return False
    if not result.judged:
        result.witness = replace(filled, predictions=None)
    labelled = reading.weights > 0
    findings.offered += int(labelled.sum())
    findings.total_weights.append(float(filled.weights.sum()))
    findings.judged.append(Part.at(judged, reading, keys, source.frequencies))
    result.judged.append(Picked.at(judged, reading, number, device))
    is_alike = outputs == result.witness.weights.shape[1]
    fits = per_row < outputs <= MOST_FOLLOWED // all_rows
    if findings.whole_rows is not None and is_alike and fits and _can_be_columns(reading):
        findings.whole_rows.append(Part.at(labelled, reading, keys, source.frequencies))
        result.whole_rows.append(Picked.at(labelled, reading, number, device))
        result.contrasts.append(Picked.contrasts(reading, number, device))
    else:
        findings.whole_rows = None
    return True


def _can_be_columns(reading: Reading) -> bool:
    """Pixels and tokens cannot: they share their weights, and so learn from each other."""
    are_own_units = reading.is_flat or reading.weights.shape[1] <= FEW_OUTPUTS
    return reading.by_row and are_own_units and not reading.is_one_output


def _without_keys(part: Part) -> Part:
    return replace(part, keys=None, frequencies=np.ones(len(part.rows)))


def _require_finite(reading: Reading, keys: list[Any]) -> None:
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
            raise ValueError(
                f"{cause}{where}. Drop or fill those rows, or mask them before the subtraction."
            )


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
    is_augmented = reader.is_random or not _same(first.residuals, read(keys, 2).residuals)
    if len(keys) == 1 or not first.by_row:
        return is_augmented, True
    return is_augmented, _same(first.targets, read(keys[::-1], 1).targets[::-1])
