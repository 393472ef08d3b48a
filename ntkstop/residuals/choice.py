"""Whether to judge the loss's residual or y − forward(x), and in which units."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ntkstop import doubts
from ntkstop.kernels.ntk import rounding_of
from ntkstop.memory import is_out_of_memory
from ntkstop.residuals.batches import Batches
from ntkstop.residuals.grid import Array, Grid, Reader
from ntkstop.residuals.loss import LossReader
from ntkstop.residuals.pairs import ClassificationError, PairReader
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import BroadcastError

# The two readings are compared on at least this many rows.
COMPARED_ROWS = 16
# Past this many outputs, they must come in the same order in both.
MATCHED_OUTPUTS = 32


def _surveys(reader: Reader, batches: Batches) -> list[Grid]:
    grids: list[Grid] = []
    with reader.measuring():
        while len(grids) < len(batches) and sum(len(g.weights) for g in grids) < COMPARED_ROWS:
            grids.append(reader.survey(batches.fresh(len(grids)), batches.rows(len(grids))))
    return grids


def _factor(own: Array, other: Array, tolerance: float) -> float | None:
    """u with other = u · own, if there is one."""
    if not (own @ own > 0 and other @ other > 0):
        return None
    factor = float(own @ other / (own @ own))
    if not np.linalg.norm(other - factor * own) <= tolerance * np.linalg.norm(other):
        return None
    return 1.0 if abs(factor - 1) <= tolerance else factor


def _take_units_of_y(reader: LossReader, pairs: PairReader, batches: Batches) -> bool:
    """Whether each output of y − forward(x) is proportional to one of the loss's residuals."""
    own, other = _surveys(reader, batches), _surveys(pairs, batches)
    residuals, plain = (np.vstack([grid.residuals for grid in grids]) for grids in (own, other))
    used, tolerance = (
        np.vstack([grid.weights for grid in own]) > 0,
        rounding_of(reader.model) ** 0.5,
    )
    columns, outputs, units = list(range(residuals.shape[1])), [], []
    for output in range(plain.shape[1]):
        choices = columns if plain.shape[1] <= MATCHED_OUTPUTS else columns[:1]
        found = {
            j: _factor(residuals[used[:, j], j], plain[used[:, j], output], tolerance)
            for j in choices
        }
        # An output with no label in these rows has nothing to tell.
        matches = [j for j in choices if found[j]] or [j for j in choices if not used[:, j].any()]
        if not matches:
            return False
        columns.remove(matches[0])
        outputs.append(matches[0])
        units.append(found[matches[0]] or 1.0)
    # With nothing to change, batches may go on differing in their number of columns.
    if columns or outputs != sorted(outputs) or set(units) != {1.0}:
        reader.outputs, reader.units = np.array(outputs), np.array(units)
    return True


def read_loss(replayer: Replayer, batches: Batches) -> LossReader | Exception:
    """The reader, or why there is none. Faults in the user's own training are raised."""
    try:
        return LossReader(replayer, batches)
    except (BroadcastError, ClassificationError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return error


def choose_reader(
    replayer: Replayer, pairs: PairReader, batches: Batches, trusted: bool, remedy: str
) -> Reader:
    """The loss, where it can be read. A `trusted` pair reader is the user's own, and prevails."""
    reader = read_loss(replayer, batches)
    if isinstance(reader, LossReader):
        proportional = False
        with suppress(Exception):  # most modules have no forward(x), and most batches no pair
            proportional = _take_units_of_y(reader, pairs, batches)
        if proportional or not (trusted or reader.is_mixture):
            return reader
    try:
        _surveys(pairs, batches)
    except Exception as error:
        if isinstance(error, ClassificationError) or is_out_of_memory(error):
            raise
        if isinstance(reader, Exception):
            raise ValueError(
                f"ntkstop finds no residual to judge. From the loss: {_told(reader)} "
                f"From forward(x) - y: {_told(error)} {remedy}"
            ) from reader
        if trusted:
            raise
        reader.doubts.append(doubts.UNSUITED_LOSS)
        return reader
    if isinstance(reader, LossReader):
        pairs.doubts = [text for text in reader.doubts if text == doubts.UNSUITED_LOSS]
    elif not trusted:
        pairs.doubts = [doubts.UNREAD_LOSS]
    return pairs


def _told(error: Exception) -> str:
    text = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    return text.rstrip(".") + "."
