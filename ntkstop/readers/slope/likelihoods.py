"""The losses that the report can name. No run needs one of them in order to stop.

With f the logits or the log of the mean, each has the slope w · factor(f) · (mean(f) − y). So its
slopes at two values of f tell the weight w and the target y, however it was written.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.left_out import families
from ntkstop.readers.reading import ErrorKind


@dataclass(frozen=True)
class Likelihood:
    """Each function takes tensors whose last axis is that of the classes, if there are any.

    Attributes:
        family: The same loss, for the kernel models that give the out-of-fold predictions.
        log_loss: Of a classifier, from f and y.
    """

    mean: Callable[[Tensor], Tensor]
    error_kind: ErrorKind
    family: families.Family
    log_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    factor: Callable[[Tensor], Tensor | float] = lambda f: 1.0

    def solve(
        self, f: Tensor, slope: Tensor, other_f: Tensor, other_first_slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(w, y), from the slope at f and its first column at another f. If w is zero, so is y."""
        mean = self.mean(f)
        change = other_first_slope / self.factor(other_f) - slope[..., :1] / self.factor(f)
        weight = change / (self.mean(other_f) - mean)[..., :1]
        y = torch.where(weight == 0, 0, mean - slope / (weight * self.factor(f)))
        # Equal labels must come out equal, or copied rows would not be noticed.
        size = torch.ones_like(mean[..., :1]) if self.log_loss else torch.maximum(y.abs(), mean)
        unit = 2 ** (size.log2().ceil().clamp_min(-99) - 16)
        return weight, (y / unit).round() * unit

    def slope(self, f: Tensor, weight: Tensor, y: Tensor) -> Tensor:
        return weight * self.factor(f) * (self.mean(f) - y)


CATEGORICAL = Likelihood(
    mean=lambda f: f.softmax(-1),
    error_kind=ErrorKind.PROBABILITY,
    family=families.CATEGORICAL,
    log_loss=lambda f, y: -y * f.log_softmax(-1),
)
BERNOULLI = Likelihood(
    mean=torch.sigmoid,
    error_kind=ErrorKind.PROBABILITY,
    family=families.BERNOULLI,
    log_loss=lambda f, y: F.softplus(f) - y * f,
)
POISSON = Likelihood(
    mean=torch.exp,
    error_kind=ErrorKind.MEAN,
    family=families.POISSON,
)
GAMMA = Likelihood(
    mean=torch.exp,
    error_kind=ErrorKind.MEAN,
    family=families.GAMMA,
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
