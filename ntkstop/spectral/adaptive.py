"""The adaptive rule, from top to bottom. The monitor, the width search and the regressors share it.

On one kernel:

1. Fit the targets by ridge regression, with the ridge ρ that predicts left-out blocks best. What
   that fit cannot predict is noise, of the variance σ² (`estimate_noise`).
2. Smooth a residual at the scale αT = SCALE / ρ, as the paper does (`deciding_scale`).
3. Stop when its energy is at most s σ² N(T), where the fraction s is what the ridge fit's own
   residual has of σ² N(T) (`Noise.noise_fraction`).

Over a network's training, whose kernel changes:

4. The first kernel has seen no label. It alone gives s (`FirstKernel`).
5. A test that is met on an old kernel is repeated on a new one. That has the learned features, but
   has also seen the noise. Its σ² counts as far as the first kernel allows (`NetworkTest`).
6. A network may be far better than any ridge fit, so that its residual is below σ² and still all
   signal. So a second test, which needs no σ², must be met too (`NetworkTest.agreement`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import (
    MIN_FREE_FRACTION,
    SCALE,
)
from ntkstop.runtime.rows import Array, on_cpu
from ntkstop.spectral.criterion import Criterion, largest_step
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.entries import Entries
from ntkstop.spectral.filters import Filter, gradient_descent
from ntkstop.spectral.ridge import BlockWeights, RidgePath, dependence, fitted
from ntkstop.spectral.spectrum import Projection


@dataclass(frozen=True)
class Noise:
    """What the best ridge fit leaves. A fit is of one column of targets, or of several.

    The last axis of `residuals` and `errors` is that of the columns, and else that of the fits.

    Attributes:
        variance, left_out: σ², and the mean squared error on left-out blocks.
        dimension: tr S, the fit's degrees of freedom.
        dependence: The factor by which blocks raise the energy of the noise.
        residuals, errors: Of each entry, when it is fitted and when its block is left out.
    """

    targets: Projection
    ridge: Tensor
    variance: Tensor
    left_out: Tensor
    dimension: Tensor
    dependence: Tensor
    residuals: Tensor
    errors: Tensor

    def fit(self, number: int) -> Noise:
        width = self.errors.shape[1] // len(self.ridge)
        own = slice(number, number + 1)
        columns = slice(number * width, (number + 1) * width)
        tensors = {name: v[..., own] for name, v in vars(self).items() if isinstance(v, Tensor)}
        tensors |= {"residuals": self.residuals[:, columns], "errors": self.errors[:, columns]}
        return Noise(self.targets.columns(columns), **tensors)

    def noise_fraction(self, filter: Filter = gradient_descent) -> float:
        """s: a good fit leaves less than σ² N, since it has taken up some of the noise."""
        values = self.targets.eigenvalues
        noise = self.variance * self.dependence
        criterion = Criterion(self.targets, noise, largest_step(values), filter)
        left = self.targets.coefficients * self.ridge / (values[:, None] + self.ridge)
        weights = criterion.weights(deciding_scale(criterion, self.ridge))
        return min(1.0, float(weights @ criterion.energy(left) / weights.sum()))


def best_ridges(path: RidgePath) -> Tensor:
    """For each fit, the middle one of the ridges within a standard error of the best.

    A few rows can move the best itself. The error is that of the difference of two scores,
    √(Var a − 2 Cov(a, b) + Var b), as both are taken on the same blocks.
    """
    lowest, best = path.left_out.min(0)
    covariance = path.covariance
    columns = torch.arange(len(best), device=best.device)
    own = covariance.diagonal(dim1=1, dim2=2)
    spread = own - 2 * covariance[columns, best] + own[columns, best, None]
    rounding = torch.finfo(torch.float32).eps ** 0.5
    close = path.left_out - lowest <= spread.clamp_min(0).sqrt().T + rounding * lowest
    places = torch.arange(len(close), device=best.device)[:, None]
    return ((places * close).sum(0).double() / close.sum(0)).round().long()


def estimate_noise(kernel: Decomposition, width: int = 1) -> Noise:
    """Estimate σ² from centered targets, of which `width` columns make one fit.

    The residuals r of the best ridge fit are too small, and its leave-one-out errors e too large.
    The mean of r·e lies between them. It is unbiased for targets drawn from that ridge's prior.
    """
    path = RidgePath.of(kernel, (1 - MIN_FREE_FRACTION) * kernel.blocks.distinct, width)
    index = best_ridges(path)
    ridge = path.ridges[index]
    targets = kernel.targets
    variance, left_out = (part.gather(0, index[None])[0] for part in (path.variance, path.left_out))
    residuals, errors = fitted(kernel, ridge.repeat_interleave(width))
    criterion = Criterion(targets, variance, largest_step(targets.eigenvalues))
    smoothing = criterion.weights(torch.stack([deciding_scale(criterion, own) for own in ridge])).T
    return Noise(
        targets,
        ridge,
        variance,
        left_out,
        path.dimensions[index],
        dependence(kernel, residuals, errors, smoothing.repeat_interleave(width, 1), width),
        residuals,
        errors,
    )


def deciding_scale(criterion: Criterion, ridge: Tensor) -> Tensor:
    """The T with αT = SCALE / ρ. At αT = 1 / ρ, gradient descent smooths as that ridge does."""
    return (SCALE / (criterion.step_size * ridge.min())).clamp_min(1)


class NetworkFit:
    """One kernel of a network, and the noise that it finds in the entries.

    Attributes:
        noise, values: Of the candidate for the targets that the kernel predicts best.
        left_out: The error on left-out blocks, for each candidate.
        noise_variance: σ² of each output, in its own units.
    """

    def __init__(self, entries: Entries, kernel: Decomposition) -> None:
        """The columns of `kernel` come from `entries.standardized`."""
        self.entries = entries
        self.kernel = kernel
        width = entries.columns
        noise = estimate_noise(kernel, width)
        self.left_out: list[float] = noise.left_out.tolist()
        choice = int(np.argmin(self.left_out))
        self.noise = noise.fit(choice)
        self.values = kernel.values.split(width, 1)[choice]
        self.errors = on_cpu(self.noise.errors)
        self.explained = 1 - self.left_out[choice] / float(self.values.square().mean())
        # An output that the kernel fits exactly must not get all the say.
        floor = torch.finfo(torch.float32).eps ** 0.75 * float(self.noise.variance)
        products = (on_cpu(self.noise.residuals) * self.errors).mean(1)
        lowest = entries.by_output(np.full(len(entries), floor))
        self.noise_variance: list[float] = np.maximum(entries.by_output(products), lowest).tolist()
        whitened = products * entries.variances / np.array(self.noise_variance)[entries.outputs]
        self.noise = replace(
            self.noise, dependence=self.noise.dependence * self._unevenness(whitened)
        )

    def _unevenness(self, noise: Array) -> float:
        """How much noisier than the rest the entries are that the smoother weighs most.

        An outlying row has a pattern of its own, so its noise is not smoothed away. With heavy
        tails those rows are the noisiest too, and a residual would never fall to σ² N.
        """
        values = self.noise.targets.eigenvalues
        criterion = Criterion(self.noise.targets, self.noise.variance, largest_step(values))
        weights = criterion.weights(deciding_scale(criterion, self.noise.ridge))
        leverage = on_cpu(self.kernel.spectrum.diagonal(weights))
        return max(1.0, float(leverage @ noise / leverage.sum()))


@dataclass(frozen=True)
class FirstKernel:
    """What is kept of the kernel that training had not touched.

    Attributes:
        noise_fraction, dependence, noise_variance: Its s, its factor d, and its σ² by output.
        explained: R², the fraction of the targets' variance that it predicts.
        trust: How far a later kernel's σ² replaces its own, from 0 to 1.
        flatness: Its median eigenvalue over their mean, the constant direction aside.
    """

    noise_fraction: float
    dependence: float
    noise_variance: list[float]
    explained: float
    trust: float
    flatness: float

    @classmethod
    def of(cls, fit: NetworkFit) -> FirstKernel:
        """A trained kernel lowers σ² by learning signal, or by memorizing noise.

        It can memorize where each row has directions of its own, as with many inputs. The spectrum
        is then flat: its median is near its mean, the constant direction aside. There, the later
        kernel is trusted only as far as there is signal to learn.
        """
        noise = fit.noise
        explained = max(0.0, fit.explained)
        values = on_cpu(noise.targets.eigenvalues)[1:]
        flatness = min(1.0, np.median(values) / values.mean()) if len(values) else 0.0
        trust = float(explained**flatness)
        dependence = float(noise.dependence)
        return cls(
            noise.noise_fraction(),
            dependence,
            fit.noise_variance,
            explained,
            trust,
            float(flatness),
        )


class NetworkTest:
    """The criterion on the kernel of `fit`, ready for any residual.

    Args:
        given: The user's σ² for each output, which is trusted and has s = 1.
        coverage: The tested entries, as a fraction of all the labels that training fits.
    """

    def __init__(
        self,
        fit: NetworkFit,
        first: FirstKernel,
        given: list[float] | None,
        c: float,
        coverage: float,
    ) -> None:
        def blended(old: Array | float, new: Array | float) -> Array:
            return np.asarray(old * (new / old) ** first.trust)

        self.fit = fit
        entries = fit.entries
        targets = fit.noise.targets
        variances = blended(np.array(first.noise_variance), np.array(fit.noise_variance))
        self.noise_variance: list[float] = given or variances.tolist()
        self.fall = float(np.sum(first.noise_variance) / variances.sum())
        # Going on can gain only signal, so the discount counts as far as there is any.
        # A network that fits other labels too takes up less of these entries' noise.
        noise_fraction = (
            1.0 if given else 1 - coverage * first.explained * (1 - first.noise_fraction)
        )
        unit = torch.ones_like(fit.noise.variance)
        step = largest_step(targets.eigenvalues)
        dependence = float(blended(first.dependence, float(fit.noise.dependence)))
        self.criterion = Criterion(
            targets, unit, step, gradient_descent, c, noise_fraction, dependence
        )
        self.scale = float(deciding_scale(self.criterion, fit.noise.ridge))
        whitening = np.sqrt(entries.weights / np.array(self.noise_variance)[entries.outputs])
        self._whitening = torch.from_numpy(whitening[:, None]).to(unit)
        self._learned = self.criterion.weights(self.criterion.times(max(1, self.scale / SCALE)))[
            :, None
        ]
        self._within = BlockWeights(fit.kernel, self._learned)
        self._diagonal = fit.kernel.spectrum.diagonal(self._learned)

    def energy(self, residual: Tensor) -> Tensor:
        """Its product with `criterion.tests(scale)` is the ratio. At most 1 meets the test."""
        return self.fit.kernel.spectrum.coefficients(residual * self._whitening).square().mean(1)

    def agreement(self, residual: Tensor, energy: Tensor) -> Tensor:
        """Σ_ij W_ij r_i·r_j over Σ_i W_ii |r_i|², for the smoother W at the ridge's own scale.

        It is above 1 exactly when training on the other blocks still lowers a block's loss.
        """
        white = residual * self._whitening
        own = (self._diagonal * white.square()).sum(0) + self._within.of(white)
        return energy @ self._learned[:, 0] / own.mean().clamp_min(torch.finfo(own.dtype).tiny)
