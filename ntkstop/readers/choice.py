"""Which reader to use: a subtraction, the slope, or y − forward(x)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from torch import Tensor, nn

from ntkstop.batches.source import Batches
from ntkstop.kernels.predictor import Forward, Predictor, call_model, set_eval_flags
from ntkstop.readers.pairs import PairReader, Unpack, pair_in
from ntkstop.readers.reading import Reader
from ntkstop.readers.slope.loss_graph import MARK
from ntkstop.readers.slope.reader import SlopeReader
from ntkstop.readers.subtraction.reader import LossReader
from ntkstop.readers.subtraction.search import BroadcastError, NoResidualError
from ntkstop.readers.subtraction.units import first_readings, take_units_of_y
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.aliases import Batch, Pair
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.memory import is_out_of_memory

Loss = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True)
class Hints:
    """What the user told of the batches and the model. σ² is told in the units of a subtraction."""

    unpack: Unpack | None = None
    forward: Forward | None = None
    data: Pair | None = None
    loss: Loss | None = None
    tells_noise: bool = False

    @property
    def unpack_of_monitored(self) -> Unpack | None:
        """`unpack` is for the loader's batches. Those of `data` are pairs already."""
        return self.unpack if self.data is None else None

    def told_replayer(self, model: nn.Module) -> Replayer:
        """A replayer of `loss`, in place of the training step."""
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
    loss_runs = False
    try:
        replayer.settle_modes(batches.fresh(0))
        loss_runs = True
        with suppress(NoResidualError):
            reader = LossReader(replayer, batches)
            if keep_units or not (reader.is_partial or reader.is_mixture):
                return reader
        return SlopeReader(replayer, batches)
    except Exception as error:
        if is_out_of_memory(error) or isinstance(error, BroadcastError):
            raise
        if not loss_runs or isinstance(error, NoResidualError):
            return error
        # The loss runs, but not on the values that we put into it.
        unread = NoResidualError(_as_sentence(error))
        unread.__cause__ = error
        return unread


def _told_loss(model: nn.Module, hints: Hints, batch: Batch) -> Tensor:
    predictor = Predictor(model)
    x, y = pair_in(batch, hints.unpack_of_monitored)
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
        told_reader = read_loss(hints.told_replayer(model), batches, hints.tells_noise)
        if isinstance(told_reader, Exception):
            raise told_reader
        return told_reader
    pairs = PairReader(model, hints.forward, hints.unpack_of_monitored)
    if replayer is None or hints.data is not None:
        return pairs
    tells_forward = hints.forward is not None
    reader = read_loss(replayer, batches, tells_forward or hints.tells_noise)
    if isinstance(reader, LossReader):
        return _subtraction_or_pairs(reader, pairs, batches, tells_forward)
    if isinstance(reader, SlopeReader):
        return _slope_or_pairs(reader, pairs, batches, tells_forward)
    pairs_error = _failure_of(pairs, batches)
    if pairs_error is not None:
        raise _nothing_to_monitor(reader, pairs_error) from reader
    if not tells_forward:
        pairs.doubts = [Doubt.UNREAD_LOSS]
    return pairs


def _subtraction_or_pairs(
    reader: LossReader, pairs: PairReader, batches: Batches, tells_forward: bool
) -> Reader:
    is_proportional = False
    with suppress(Exception):  # most modules have no forward(x), and most batches no pair
        is_proportional = take_units_of_y(reader, pairs, batches)
    if is_proportional or not (tells_forward or reader.is_mixture):
        return reader
    pairs_error = _failure_of(pairs, batches)
    if pairs_error is None:
        if Doubt.UNSUITED_LOSS in reader.doubts:
            pairs.doubts = [Doubt.UNSUITED_LOSS]
        return pairs
    if tells_forward:
        raise pairs_error
    reader.doubts.append(Doubt.UNSUITED_LOSS)
    return reader


def _slope_or_pairs(
    reader: SlopeReader, pairs: PairReader, batches: Batches, tells_forward: bool
) -> Reader:
    # With a link, forward(x) is more likely to give logits than the mean.
    if reader.likelihood or not tells_forward:
        return reader
    if _failure_of(pairs, batches) is not None:
        return reader
    pairs.doubts = [Doubt.UNREAD_LOSS]
    return pairs


def _failure_of(pairs: PairReader, batches: Batches) -> Exception | None:
    """Why y − forward(x) cannot be taken on these batches, or None if it can."""
    try:
        first_readings(pairs, batches)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return error
    return None


def _nothing_to_monitor(loss_error: Exception, pairs_error: Exception) -> ValueError:
    message = (
        f"ntkstop finds no residual to monitor. From the loss: {_as_sentence(loss_error)} From "
        f"forward(x) - y: {_as_sentence(pairs_error)} Pass unpack=lambda batch: (x, y), "
        "forward=lambda model, x: prediction and loss=, or the rows as data=(x, y)."
    )
    if isinstance(loss_error, NoResidualError):
        return NoResidualError(message)
    return InputError(message)


def examine(replayer: Replayer, hints: Hints, batches: Batches) -> None:
    """Refuse, from training's own batches, what could never be monitored."""
    if hints.data is None:
        with suppress(NoResidualError):  # its gradients can still be tested
            choose_reader(replayer.model, replayer, hints, batches)
        return
    if hints.forward or hints.loss:
        return
    reader = read_loss(replayer, batches)
    if isinstance(reader, SlopeReader) and reader.likelihood:
        raise InputError(
            "The loss is a likelihood, so the model gives logits or a log rate, and data= would "
            "compare those with y. Pass your loss too, as in loss=F.cross_entropy."
        )


def _as_sentence(error: Exception) -> str:
    text = str(error)
    if not isinstance(error, ValueError):
        text = f"{type(error).__name__}: {text}"
    return text.rstrip(".") + "."
