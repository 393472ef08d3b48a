"""Which reader to use, and in which units: a subtraction, the slope, or y − forward(x)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from torch import Tensor, nn

from ntkstop.kernels.ntk import rounding_of
from ntkstop.kernels.predictor import Forward, Predictor, call_model, set_eval_flags
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches
from ntkstop.residuals.loss import LossReader
from ntkstop.residuals.outputs import MARK
from ntkstop.residuals.pairs import PairReader, Unpack, pair_in
from ntkstop.residuals.reading import Reader, Reading
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import BroadcastError, NoResidualError
from ntkstop.residuals.slopes import SlopeReader
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.rows import Array

# The two readings are compared on at least this many rows.
COMPARED_ROWS = 16
# Past this many outputs, they must come in the same order in both.
MATCHED_OUTPUTS = 32

Loss = Callable[[Tensor, Any], Tensor]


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
        np.vstack([reading.residuals[..., 0] for reading in readings]) for readings in (own, other)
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


@dataclass(frozen=True)
class Hints:
    """What the user told of the batches and the model. σ² is told in the units of a subtraction."""

    unpack: Unpack | None = None
    forward: Forward | None = None
    data: tuple[Any, Any] | None = None
    loss: Loss | None = None
    tells_noise: bool = False

    def told_replayer(self, model: nn.Module) -> Replayer:
        """Of `loss`, in place of the training step."""
        return Replayer(model, partial(_told_loss, model, self))

    def replayer_of_unread_loss(self, model: nn.Module, own: Replayer | None) -> Replayer | None:
        """None if the user has told what only a residual can use."""
        if self.tells_noise:
            return None
        if self.loss is not None:
            return self.told_replayer(model)
        return own if self.data is None and self.forward is None else None


def read_loss(
    replayer: Replayer, batches: Batches, keep_units: bool = False
) -> LossReader | SlopeReader | Exception:
    """The reader, or why there is none. A subtraction comes first, since it gives the units."""
    runs = False
    try:
        replayer.settle_modes(batches.fresh(0))
        runs = True
        with suppress(NoResidualError):
            reader = LossReader(replayer, batches)
            if keep_units or not (reader.is_partial or reader.is_mixture):
                return reader
        return SlopeReader(replayer, batches)
    except Exception as error:
        if is_out_of_memory(error) or isinstance(error, BroadcastError):
            raise
        if not runs or isinstance(error, NoResidualError):
            return error
        # The loss runs, but not on the values that we put into it.
        unread = NoResidualError(_told(error))
        unread.__cause__ = error
        return unread


def _told_loss(model: nn.Module, hints: Hints, batch: Any) -> Tensor:
    predictor = Predictor(model)
    x, y = pair_in(batch, hints.unpack if hints.data is None else None)
    set_eval_flags(model)
    prediction = (hints.forward or call_model)(model, predictor.place(x)).clone()
    if prediction.grad_fn is not None:
        cast(Any, prediction.grad_fn).metadata[MARK] = True
    assert hints.loss is not None
    # One more copy, whose making can be seen even if the loss is a function in C++.
    return hints.loss(prediction.clone(), predictor.place(y))


def choose_reader(
    model: nn.Module, replayer: Replayer | None, hints: Hints, batches: Batches
) -> Reader:
    """The loss, where it can be read. What the user has told is trusted, and prevails."""
    if hints.loss is not None:
        told = hints.told_replayer(model)
        if isinstance(reader := read_loss(told, batches, hints.tells_noise), Exception):
            raise reader
        return reader
    if replayer is None or hints.data is not None:
        return PairReader(model, hints.forward, hints.unpack if hints.data is None else None)
    pairs, trusted = PairReader(model, hints.forward, hints.unpack), hints.forward is not None
    reader = read_loss(replayer, batches, trusted or hints.tells_noise)
    # With a link, forward(x) is more likely to give logits than the mean.
    if isinstance(reader, SlopeReader) and (reader.likelihood or not trusted):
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
        if is_out_of_memory(error) or (trusted and isinstance(reader, LossReader)):
            raise
        if isinstance(reader, Exception):
            kind = NoResidualError if isinstance(reader, NoResidualError) else ValueError
            raise kind(
                f"ntkstop finds no residual to judge. From the loss: {_told(reader)} From "
                f"forward(x) - y: {_told(error)} Pass unpack=lambda batch: (x, y), "
                "forward=lambda model, x: prediction and loss=, or the rows as data=(x, y)."
            ) from reader
        reader.doubts += [Doubt.UNSUITED_LOSS] * isinstance(reader, LossReader)
        return reader
    if isinstance(reader, LossReader):
        pairs.doubts = [Doubt.UNSUITED_LOSS] * (Doubt.UNSUITED_LOSS in reader.doubts)
    elif isinstance(reader, SlopeReader) or not trusted:
        pairs.doubts = [Doubt.UNREAD_LOSS]
    return pairs


def examine(replayer: Replayer, hints: Hints, batches: Batches) -> None:
    """Refuse, from training's own batches, what could never be judged."""
    if hints.data is None:
        with suppress(NoResidualError):  # its gradients can still be judged
            choose_reader(replayer.model, replayer, hints, batches)
    elif not (hints.forward or hints.loss) and getattr(
        read_loss(replayer, batches), "likelihood", None
    ):
        raise ValueError(
            "The loss is a likelihood, so the model gives logits or a log rate, and data= would "
            "compare those with y. Pass your loss too, as in loss=F.cross_entropy."
        )


def _told(error: Exception) -> str:
    text = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    return text.rstrip(".") + "."
