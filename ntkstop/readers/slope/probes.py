"""A loss's labels and their weights can be solved for from its slopes at known outputs.

Under a likelihood with its canonical link, the slope is w (mean(f) − y). So two values of f give w
and y, and a third shows whether the loss is that likelihood. The labels need never be found.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.readers.slope.likelihoods import BERNOULLI, Likelihood
from ntkstop.readers.slope.outputs import Call
from ntkstop.runtime.precision import at_least_float32, to_float64
from ntkstop.runtime.rows import random_like

TOLERANCE = 0.02
# Off zero, where hand-written losses have their kinks.
FIRST_LEVEL = 0.25
# Labels are solved for in float64, so many numbers at a time.
CHUNK_NUMBERS = 2**16


@dataclass(frozen=True)
class Probe:
    """Known values in place of f, so that the slope depends on the labels alone."""

    level: float = FIRST_LEVEL
    spread: float = 0.0

    def __call__(self, call: Call, f: Tensor) -> Tensor:
        f = at_least_float32(f)
        if self.spread:
            return random_like(f).mul_(self.spread).add_(self.level)
        return f.new_full((), self.level).expand(f.shape)

    def raised_row(self, like: Tensor, columns: int) -> Tensor:
        """Its first column is raised by enough to tell, however many classes there are."""
        row = like.new_full([columns], self.level)
        row[0] += 1 + math.log(columns)
        return row


@dataclass(frozen=True)
class Response:
    """The loss's slope at the `probe` of one output, as (entries, columns).

    `raised_slope` is its first column at the raised probe. Only a likelihood needs it.
    """

    probe: Probe
    slope: Tensor
    raised_slope: Tensor | None

    def chunks(self) -> Iterator[slice]:
        size = max(1, CHUNK_NUMBERS // self.slope.shape[1])
        return (slice(start, start + size) for start in range(0, len(self.slope), size))

    def solved(self, likelihood: Likelihood | None, entries: slice) -> tuple[Tensor, Tensor]:
        """w and y. Under no likelihood, y is the slope, and w tells where there is one."""
        slope = self.slope[entries]
        if likelihood is None or self.raised_slope is None:
            return (slope != 0).any(1, keepdim=True).float(), as_residual(slope, len(self.slope))
        f = slope.new_full([1, slope.shape[1]], self.probe.level)
        raised_f = self.probe.raised_row(slope, slope.shape[1])[None]
        return likelihood.solve(*map(to_float64, (f, slope, raised_f, self.raised_slope[entries])))


def as_residual(slope: Tensor, entries: int) -> Tensor:
    """Without the factor that a mean over so many entries gives it."""
    return -slope * entries


def log_loss_if_foretold(
    likelihood: Likelihood, response: Response, f: Tensor, slope: Tensor
) -> float | None:
    """The log loss at `f`, if the labels that `response` tells give this `slope` there."""
    highest = 1 + TOLERANCE if likelihood.log_loss else math.inf
    error = 0.0
    size = 0.0
    log_loss = 0.0
    weights_of_soft_labels = []
    for entries in response.chunks():
        weight, y = response.solved(likelihood, entries)
        outputs = to_float64(f[entries])
        slopes = to_float64(slope[entries])
        known = (y + weight).isfinite()
        if not ((weight >= 0) & (y > -TOLERANCE) & (y < highest))[known].all():
            return None
        error += float((likelihood.slope(outputs, weight, y) - slopes)[known].abs().sum())
        size += float(slopes[known].abs().sum())
        if likelihood is BERNOULLI:
            weights_of_soft_labels.append(weight[(y > TOLERANCE) & (y < 1 - TOLERANCE)])
        if likelihood.log_loss:
            log_loss += float((weight * likelihood.log_loss(outputs, y)).sum())
    # A negative binomial looks like a Bernoulli whose labels are fractions, of unlike weights.
    weights = torch.cat(weights_of_soft_labels) if weights_of_soft_labels else f[:0]
    if len(weights) and weights.max() > (1 + TOLERANCE) * weights.min():
        return None
    return log_loss if error < TOLERANCE * size else None
