"""These kernels have a closed form. The regressors and the paper's experiments use them.

Random Fourier features (Rahimi and Recht, 2007) approximate the Gaussian one in time linear in n.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


def gaussian(x: Tensor, x2: Tensor, gamma: float) -> Tensor:
    """exp(−γ ‖x − x2‖²)."""
    # Centering spares the expansion of the square from cancellation far from the origin.
    center = x2.mean(0)
    return torch.cdist(x - center, x2 - center).square_().mul_(-gamma).exp_()


def laplacian(x: Tensor, x2: Tensor, gamma: float) -> Tensor:
    """exp(−γ ‖x − x2‖₁), as scikit-learn defines it."""
    return torch.cdist(x, x2, p=1).mul_(-gamma).exp_()


def relu_ntk(x: Tensor, x2: Tensor, gamma: float) -> Tensor:
    """The NTK of a ReLU `TwoLayerNet` of infinite width, with b ~ N(0, γI) and c ~ N(0, 1).

    Let θ be the angle between the two rows' pre-activations, and s and s′ their spreads. The outer
    layer gives s s′ (sin θ + (π − θ) cos θ) / 2π, and the inner one (x·x′ + 1)(π − θ) / 2π.
    These are the arc-cosine kernels of Cho and Saul (2009).
    """
    inner = x @ x2.T
    variances = [gamma * rows.square().sum(1) + 1 for rows in (x, x2)]
    norms = (variances[0][:, None] * variances[1]).sqrt()
    cosine = ((gamma * inner + 1) / norms).clamp(-1, 1)
    rest = math.pi - cosine.acos()
    outer_layer = norms * ((1 - cosine.square()).sqrt() + rest * cosine)
    return (outer_layer + (inner + 1) * rest) / (2 * math.pi)


KERNELS: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "gaussian": gaussian,
    "rbf": gaussian,
    "laplacian": laplacian,
    "ntk": relu_ntk,
}


@dataclass(frozen=True)
class FourierFeatures:
    """φ(x) = √(2/M) cos(Wx + b), whose inner products tend to exp(−γ ‖x − x2‖²)."""

    frequencies: Tensor
    phases: Tensor

    @classmethod
    def draw(cls, inputs: int, count: int, gamma: float, seed: int) -> FourierFeatures:
        """For one seed, a smaller draw is the beginning of a larger one."""
        frequencies = np.random.default_rng([seed, 0]).standard_normal((count, inputs))
        phases = np.random.default_rng([seed, 1]).uniform(0, 2 * math.pi, count)
        return cls(torch.from_numpy(frequencies * math.sqrt(2 * gamma)), torch.from_numpy(phases))

    def __call__(self, x: Tensor) -> Tensor:
        angles = torch.addmm(self.phases.to(x), x, self.frequencies.to(x).T)
        return angles.cos_().mul_(math.sqrt(2 / len(self.phases)))
