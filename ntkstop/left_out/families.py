"""The losses under which copies of a model's outputs are trained.

Outputs f and targets y are (..., columns, units). A label is one column, or under `CATEGORICAL` all
of them. Each loss is zero at a perfect fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from ntkstop.runtime.rows import Array


@dataclass(frozen=True)
class Family:
    """A loss, with the link from an output to the mean of its label.

    Attributes:
        losses: The loss of each label.
        pull: Minus its gradient, up to a factor.
        largest_rate: A step of more than this times the pull gains nothing.
    """

    mean: Callable[[Array], Array]
    losses: Callable[[Array, Array], Array]
    pull: Callable[[Array, Array], Array]
    largest_rate: float = math.inf


def _sigmoid(f: Array) -> Array:
    """Several times faster than scipy's `expit`, as `_softplus` is than `np.logaddexp`."""
    return np.asarray(0.5 + 0.5 * np.tanh(f / 2))


def _softplus(f: Array) -> Array:
    return np.asarray(f.clip(0) + np.log1p(np.exp(-np.abs(f))))


def _softmax(f: Array) -> Array:
    odds = np.exp(f - f.max(-2, keepdims=True))
    return np.asarray(odds / odds.sum(-2, keepdims=True))


def _cross_entropy(f: Array, y: Array) -> Array:
    f = f - f.max(-2, keepdims=True)
    surprise = np.log(np.exp(f).sum(-2, keepdims=True)) - f
    return np.asarray((y * surprise).sum(-2, keepdims=True))


SQUARED = Family(
    mean=lambda f: f,
    losses=lambda f, y: (y - f) ** 2,
    pull=lambda f, y: y - f,
    largest_rate=1.0,
)
CATEGORICAL = Family(
    mean=_softmax,
    losses=_cross_entropy,
    pull=lambda f, y: 2 * (y - _softmax(f)),
)
BERNOULLI = Family(
    mean=_sigmoid,
    losses=lambda f, y: _softplus(f) - y * f,
    pull=lambda f, y: 4 * (y - _sigmoid(f)),
)
POISSON = Family(
    mean=np.exp,
    losses=lambda f, y: np.exp(f) - y - y * f + xlogy(y, y),
    pull=lambda f, y: (y - np.exp(f)) / y.mean(),
)
GAMMA = Family(
    mean=np.exp,
    losses=lambda f, y: y * np.exp(-f) - 1 + f - np.log(np.where(y > 0, y, 1)),
    pull=lambda f, y: y * np.exp(-f) - 1,
)
