"""A classifier's log loss and accuracy on new rows, from its margins on the training rows.

An entry's margin is the logit of the probability that it gives to its label. Training has raised
it, the more so the worse the other rows predict that label. So each margin is lowered in proportion
to its left-out error, until the Brier score is the estimated one, and the rest is read off there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import expit, log_expit
from torch import Tensor

from ntkstop.runtime.rows import Array

# Labels that differ by less than this are smoothed alike.
ROUNDING = 1e-3
# No margin is lowered by more than this, times its relative error.
MOST_LOWERED = 1e3


def labels_in(y: Tensor) -> Tensor:
    """(entries, 2): the class, and what smoothing took from it. That is NaN if y is no class."""
    y = y.flatten(0, -2)
    y = torch.cat([1 - y, y], 1) if y.shape[1] == 1 else y
    (top, second), classes = y.topk(2).values.T, y.argmax(1)
    is_class = (second - (1 - top) / (y.shape[1] - 1)).abs() < ROUNDING
    return torch.stack([classes.to(y), (1 - top).where(is_class, torch.nan)], 1).float().cpu()


def margins_of(f: Tensor, labels: Tensor) -> Tensor:
    """(entries, 6), the fields of `Margins`, from logits whose classes are last."""
    f, (classes, smoothing) = f.flatten(0, -2), labels.to(f).T
    if f.shape[1] == 1:
        margin, zero = f[:, 0] * (2 * classes - 1), torch.zeros_like(smoothing)
        return torch.stack([margin, margin, smoothing, zero, zero, zero], 1)
    index, count = classes.long()[:, None], f.shape[1] - 1
    own, others = f.gather(1, index)[:, 0], f.scatter(1, index, -torch.inf)
    total = others.logsumexp(1).clamp_min(torch.finfo(f.dtype).min / 2)
    squares = (2 * (others - total[:, None])).exp().sum(1)
    spread = (total - (f.sum(1) - own) / count).nan_to_num(0, 0, 0)
    parts = own - total, own - others.amax(1), smoothing, squares, torch.full_like(own, 1 / count)
    return torch.stack([*parts, spread], 1)


@dataclass(frozen=True)
class Margins:
    """Each array has a value for each entry. With one logit for two classes, the last three are 0.

    Attributes:
        lead: By how much its label's logit exceeds the next.
        smoothing: The share of the label that smoothing gave to the other classes.
        squares, mean, surprise: Of those classes' shares among themselves: the sum of squares, the
            mean, and the mean of the negative logarithms.
    """

    margin: Array
    lead: Array
    smoothing: Array
    squares: Array
    mean: Array
    surprise: Array

    @property
    def are_of_classes(self) -> bool:
        """Soft targets, such as a teacher's, have no class to be right about."""
        return bool(np.ptp(self.smoothing) < ROUNDING)

    def _brier(self, lowered: Array, smoothing: Array | float) -> Array:
        wrong = expit(lowered - self.margin)
        others = self.squares * wrong**2 - self.mean * smoothing * (2 * wrong - smoothing)
        return np.asarray((wrong - smoothing) ** 2 + others)

    def on_new_rows(
        self, brier: float, errors: Array, weights: Array
    ) -> tuple[float, float, float]:
        """The Brier score against the unsmoothed labels, the log loss, and the accuracy.

        `brier` is the estimate against the labels as the loss has them.
        """

        def excess(factor: float) -> float:
            return float(np.mean(weights * self._brier(factor * errors, self.smoothing))) - brier

        factor = 0.0 if excess(0) >= 0 else MOST_LOWERED
        if excess(0) < 0 < excess(MOST_LOWERED):
            factor = brentq(excess, 0, MOST_LOWERED, rtol=1e-4)
        lowered = factor * errors
        margin, off = self.margin - lowered, self.smoothing
        losses = off * (self.surprise - log_expit(-margin)) - (1 - off) * log_expit(margin)
        unsmoothed = self._brier(lowered, 0.0) - self._brier(lowered, off)
        means = (
            np.mean(weights * unsmoothed),
            np.mean(weights * losses),
            np.mean(self.lead > lowered),
        )
        return brier + float(means[0]), float(means[1]), float(means[2])
