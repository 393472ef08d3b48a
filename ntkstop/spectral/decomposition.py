"""The eigendecomposition of a kernel, for the monitor, the width search and the regressors.

A small kernel is decomposed as it is. A large one is given as features Φ with K = ΦΦᵀ. It has the
nonzero eigenvalues of ΦᵀΦ = V Λ Vᵀ, with the vectors Φ V Λ^(−1/2), so no n × n matrix is formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ntkstop.reporting.phases import phase
from ntkstop.runtime.precision import to_float64
from ntkstop.runtime.rows import take_rows
from ntkstop.spectral.blocks import Blocks, keys_of
from ntkstop.spectral.spectrum import Moments, Projection, Spectrum, eigenpairs

# Features are read for so many entries at a time.
CHUNK_ROWS = 4096
# Of streamed features, eigenvectors are kept for a chunk of entries, and at least so many blocks.
LEAST_BLOCKS = 64
# The most numbers that are held of features, and of eigenvectors in float64.
MAX_HELD = 2**27
MAX_FLOAT64 = 2**24

FindBlocks = Callable[[Tensor], Blocks]


def whitening(among_landmarks: Tensor) -> Tensor:
    """M with M Mᵀ = W⁺, for Nyström's K ≈ C W⁺ Cᵀ. Cholesky is ten times cheaper than `eigh`."""
    matrix = to_float64(among_landmarks)
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    rounding = 2 * max(torch.finfo(among_landmarks.dtype).eps, 2.0**-40) * matrix.trace()
    factor, failed = torch.linalg.cholesky_ex(matrix + rounding * identity)
    if not bool(failed):
        return torch.linalg.solve_triangular(factor.T, identity, upper=True)
    values, vectors = eigenpairs(among_landmarks)
    return vectors / values.sqrt()


@dataclass(frozen=True)
class Decomposition:
    """A kernel K / n = U diag(λ) Uᵀ, together with the targets that are to be fitted.

    Attributes:
        targets: Those of all n entries, in the basis U.
        spectrum, values, blocks: U, the targets and the blocks, for all entries or a sample.
        basis: B with U = ΦB, where the kernel came from features Φ.
        missing: What an approximation lacks of the diagonal of K / n, if that is known.
    """

    targets: Projection
    spectrum: Spectrum
    values: Tensor
    blocks: Blocks
    basis: Tensor | None = None
    missing: Tensor | None = None

    @classmethod
    @phase("spectra")
    def of_gram(cls, gram: Tensor, values: Tensor, find_blocks: FindBlocks) -> Decomposition:
        spectrum = Spectrum.from_gram(gram)
        values = to_float64(values, spectrum.vectors.device)
        return cls(spectrum.project(values), spectrum, values, find_blocks(keys_of(gram)))

    @classmethod
    @phase("spectra")
    def of_features(
        cls,
        features: Tensor | Callable[[Tensor], Tensor],
        mixing: Tensor | None,
        values: Tensor,
        find_blocks: FindBlocks,
    ) -> Decomposition:
        """K = Φ M Mᵀ Φᵀ, in time linear in the entries.

        `features` is Φ, which may be overwritten, or a function that gives some of its rows.
        """
        index = torch.arange(len(values), device="cpu")
        if callable(features) and len(index) <= CHUNK_ROWS:
            features = features(index)
        read = features if callable(features) else lambda rows: take_rows(features, rows)
        moments = None
        keys = []
        for rows in index.split(CHUNK_ROWS):
            chunk = read(rows)
            moments = moments or Moments(chunk.shape[1], values.shape[1], chunk.device)
            moments.add(chunk, take_rows(values, rows))
            keys.append(keys_of(chunk))
        assert moments is not None
        targets, basis = moments.decompose(mixing, chunk.dtype)
        blocks = find_blocks(torch.cat(keys))
        if callable(features):
            kept = blocks.sample(CHUNK_ROWS, LEAST_BLOCKS, MAX_HELD // len(basis))
            index = torch.from_numpy(kept)
            blocks = replace(blocks, numbers=blocks.numbers[kept])
            features = torch.cat([read(rows) for rows in index.split(CHUNK_ROWS)])
        spectrum = Spectrum(targets.eigenvalues, _times(features, basis))
        values = to_float64(take_rows(values, index), basis.device)
        return cls(targets, spectrum, values, blocks, basis)

    def with_diagonal(self, diagonal: Tensor) -> Decomposition:
        """Of the kernel K that this one approximates."""
        held = self.spectrum.diagonal(self.spectrum.eigenvalues)
        missing = to_float64(diagonal, held.device) / len(held) - held
        return replace(self, missing=missing.clamp_min(0))

    def columns(self, index: slice) -> Decomposition:
        return replace(self, targets=self.targets.columns(index), values=self.values[:, index])


def _times(features: Tensor, basis: Tensor) -> Tensor:
    """A large product takes the place of `features`, in their type."""
    if features.numel() <= MAX_FLOAT64:
        return to_float64(features) @ basis
    product = features.to(basis.device)[:, : basis.shape[1]]
    for chunk, place in zip(features.split(CHUNK_ROWS), product.split(CHUNK_ROWS), strict=True):
        place.copy_(to_float64(chunk) @ basis)
    return product
