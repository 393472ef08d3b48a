"""Cross-validation uses a kernel to spread each unit's gradient over similar units.

The smoother is S = K (K + ρ)⁻¹, that of ridge regression. A step along S g learns every pattern
with an eigenvalue well above ρ at once, where plain gradient descent would take about 1 / ρ steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ntkstop.constants import FIRST_RANK
from ntkstop.runtime.rows import Array
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.spectrum import eigenpairs

# The rank is cut to keep its product with the number of outputs within this, which bounds the time.
MOST_PRODUCTS = 2**24
# A network may fit what its kernel cannot. With this on its diagonal, the kernel memorizes it too.
LEAST_MISSING = 0.5**22


@dataclass(frozen=True)
class Smoother:
    """K = U diag(values) Uᵀ + diag(missing), of the units times their `scale`. Its top value is 1.

    A kernel of low rank lacks what each unit has to itself, by which a network memorizes it.
    The tensors are in float32. `blocks` has the number of each unit's block.
    """

    vectors: Tensor
    values: Tensor
    missing: Tensor
    scale: Tensor
    blocks: Array

    @classmethod
    def of(cls, kernel: Decomposition, scale: Tensor) -> Smoother:
        values = kernel.spectrum.eigenvalues
        missing = torch.zeros_like(scale) if kernel.missing is None else kernel.missing
        parts = kernel.spectrum.vectors, values / values[0], missing / values[0], scale
        vectors, values, missing, scale = (part.float() for part in parts)
        return cls(vectors, values, missing, scale, kernel.blocks.numbers)

    def rescaled(self, scale: Tensor) -> Smoother:
        """The kernel of the first `len(scale)` units, times this scale in place of their own."""
        count = len(scale)
        scale = scale.float()
        factors = scale / self.scale[:count]
        if count == len(self.scale) and torch.allclose(factors, factors[0]):
            return replace(self, scale=scale)
        features = (self.vectors[:count] * self.values.sqrt() * factors[:, None]).double()
        values, basis = eigenpairs(features.T @ features, torch.float32)
        vectors = (features @ (basis / values.sqrt())).float()
        missing = self.missing[:count] * factors.square() / values[0]
        return Smoother(vectors, (values / values[0]).float(), missing, scale, self.blocks[:count])

    def for_columns(self, columns: int) -> Smoother:
        rank = max(FIRST_RANK, MOST_PRODUCTS // (columns * len(self.scale)))
        dropped = self.vectors[:, rank:].square() @ self.values[rank:]
        return replace(
            self,
            vectors=self.vectors[:, :rank].contiguous(),
            values=self.values[:rank],
            missing=self.missing + dropped + LEAST_MISSING,
        )

    def smoothed(self, gradients: Tensor, ridge: float) -> Tensor:
        """K (K + ridge)⁻¹ along the last axis. That is exact where all units miss as much."""
        gradients = gradients / self.scale
        gains = self.values / (self.values + self.missing.mean() + ridge)
        shared = (gradients @ self.vectors).mul_(gains) @ self.vectors.T
        return shared.lerp_(gradients, self.missing / (self.missing + ridge)).div_(self.scale)
