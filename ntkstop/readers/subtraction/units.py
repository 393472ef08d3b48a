"""Matching a loss's residuals to y − forward(x), which tells their outputs and their units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ntkstop.batches.source import Batches
from ntkstop.kernels.ntk import rounding_of
from ntkstop.readers.pairs import PairReader
from ntkstop.readers.reading import Reader, Reading
from ntkstop.readers.subtraction.reader import LossReader
from ntkstop.runtime.rows import Array

# The two readings are compared on at least this many rows.
COMPARED_ROWS = 16
# Past this many outputs, they must come in the same order in both.
MATCHED_OUTPUTS = 32


def first_readings(reader: Reader, batches: Batches) -> list[Reading]:
    readings = []
    rows = 0
    with reader.measuring():
        for number in range(len(batches)):
            reading = reader.survey(batches.fresh(number), batches.rows(number))
            readings.append(replace(reading, predictions=None))
            rows += len(reading.weights)
            if rows >= COMPARED_ROWS:
                break
    return readings


def _residuals(readings: list[Reading]) -> Array:
    return np.vstack([reading.residuals[..., 0] for reading in readings])


def _targets(readings: list[Reading]) -> Array:
    return np.vstack([reading.targets[..., 0] for reading in readings])


def _factor(column: Array, multiple: Array, tolerance: float) -> float | None:
    """The u with multiple = u · column, if there is one."""
    if not (column @ column > 0 and multiple @ multiple > 0):
        return None
    factor = float(column @ multiple / (column @ column))
    if not np.linalg.norm(multiple - factor * column) <= tolerance * np.linalg.norm(multiple):
        return None
    if abs(factor - 1) <= tolerance:
        return 1.0
    return factor


def take_units_of_y(reader: LossReader, pairs: PairReader, batches: Batches) -> bool:
    """Whether each output of y − forward(x) is proportional to one of the loss's residuals.

    If so, `reader` gives those residuals from now on, in the order and the units of y.
    """
    pair_readings = first_readings(pairs, batches)
    of_pairs = _residuals(pair_readings)
    readings = first_readings(reader, batches)
    of_loss = _residuals(readings)
    has_label = np.vstack([reading.weights for reading in readings]) > 0
    tolerance = rounding_of(reader.model) ** 0.5

    def match(output: int, columns: list[int]) -> tuple[int, float] | None:
        for column in columns:
            rows = has_label[:, column]
            unit = _factor(of_loss[rows, column], of_pairs[rows, output], tolerance)
            if unit:
                return column, unit
        # An output with no label in these rows has nothing to tell.
        for column in columns:
            if not has_label[:, column].any():
                return column, 1.0
        return None

    output_count = of_pairs.shape[1]
    unmatched = list(range(of_loss.shape[1]))
    outputs = []
    units = []
    for output in range(output_count):
        candidates = unmatched if output_count <= MATCHED_OUTPUTS else unmatched[:1]
        matched = match(output, candidates)
        if matched is None:
            return False
        column, unit = matched
        unmatched.remove(column)
        outputs.append(column)
        units.append(unit)
    gaps = _targets(pair_readings) - np.array(units) * _targets(readings)[:, outputs]
    offsets = np.ma.median(np.ma.array(gaps, mask=~has_label[:, outputs]), axis=0).filled(0)
    # With nothing to change, batches may go on differing in their number of columns.
    if unmatched or outputs != sorted(outputs) or set(units) != {1.0} or offsets.any():
        reader.outputs = np.array(outputs)
        reader.units = np.array(units)
        reader.offsets = offsets
    return True
