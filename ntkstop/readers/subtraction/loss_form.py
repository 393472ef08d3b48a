"""This module finds how a loss on subtractions depends on its errors, by running it on chosen ones.

The report can then give the user's own loss, such as an L1 or a Huber loss, at the out-of-fold
errors, which the model itself never makes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.source import CachedBatch
from ntkstop.left_out.figures import LossForm
from ntkstop.readers.reading import Reading
from ntkstop.replay.replayer import Replayer

# A loss that is no power of its errors is looked up at these multiples of the typical one.
SIZES = 2.0 ** np.arange(-8, 4, 0.5)
TOLERANCE = 0.02


def find_loss_form(
    replayer: Replayer,
    batch: CachedBatch,
    typical_errors: dict[Hashable, float],
    survey: Callable[[], Reading],
) -> LossForm:
    """Most losses are a mean of one function of each error. Any other is run at the given MSE."""

    def loss_with(**options: object) -> float:
        loss = replayer.run(batch, **options).loss
        return math.nan if loss is None else float(loss.detach().sum())

    def loss_at_mse(mse: float) -> float | None:
        """The batch's own errors are stretched to it."""
        reading = survey()
        used = reading.weights > 0
        # As in the report, each output's weights have the mean one.
        weights = reading.weights / (reading.weights.sum(0) / used.sum(0).clip(1)).clip(1e-300)
        own_mse = (weights * reading.residuals[..., 0] ** 2)[used].mean()
        loss = loss_with(errors=typical_errors, stretch=math.sqrt(mse / max(own_mse, 1e-300)))
        return loss if math.isfinite(loss) else None

    reading = survey()
    units = np.ones(1) if reading.units is None else np.abs(reading.units)
    each = _loss_of_a_square(
        lambda error: loss_with(errors=dict.fromkeys(typical_errors, error)),
        max(typical_errors.values()),
        float(units[0]),
    )
    if each is not None and not np.ptp(units):
        used = reading.weights > 0
        squares = reading.residuals[used][:, 0] ** 2
        foretold = np.average(
            each(torch.from_numpy(squares)).numpy(), weights=reading.weights[used]
        )
        if math.isclose(foretold, loss_with(), rel_tol=TOLERANCE):
            return LossForm(each, lambda mean: mean)
    return LossForm(lambda squares: squares, loss_at_mse, has_own_weights=False)


def _loss_of_a_square(
    loss_at: Callable[[float], float], typical: float, unit: float
) -> Callable[[Tensor], Tensor] | None:
    """From the loss where all errors are equal. An error of one there is `unit` in the report."""
    sizes = typical * SIZES[[0, len(SIZES) // 2, -1]]
    losses = np.array([loss_at(float(size)) for size in sizes])
    if not (losses[0] > 0 and losses[1] > 4 * losses[0] and math.isfinite(losses[2])):
        return None
    powers = np.diff(np.log(losses)) / np.diff(np.log(sizes))
    if np.allclose(powers, 2, rtol=0, atol=1e-3):
        factor = float(losses[1] / (sizes[1] * unit) ** 2)
        return lambda squares: factor * squares
    if np.ptp(powers) > 1e-3:
        sizes = typical * SIZES
        losses = np.array([loss_at(float(size)) for size in sizes])
    log_squares = 2 * np.log(sizes * unit)
    log_losses = np.log(losses)
    powers = np.diff(log_losses) / np.diff(log_squares)

    table = torch.from_numpy(np.stack([log_squares[:-1], log_losses[:-1], powers]))
    there = cache(table.to)

    def each(squares: Tensor) -> Tensor:
        """A power between each two sizes, and beyond the ends."""
        starts, values, exponents = there(squares.device)
        logs = squares.clamp_min(1e-300).log().contiguous()
        piece = (torch.searchsorted(starts, logs) - 1).clamp_min(0)
        return (values[piece] + exponents[piece] * (logs - starts[piece])).exp()

    return each
