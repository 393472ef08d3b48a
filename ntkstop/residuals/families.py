"""The likelihoods that can be judged. All that is known of each family is here.

With f the logits or the log of the mean, each loss has the slope w · factor(f) · (mean(f) − y).
So its slope and its curvature at one f tell the weight w and the target y, however it was written.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ntkstop.residuals.reading import BRIER, OF_THE_MEAN
from ntkstop.runtime.rows import Array

# The classes of a row are observed through at most so many contrasts, each a backward pass.
CONTRASTS = 5
_CODE_DRAWS, _CODE_CLASSES = 50, 64


@dataclass(frozen=True)
class Family:
    """Each function takes tensors whose last axis is that of the classes, if there are any.

    Attributes:
        weight: w, from f, the slope, and the curvature along `direction`.
        error_name: What the mean square of y − mean is called.
    """

    mean: Callable[[Tensor], Tensor]
    weight: Callable[[Tensor, Tensor, Tensor], Tensor]
    error_name: str
    factor: Callable[[Tensor], Tensor | float] = lambda f: 1.0
    has_classes: bool = False

    def direction(self, f: Tensor) -> Tensor:
        if not self.has_classes:
            return torch.ones_like(f)
        return (torch.arange(f.shape[-1], device=f.device) == 0).to(f).expand_as(f)

    def solve(self, f: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """(w, y). Where w is zero, so is y."""
        weight, mean = self.weight(f, slope, curvature).expand_as(f), self.mean(f)
        y = torch.where(weight == 0, 0, mean - slope / (weight * self.factor(f)))
        # Equal labels must come out equal, or copied rows would not be noticed.
        unit = 2 ** (
            torch.maximum(y.abs(), mean).log2().ceil().clamp_min(0 if self.is_bounded else -99) - 16
        )
        return weight, (y / unit).round() * unit

    def slope(self, f: Tensor, weight: Tensor, y: Tensor) -> Tensor:
        return weight * self.factor(f) * (self.mean(f) - y)

    @property
    def is_bounded(self) -> bool:
        return self.error_name == BRIER


def _over_variance(p: Tensor, curvature: Tensor) -> Tensor:
    return curvature / (p * (1 - p))


CATEGORICAL = Family(
    lambda f: f.softmax(-1),
    lambda f, slope, curvature: _over_variance(f.softmax(-1), curvature)[..., :1],
    BRIER,
    has_classes=True,
)
BERNOULLI = Family(
    torch.sigmoid, lambda f, _, curvature: _over_variance(f.sigmoid(), curvature), BRIER
)
POISSON = Family(torch.exp, lambda f, slope, curvature: curvature / f.exp(), OF_THE_MEAN)
GAMMA = Family(
    torch.exp, lambda f, slope, curvature: slope + curvature, OF_THE_MEAN, lambda f: (-f).exp()
)

# By the autograd node that takes f: the families that it may be the link of.
LINKS = {
    **dict.fromkeys(("LogSoftmax", "Softmax", "Logsumexp"), (CATEGORICAL,)),
    **dict.fromkeys(
        ("BinaryCrossEntropyWithLogits", "Sigmoid", "LogSigmoid", "Softplus"), (BERNOULLI,)
    ),
    "Exp": (POISSON, GAMMA, BERNOULLI),
}


@cache
def contrasts(classes: int) -> Array:
    """(contrasts, classes). The mean square of a residual's contrasts is its sum of squares.

    That is exact for up to CONTRASTS + 1 classes. With more, it holds on average over the pairs of
    classes, and the draw is taken that keeps the nearest two furthest apart.
    """
    draws = np.random.default_rng(0).standard_normal(
        (_CODE_DRAWS, classes, min(classes - 1, CONTRASTS))
    )
    codes = np.linalg.qr(draws - draws.mean(1, keepdims=True))[0]
    codes /= np.linalg.norm(codes, axis=2, keepdims=True)
    some = codes[:, :_CODE_CLASSES]
    best = codes[(some @ some.transpose(0, 2, 1) - 2 * np.eye(some.shape[1])).max((1, 2)).argmin()]
    best = (best - best.mean(0)).T
    return np.asarray(best * np.sqrt((classes - 1) * len(best) / np.sum(best**2)))
