"""The losses that the report can name. No run needs one of them in order to stop.

With f the logits or the log of the mean, each has the slope w · factor(f) · (mean(f) − y). So its
slope and its curvature at one f tell the weight w and the target y, however it was written.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.residuals.reading import BRIER, OF_THE_MEAN


@dataclass(frozen=True)
class Likelihood:
    """Each function takes tensors whose last axis is that of the classes, if there are any.

    Attributes:
        weight: w, from f, the slope, and the curvature along `direction`.
        error_name: What the mean square of y − mean is called.
        log_loss: Of a classifier, from f and y.
    """

    mean: Callable[[Tensor], Tensor]
    weight: Callable[[Tensor, Tensor, Tensor], Tensor]
    error_name: str
    log_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    factor: Callable[[Tensor], Tensor | float] = lambda f: 1.0

    def direction(self, f: Tensor) -> Tensor:
        """The first class, or every entry."""
        return (torch.arange(f.shape[-1], device=f.device) == 0).to(f).expand_as(f)

    def solve(self, f: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """(w, y). Where w is zero, so is y."""
        weight, mean = self.weight(f, slope, curvature)[..., :1], self.mean(f)
        y = torch.where(weight == 0, 0, mean - slope / (weight * self.factor(f)))
        # Equal labels must come out equal, or copied rows would not be noticed.
        size = torch.ones_like(mean[..., :1]) if self.log_loss else torch.maximum(y.abs(), mean)
        unit = 2 ** (size.log2().ceil().clamp_min(-99) - 16)
        return weight, (y / unit).round() * unit

    def slope(self, f: Tensor, weight: Tensor, y: Tensor) -> Tensor:
        return weight * self.factor(f) * (self.mean(f) - y)


def _over_variance(p: Tensor, curvature: Tensor) -> Tensor:
    return curvature / (p * (1 - p))


CATEGORICAL = Likelihood(
    lambda f: f.softmax(-1),
    lambda f, _, curvature: _over_variance(f.softmax(-1), curvature),
    BRIER,
    lambda f, y: -y * f.log_softmax(-1),
)
BERNOULLI = Likelihood(
    torch.sigmoid,
    lambda f, _, curvature: _over_variance(f.sigmoid(), curvature),
    BRIER,
    lambda f, y: F.softplus(f) - y * f,
)
POISSON = Likelihood(torch.exp, lambda f, _, curvature: curvature / f.exp(), OF_THE_MEAN)
GAMMA = Likelihood(
    torch.exp,
    lambda f, slope, curvature: slope + curvature,
    OF_THE_MEAN,
    factor=lambda f: (-f).exp(),
)

# The autograd nodes at which a loss begins, and the likelihoods that each may be the link of.
LINKS: dict[str, tuple[Likelihood, ...]] = {
    **dict.fromkeys(("LogSoftmax", "Softmax", "Logsumexp"), (CATEGORICAL,)),
    **dict.fromkeys(("BinaryCrossEntropyWithLogits", "Sigmoid", "LogSigmoid"), (BERNOULLI,)),
    **dict.fromkeys(("MultiMarginLoss", "MultilabelMarginLoss", "SoftMarginLoss"), ()),
    "Softplus": (BERNOULLI,),
    "Exp": (POISSON, GAMMA, BERNOULLI),
}
