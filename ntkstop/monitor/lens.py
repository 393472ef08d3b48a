"""The residual as one kernel sees it: the criterion at the model's weights of one moment."""

from __future__ import annotations

import torch
from torch import Tensor

from ntkstop.kernels.probe import random_like
from ntkstop.monitor.judge import read_check
from ntkstop.monitor.report import Check
from ntkstop.monitor.sample import Sample
from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.noise import estimate_noise
from ntkstop.spectral.rules import JUST_UNDER, AdaptiveRule
from ntkstop.spectral.spectrum import Projection, Spectrum

# The effective time is looked up on this grid, which runs to e⁴ times the top scale.
TIMES = 200
PAST_TOP = 4.0
SIGNATURE_COLUMNS = 4
# By chance, a kernel explains up to this many rows' worth of the variance, or this share of it.
CHANCE_ROWS, MAX_CHANCE = 10, 0.1


class Lens:
    def __init__(self, sample: Sample, noise_variance: list[float] | None, c: float) -> None:
        self.spectrum = Spectrum.from_gram(sample.gram(exact=False))
        targets = self._easier_targets(sample)
        self.noise = estimate_noise(targets)
        variance = self.noise.variance
        self.variance = variance.new_tensor(noise_variance) if noise_variance else variance
        self.noise_variance: list[float] = self.variance.tolist()
        step_size = JUST_UNDER / float(targets.eigenvalues[0])
        self.criterion = criterion = Criterion(targets, self.variance, step_size, c=c)
        self.scales = AdaptiveRule.scales(criterion, self.noise.ridge)
        self._tests = criterion.tests(self.scales)
        grid = criterion.times(range(TIMES)) / (TIMES - 1)
        self._times = (grid * (self.scales[0].log() + PAST_TOP)).exp()
        self._errors = criterion.training_error(self._times)
        self._dimensions = criterion.dimension(self._times)

    def _easier_targets(self, sample: Sample) -> Projection:
        """y, or what a pretrained model leaves of it: whichever the kernel predicts better."""
        options = [sample.y, sample.y - sample.start]
        options = [values - values.mean(0) for values in options]
        risks = [estimate_noise(self.spectrum.project(values)).risk for values in options]
        return self.spectrum.project(torch.where(risks[0] <= risks[1], options[0], options[1]))

    def finds_signal(self) -> bool:
        """Whether the kernel predicts some output better than its mean does, beyond chance."""
        targets = self.criterion.targets
        total = targets.residual_sums(torch.ones_like(targets.eigenvalues))
        explained = total - targets.rows * self.noise.risk
        return bool((explained > min(CHANCE_ROWS / targets.rows, MAX_CHANCE) * total).any())

    def signature(self) -> Tensor:
        """Products with the centered kernel. The cosine of two such is the kernels' alignment."""
        vectors, eigenvalues = self.spectrum.vectors, self.spectrum.eigenvalues
        probes = random_like(vectors.new_empty(len(vectors), SIGNATURE_COLUMNS))
        products = vectors @ (eigenvalues[:, None] * (vectors.T @ (probes - probes.mean(0))))
        products = products - products.mean(0)
        return products / products.norm()

    def check(self, step: int, residual: Tensor, share: float) -> Check:
        """The criterion, with `share` of σ² taken for noise."""
        ratios = self._tests @ self.criterion.energy(self.spectrum.vectors.T @ residual) / share
        errors = residual.square().mean(0)
        # The effective time: when the kernel estimator's training error is the network's.
        index = (self._errors[:-1] > (errors / self.variance).mean()).sum(0, keepdim=True)
        tested = AdaptiveRule.tested(self.scales, self._times[index])[0]
        summary = [(ratios * tested).max(), errors.mean(), self._dimensions[index][0]]
        return read_check(step, summary, self.noise_variance, self.scales, ratios)
