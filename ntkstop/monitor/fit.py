"""What ridge regression with one kernel makes of the observations."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ntkstop.monitor.errors import ErrorCurve, LeftOut
from ntkstop.monitor.spectra import Decomposed
from ntkstop.residuals.entries import Entries, group_means
from ntkstop.residuals.grid import Array, on_host
from ntkstop.residuals.observations import Observations
from ntkstop.spectral.adaptive import estimate_noise, usable_ridges
from ntkstop.spectral.ridge import RidgePath, SampledRows
from ntkstop.validation import require_rows

# A σ² below this share of the variance is no estimate, but rounding.
COLLAPSED_SHARE = 1e-5
# By chance, a kernel explains up to this many rows' worth of the variance, or this share of it.
CHANCE_ROWS, MAX_CHANCE = 10, 0.1


def centered(values: Array, entries: Entries) -> Array:
    groups, weights = entries.groups, entries.weights
    return np.asarray(
        values - (group_means(weights * values, groups) / group_means(weights, groups))[groups]
    )


def spreads(entries: Entries) -> Array:
    """For each entry, that of its output: one in large units must not drown the others."""
    squares = entries.weights * centered(entries.targets, entries) ** 2
    return np.asarray(np.sqrt(group_means(squares, entries.groups))[entries.groups])


class KernelFit:
    """The kernel is that of the entries times `scale`, which makes their noise about equal.

    Attributes:
        choice: Which of the `candidates` for a target the kernel predicts best. The rest is of it.
        noise_variance: σ² of each output, in the units of the entries.
    """

    def __init__(
        self, observations: Observations, kernel: Decomposed, scale: Array, candidates: list[Array]
    ) -> None:
        self.entries, self.kernel, spectrum = observations.entries, kernel, kernel.spectrum
        self.scale = scale
        require_rows(len(kernel.kept), "distinct rows")
        kept, stand_for = kernel.kept.cpu().numpy(), kernel.stand_for.cpu().numpy()
        sides = [
            observations.tensor((scale * centered(y, self.entries))[kept, None]) for y in candidates
        ]
        rows = [SampledRows(spectrum.vectors, values) for values in sides]
        noises = [
            estimate_noise(RidgePath.of(spectrum.project(r.targets), r, len(kept))) for r in rows
        ]
        self.choice = int(np.argmin([float(noise.left_out) for noise in noises]))
        self.noise, self._rows = noises[self.choice], rows[self.choice]
        path = self.noise.path
        parts = zip(*self._rows.residuals(path.targets, self.noise.ridge), strict=True)
        residuals, free = (on_host(torch.cat(part).flatten()) for part in parts)
        # From a scaled square back to a weighted one in the entries' units.
        restoring = (self.entries.weights / scale**2)[kept]
        self.curve = self._curve(path, restoring, observations)
        groups = self.entries.groups
        variances = group_means((restoring * residuals**2 / free)[stand_for], groups)
        floor = (
            group_means(restoring[stand_for], groups) * float(self.noise.variance) * COLLAPSED_SHARE
        )
        self.noise_variance: list[float] = np.resize(
            variances.clip(floor), self.entries.output_count
        ).tolist()
        self.signed_errors = (residuals / free)[stand_for]
        errors = np.abs(self.signed_errors / scale) + np.finfo(np.float32).tiny
        errors /= np.sqrt(np.mean(self.entries.weights * errors**2))
        self.left_out = LeftOut(errors.astype(np.float32), groups, observations.keys)
        total = float(self._rows.targets.square().mean())
        self.explained = 1 - float(self.noise.left_out) / total
        self.collapsed = (
            bool(self.noise.at_limit) or float(self.noise.variance) <= COLLAPSED_SHARE * total
        )

    @property
    def dimension(self) -> float:
        return float(self.noise.path.dimensions[self.noise.index])

    @property
    def finds_signal(self) -> bool:
        return self.explained > min(CHANCE_ROWS / len(self.kernel.kept), MAX_CHANCE)

    def _curve(self, path: RidgePath, restoring: Array, observations: Observations) -> ErrorCurve:
        usable = usable_ridges(path)
        sums: Tensor = torch.stack([path.training, path.left_out])[:, :usable, 0] * float(
            restoring[0]
        )
        if not np.allclose(restoring, restoring[0]):
            sums, factors, start = 0 * sums, observations.tensor(restoring / len(restoring)), 0
            for residuals, free in self._rows.residuals(path.targets, path.ridges[:usable]):
                squares = torch.stack([residuals, residuals / free])[..., 0].square()
                sums += factors[start : start + len(free)] @ squares
                start += len(free)
        return ErrorCurve(*sums.flip(1).tolist())
