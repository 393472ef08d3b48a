"""The losses under which the kernel models of cross-validation are trained.

Outputs f and targets y are (..., columns, units). A label is one column, or under `CATEGORICAL` all
of them. Each loss is the deviance of an exponential family, so it is zero at a perfect fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F


@dataclass(frozen=True)
class Family:
    """A loss, with the link from an output to the mean of its label.

    Attributes:
        losses: The loss of each label.
        descent: Minus its gradient with respect to f, up to a factor.
        largest_rate: A step of more than this times `descent` gains nothing.
    """

    mean: Callable[[Tensor], Tensor]
    losses: Callable[[Tensor, Tensor], Tensor]
    descent: Callable[[Tensor, Tensor], Tensor]
    largest_rate: float = math.inf


SQUARED = Family(
    mean=lambda f: f,
    losses=lambda f, y: (y - f).square(),
    descent=lambda f, y: y - f,
    largest_rate=1.0,
)
CATEGORICAL = Family(
    mean=lambda f: f.softmax(-2),
    losses=lambda f, y: -(y * f.log_softmax(-2)).sum(-2, keepdim=True),
    descent=lambda f, y: f.softmax(-2).sub_(y).mul_(-2),
)
BERNOULLI = Family(
    mean=torch.sigmoid,
    losses=lambda f, y: F.softplus(f) - y * f,
    descent=lambda f, y: f.sigmoid().sub_(y).mul_(-4),
)
POISSON = Family(
    mean=torch.exp,
    losses=lambda f, y: f.exp() - y - y * f + torch.xlogy(y, y),
    descent=lambda f, y: (y - f.exp()) / y.mean(),
)
GAMMA = Family(
    mean=torch.exp,
    losses=lambda f, y: y * (-f).exp() - 1 + f - torch.where(y > 0, y, 1).log(),
    descent=lambda f, y: y * (-f).exp() - 1,
)
