"""Whether to judge the loss's residual or y − forward(x), and in which units."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from ntkstop.kernels.ntk import rounding_of
from ntkstop.kernels.predictor import Forward
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches
from ntkstop.residuals.likelihood import LikelihoodReader
from ntkstop.residuals.links import find_outputs
from ntkstop.residuals.loss import LossReader
from ntkstop.residuals.pairs import ClassificationError, PairReader, Unpack
from ntkstop.residuals.reading import Reader, Reading
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import BroadcastError, NoResidualError
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.rows import Array

# The two readings are compared on at least this many rows.
COMPARED_ROWS = 16
# Past this many outputs, they must come in the same order in both.
MATCHED_OUTPUTS = 32


def _surveys(reader: Reader, batches: Batches) -> list[Reading]:
    readings: list[Reading] = []
    with reader.measuring():
        while (
            len(readings) < len(batches) and sum(len(g.weights) for g in readings) < COMPARED_ROWS
        ):
            reading = reader.survey(batches.fresh(len(readings)), batches.rows(len(readings)))
            readings.append(replace(reading, predictions=None))
    return readings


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
    other, own = _surveys(pairs, batches), _surveys(reader, batches)
    residuals, plain = (
        np.vstack([reading.residuals for reading in readings]) for readings in (own, other)
    )
    used, tolerance = (
        np.vstack([reading.weights for reading in own]) > 0,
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


def _loss_reader(replayer: Replayer, batches: Batches) -> LossReader | LikelihoodReader:
    replayer.settle_modes(batches.fresh(0))
    try:
        return LossReader(replayer, batches)
    except (NoResidualError, ClassificationError):
        with replayer.measuring():
            if outputs := find_outputs(replayer, batches):
                return LikelihoodReader(replayer, outputs)
        raise


def read_loss(replayer: Replayer, batches: Batches) -> LossReader | LikelihoodReader | Exception:
    """The reader, or why there is none. Faults in the user's own training are raised."""
    try:
        return _loss_reader(replayer, batches)
    except (BroadcastError, ClassificationError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return error


@dataclass(frozen=True)
class Hints:
    """What the user told of the batches and the model."""

    unpack: Unpack | None = None
    forward: Forward | None = None
    data: tuple[Any, Any] | None = None


def choose_reader(
    model: nn.Module, replayer: Replayer | None, hints: Hints, batches: Batches
) -> Reader:
    """The loss, where it can be read. The user's own `forward` is trusted, and prevails."""
    if replayer is None or hints.data is not None:
        return PairReader(model, hints.forward)
    pairs, trusted = PairReader(model, hints.forward, hints.unpack), hints.forward is not None
    reader = read_loss(replayer, batches)
    if isinstance(reader, LikelihoodReader):
        # It knows the link, where forward(x) is more likely to give logits than the mean.
        return reader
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
                f"From forward(x) - y: {_told(error)} Pass unpack=lambda batch: (x, y) and "
                "forward=lambda model, x: prediction, or the rows as data=(x, y)."
            ) from reader
        if trusted:
            raise
        reader.doubts.append(Doubt.UNSUITED_LOSS)
        return reader
    if isinstance(reader, LossReader):
        pairs.doubts = [Doubt.UNSUITED_LOSS] * (Doubt.UNSUITED_LOSS in reader.doubts)
    elif not trusted:
        pairs.doubts = [Doubt.UNREAD_LOSS]
    return pairs


def examine(replayer: Replayer, hints: Hints, batches: Batches) -> None:
    """Refuse, from training's own batches, what could never be judged."""
    if hints.data is None:
        choose_reader(replayer.model, replayer, hints, batches)
    elif isinstance(read_loss(replayer, batches), LikelihoodReader) and hints.forward is None:
        raise ValueError(
            "The loss is a likelihood, so the model gives logits or a log rate, and data= "
            "would compare those with y. Leave data= out, or pass forward= for the mean of y."
        )


def _told(error: Exception) -> str:
    text = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    return text.rstrip(".") + "."
