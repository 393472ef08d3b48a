"""A kernel as the copies use it: to spread each unit's pull over the units that are like it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import FIRST_RANK
from ntkstop.runtime.rows import Array, on_host
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.spectrum import eigenpairs

# The rank is cut to keep its product with the number of outputs within this, which bounds the time.
MOST_PRODUCTS = 2**25
# So many leading patterns of a kernel tell how much of it lies along a direction.
LEADING_PATTERNS = 32


@dataclass(frozen=True)
class Smoother:
    """K = U diag(values) Uᵀ + diag(missing), of the units times their `scale`. Its top value is 1.

    A kernel of low rank lacks what each unit has to itself, by which a network memorizes it.
    """

    vectors: Tensor
    values: Array
    missing: Array
    scale: Array
    blocks: Array

    @classmethod
    def of(cls, kernel: Decomposition, scale: Array) -> Smoother:
        values = on_host(kernel.spectrum.eigenvalues)
        missing = np.zeros(len(scale)) if kernel.missing is None else on_host(kernel.missing)
        vectors = kernel.spectrum.vectors.float()
        return cls(vectors, values / values[0], missing / values[0], scale, kernel.blocks.numbers)

    def rescaled(self, scale: Array) -> Smoother:
        """The kernel of the first `len(scale)` units, times this scale in place of their own."""
        count = len(scale)
        if count == len(self.scale) and np.allclose(scale, self.scale):
            return self
        factors = scale / self.scale[:count]
        features = self.vectors[:count] * self._tensor(np.sqrt(self.values))
        features = (features * self._tensor(factors[:, None])).double()
        values, basis = eigenpairs(features.T @ features, torch.float32)
        vectors = (features @ (basis / values.sqrt())).float()
        top = float(values[0])
        missing = self.missing[:count] * factors**2 / top
        return Smoother(vectors, on_host(values) / top, missing, scale, self.blocks[:count])

    def for_columns(self, columns: int) -> Smoother:
        rank = max(FIRST_RANK, MOST_PRODUCTS // (columns * len(self.scale)))
        if rank >= len(self.values):
            return self
        dropped = self.vectors[:, rank:].square() @ self._tensor(self.values[rank:])
        return replace(
            self,
            vectors=self.vectors[:, :rank].contiguous(),
            values=self.values[:rank],
            missing=self.missing + on_host(dropped),
        )

    def smoothed(self, pulls: Array, ridge: float) -> Array:
        """K (K + ridge)⁻¹ along the last axis. That is exact where all units miss as much."""
        scale = self.scale.astype(np.float32)
        pulls = pulls.astype(np.float32) / scale
        gains = self.values / (self.values + self.missing.mean() + ridge)
        coefficients = self._tensor(pulls.reshape(-1, pulls.shape[-1])) @ self.vectors
        shared = (coefficients * self._tensor(gains)) @ self.vectors.T
        shared_pulls = shared.cpu().numpy().reshape(pulls.shape)
        own_share = (self.missing / (self.missing + ridge)).astype(np.float32)
        return np.asarray((shared_pulls + own_share * (pulls - shared_pulls)) / scale)

    def leading_patterns(self) -> Array:
        """P, for which |Pᵀd|² is the share of the centered kernel that lies along the unit d."""
        means = on_host(self.vectors.mean(0))
        trace = self.values @ (1 - len(self.scale) * means**2) + self.missing.sum()
        patterns = on_host(self.vectors[:, :LEADING_PATTERNS]) - means[:LEADING_PATTERNS]
        return np.asarray(patterns * np.sqrt(self.values[:LEADING_PATTERNS] / max(trace, 1e-30)))

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values.astype(np.float32, copy=False)).to(self.vectors.device)
