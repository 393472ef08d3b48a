"""The adaptive rule, from top to bottom. The monitor, the width search and the regressors share it.

On one kernel:

1. Fit the targets by ridge regression, with the ridge ρ that predicts left-out blocks best. What
   that fit cannot predict is noise, of the variance σ² (`estimate_noise`).
2. Smooth a residual at the scale αT = SCALE / ρ, as the paper does (`deciding_scale`).
3. Stop when its energy is at most s σ² N(T), where the share s is what the ridge fit's own residual
   has of σ² N(T) (`Noise.share`).

Over a network's training, whose kernel changes:

4. The first kernel has seen no label. It alone gives s and the test error (`FirstKernel`).
5. A pass on an old kernel brings a new one (`needs_new_kernel`), which has the learned features but
   has also seen the noise. Its σ² counts as far as the first kernel allows (`NetworkTest`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.rows import Array, on_host
from ntkstop.spectral.criterion import Criterion, largest_step
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.entries import Entries
from ntkstop.spectral.filters import Filter, gradient_descent
from ntkstop.spectral.ridge import RidgePath, dependence, fitted
from ntkstop.spectral.spectrum import Projection

# A fit that nearly interpolates leaves too few residuals to estimate σ² from.
MIN_FREE_SHARE = 1 / 20
# Signal that the best ridge fit only half recovers must count in full, so we look past ρ.
SCALE = 10
# A network learns features: a pass on a kernel from the first half of the run brings a new one.
OLD = 2
# A poor kernel may never give a pass, so it is renewed when the run is this much longer.
STALE = 8


@dataclass(frozen=True)
class Noise:
    """What the best ridge fit leaves. Each tensor's last axis is that of the columns of targets.

    Attributes:
        variance, left_out: σ², and the mean squared error on left-out blocks.
        dimension: tr S, the fit's degrees of freedom.
        dependence: The factor by which blocks raise the energy of the noise.
        at_limit: Whether the error was lowest at the closest fit allowed.
        residuals, errors: Of each entry, when it is fitted and when its block is left out.
        curves: The weighted training and left-out errors of every ridge, from the largest down.
    """

    targets: Projection
    ridge: Tensor
    variance: Tensor
    left_out: Tensor
    dimension: Tensor
    dependence: Tensor
    at_limit: Tensor
    residuals: Tensor
    errors: Tensor
    curves: Tensor

    def column(self, number: int) -> Noise:
        index = slice(number, number + 1)
        tensors = {name: v[..., index] for name, v in vars(self).items() if isinstance(v, Tensor)}
        return Noise(self.targets.columns(index), **tensors)

    def share(self, filter: Filter = gradient_descent) -> float:
        """s: a good fit leaves less than σ² N, since it has taken up some of the noise."""
        values = self.targets.eigenvalues
        noise = self.variance * self.dependence
        criterion = Criterion(self.targets, noise, largest_step(values), filter)
        left = self.targets.coefficients * self.ridge / (values[:, None] + self.ridge)
        weights = criterion.weights(deciding_scale(criterion, self.ridge))
        return min(1.0, float(weights @ criterion.energy(left) / weights.sum()))


def best_ridges(path: RidgePath) -> Tensor:
    """The middle one of those within a standard error of the best: a few rows can move the best."""
    lowest, best = path.left_out.min(0)
    covariance, columns = path.covariance, torch.arange(len(best), device=best.device)
    own = covariance.diagonal(dim1=1, dim2=2)
    spread = own - 2 * covariance[columns, best] + own[columns, best, None]
    rounding = torch.finfo(torch.float32).eps ** 0.5
    close = path.left_out - lowest <= spread.clamp_min(0).sqrt().T + rounding * lowest
    places = torch.arange(len(close), device=best.device)[:, None]
    return ((places * close).sum(0).double() / close.sum(0)).round().long()


def estimate_noise(kernel: Decomposition, weights: Tensor | None = None) -> Noise:
    """For centered targets. `weights` are those of the entries in `Noise.curves`."""
    path = RidgePath.of(kernel, (1 - MIN_FREE_SHARE) * kernel.blocks.distinct, weights)
    index = best_ridges(path)
    ridge, targets = path.ridges[index], kernel.targets
    variance, left_out = (part.gather(0, index[None])[0] for part in (path.variance, path.left_out))
    residuals, errors = fitted(kernel, ridge)
    criterion = Criterion(targets, variance, largest_step(targets.eigenvalues))
    smoothing = criterion.weights(torch.stack([deciding_scale(criterion, own) for own in ridge])).T
    return Noise(
        targets,
        ridge,
        variance,
        left_out,
        path.dimensions[index],
        dependence(kernel, residuals, errors, smoothing),
        (path.left_out.argmin(0) == len(path.ridges) - 1) & path.is_cut,
        residuals,
        errors,
        path.weighted,
    )


def deciding_scale(criterion: Criterion, ridge: Tensor) -> Tensor:
    return (SCALE / (criterion.step_size * ridge.min())).clamp_min(1)


class NetworkFit:
    """One kernel of a network, and the noise that it finds in the entries.

    Attributes:
        choice: The column of targets that the kernel predicts best. `noise` is that column's.
        left_out: The error on left-out blocks, for each column.
        noise_variance: σ² of each output, in its own units.
    """

    def __init__(self, entries: Entries, kernel: Decomposition) -> None:
        """The columns of `kernel` come from `entries.standardized`."""
        self.entries, self.kernel = entries, kernel
        noise = estimate_noise(kernel, torch.from_numpy(entries.variances).to(kernel.values))
        self.left_out: list[float] = noise.left_out.tolist()
        self.choice = int(np.argmin(self.left_out))
        self.noise = noise.column(self.choice)
        self.errors = on_host(self.noise.errors[:, 0])
        self.explained = 1 - self.left_out[self.choice] / float(self.values.square().mean())
        # An output that the kernel fits exactly must not get all the say.
        floor = torch.finfo(torch.float32).eps ** 0.75 * float(self.noise.variance)
        products = on_host(self.noise.residuals[:, 0]) * self.errors
        lowest = entries.by_output(np.full(len(entries), floor))
        self.noise_variance: list[float] = np.maximum(entries.by_output(products), lowest).tolist()

    @property
    def values(self) -> Tensor:
        return self.kernel.values[:, self.choice]


@dataclass(frozen=True)
class ErrorCurve:
    """A kernel's training and left-out MSE along its ridges, from the closest fit up."""

    training: list[float]
    left_out: list[float]

    def test_mse(self, training_mse: float, fall: float) -> float:
        """A network is taken to overfit by as much as the ridge fit with its training MSE.

        Where learned features have made σ² `fall` by some factor, a training MSE that much lower is
        no sign of overfitting. But the network is never taken to beat the best ridge fit, since
        what looks like features may be memorized labels.
        """
        if not math.isfinite(training_mse):
            return math.inf
        best = int(np.argmin(self.left_out))
        level = max(training_mse, min(fall * training_mse, self.training[best]))
        gaps = np.subtract(self.left_out, self.training).clip(0)
        return max(level + float(np.interp(level, self.training, gaps)), self.left_out[best])


@dataclass(frozen=True)
class FirstKernel:
    """What is kept of the kernel that training had not touched.

    Attributes:
        share, dependence, noise_variance: Its s, its factor for blocks, and its σ² by output.
        explained: R², the share of the targets' variance that it predicts.
        trust: How far a later kernel's σ² replaces its own, from 0 to 1.
        curve: None if no honest test error can be had from it.
    """

    share: float
    dependence: float
    noise_variance: list[float]
    explained: float
    trust: float
    curve: ErrorCurve | None

    @classmethod
    def of(cls, fit: NetworkFit, is_honest: bool) -> FirstKernel:
        """A trained kernel lowers σ² by learning signal, or by memorizing noise.

        It can memorize where each row has directions of its own, as with many inputs. The spectrum
        is then flat: its median is near its mean, the constant direction aside. There, the later
        kernel is trusted only as far as there is signal to learn.
        """
        noise, explained = fit.noise, max(0.0, fit.explained)
        values = on_host(noise.targets.eigenvalues)[1:]
        flatness = min(1.0, np.median(values) / values.mean()) if len(values) else 0.0
        curve = ErrorCurve(*noise.curves[..., 0].flip(1).tolist()) if is_honest else None
        trust = float(explained**flatness)
        return cls(
            noise.share(), float(noise.dependence), fit.noise_variance, explained, trust, curve
        )

    def allows_renewal(self, fall: float) -> bool:
        """Each new kernel has seen more of the noise, and would chase σ² down without end.

        So none follows once σ² has fallen by the factor by which this kernel cut the variance.
        """
        return fall * (1 - self.explained) <= 1

    def estimated_mse(self, training_mse: float, fall: float = 1.0) -> float:
        return math.inf if self.curve is None else self.curve.test_mse(training_mse, fall)


def needs_new_kernel(passed: bool, steps: int, built_at: int) -> bool:
    """Steps count from the first kernel, which is not stale before the run has STALE³ of them."""
    if passed:
        return steps > OLD * built_at
    return steps >= STALE * max(built_at, STALE**2)


class NetworkTest:
    """The criterion on the kernel of `fit`, ready for any residual.

    Args:
        given: The user's σ² for each output, which is trusted and has s = 1.
        coverage: The entries, as a share of all the labels that the network fits.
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

        self.fit, entries, targets = fit, fit.entries, fit.noise.targets
        variances = blended(np.array(first.noise_variance), np.array(fit.noise_variance))
        self.noise_variance: list[float] = given or variances.tolist()
        self.fall = float(np.sum(first.noise_variance) / variances.sum())
        # Going on can gain only signal, so the discount counts as far as there is any. A network
        # that also fits labels that are not monitored takes up that much less of the noise.
        share = 1.0 if given else 1 - coverage * first.explained * (1 - first.share)
        unit, step = torch.ones_like(fit.noise.variance), largest_step(targets.eigenvalues)
        dependence = float(blended(first.dependence, float(fit.noise.dependence)))
        self.criterion = Criterion(targets, unit, step, gradient_descent, c, share, dependence)
        self.scale = float(deciding_scale(self.criterion, fit.noise.ridge))
        whitening = np.sqrt(entries.weights / np.array(self.noise_variance)[entries.outputs])
        self._whitening = torch.from_numpy(whitening).to(unit)

    def energy(self, residual: Tensor) -> Tensor:
        """Its product with `criterion.tests(scale)` is the ratio. At most 1 is a pass."""
        return self.fit.kernel.spectrum.coefficients(residual * self._whitening).square()
