"""A spectral filter says how much of each eigenvector of the kernel an estimator has learned.

That fraction is w_t(λ) = λ φ_t(λ), where φ_t approximates 1 / λ ever better as t grows (Engl, Hanke
and Neubauer, 1996, "Regularization of Inverse Problems"). A filter here takes u = αλ, the
eigenvalue times the step size, and a real time t. The two broadcast.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Filter = Callable[[Tensor, Tensor], Tensor]


def gradient_descent(u: Tensor, time: Tensor) -> Tensor:
    """1 − |1 − u|^t. Past u = 1 the residual changes sign at each step; its size is what counts."""
    return -torch.expm1(torch.special.xlog1py(time, -torch.minimum(u, 2 - u)))


def tikhonov(u: Tensor, time: Tensor) -> Tensor:
    """Ridge regression with the penalty 1 / (αt)."""
    return u * time / (1 + u * time)


def showalter(u: Tensor, time: Tensor) -> Tensor:
    """Gradient flow: 1 − exp(−ut)."""
    return -torch.expm1(-u * time)


def cutoff(u: Tensor, time: Tensor) -> Tensor:
    """Principal components with λ ≥ 1 / (αt)."""
    return (u * time >= 1).to(u.dtype)


def nu_method(u: Tensor, time: Tensor) -> Tensor:
    """Brakhage's accelerated ν-method with ν = 1, after k = ⌊√t⌋ iterations.

    Its residual polynomial is a Gegenbauer polynomial in cos θ, sin θ = √u, in closed form.
    """
    m = 2 * time.sqrt().floor() + 2
    sine = u.clamp_max(1).sqrt()
    angle = m * sine.asin()
    numerator = angle.sin() * (1 - u).clamp_min(0).sqrt() - m * angle.cos() * sine
    weight = 1 - 3 * numerator / (sine**3 * m * (m**2 - 1))
    # The closed form cancels at small angles, where two terms of its series are exact enough.
    series = (m**2 - 4) * u / 10 * (1 - (m**2 - 16) * u / 28)
    return torch.where(angle < 0.03, series, weight)


FILTERS: dict[str, Filter] = {
    "gd": gradient_descent,
    "tikhonov": tikhonov,
    "showalter": showalter,
    "cutoff": cutoff,
    "nu": nu_method,
}

# The largest αλ at which an iteration is stable.
STEP_LIMITS = {"gd": 2 - 1e-9, "nu": 1 + 1e-6}
