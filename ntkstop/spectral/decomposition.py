"""The eigendecomposition of a kernel, for the monitor, the width search and the regressors.

A small kernel is decomposed as it is. A large one is given as features Φ with K = ΦΦᵀ. It has the
nonzero eigenvalues of ΦᵀΦ = V Λ Vᵀ, with the vectors Φ V Λ^(−1/2), so no n × n matrix is formed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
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
# The most numbers that are held of features.
MAX_HELD = 2**27

FindBlocks = Callable[[Tensor], Blocks]


def landmark_factor(among_landmarks: Tensor) -> Tensor:
    """The Cholesky factor R of W = RᵀR, in W's type. W is first shifted past its rounding."""
    matrix = to_float64(among_landmarks)
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    shift = 2 * max(torch.finfo(among_landmarks.dtype).eps, 2.0**-40) * matrix.trace() * identity
    factor, failed = torch.linalg.cholesky_ex(matrix + shift)
    if bool(failed):
        values, vectors = eigenpairs(among_landmarks)
        factor = torch.linalg.cholesky_ex((vectors * values) @ vectors.T + shift).L
    return factor.T.to(among_landmarks.dtype)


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
        factor: Tensor | None,
        values: Tensor,
        find_blocks: FindBlocks,
    ) -> Decomposition:
        """K = ΦΦᵀ with Φ = C R⁻¹, in time linear in the entries.

        `features` is C, which may be overwritten, or a function that gives some of its rows. R is
        the `factor` of Nyström's landmarks. Without one, Φ = C.
        """
        index = torch.arange(len(values), device="cpu")
        if callable(features) and len(index) <= CHUNK_ROWS:
            features = features(index)
        keys = []

        def whitened(unwhitened: Tensor) -> Tensor:
            keys.append(keys_of(unwhitened))
            return _whitened(unwhitened, factor)

        parts = index.split(CHUNK_ROWS)
        if callable(features):
            chunks: Iterable[Tensor] = map(whitened, map(features, parts))
        else:
            features = whitened(features)
            chunks = features.split(CHUNK_ROWS)
        moments = None
        for rows, chunk in zip(parts, chunks, strict=True):
            moments = moments or Moments(chunk.shape[1], values.shape[1], chunk.device)
            moments.add(chunk, take_rows(values, rows))
        assert moments is not None
        targets, basis = moments.decompose(keys[0].dtype)
        blocks = find_blocks(torch.cat(keys))
        if callable(features):
            kept = blocks.sample(CHUNK_ROWS, LEAST_BLOCKS, MAX_HELD // len(basis))
            index = torch.from_numpy(kept)
            blocks = replace(blocks, numbers=blocks.numbers[kept])
            features = _whitened(torch.cat(list(map(features, index.split(CHUNK_ROWS)))), factor)
        spectrum = Spectrum(targets.eigenvalues, _times(features, basis))
        if len(index) == len(values):
            targets = spectrum.project(values)
        values = to_float64(take_rows(values, index), basis.device)
        return cls(targets, spectrum, values, blocks, basis)

    def with_diagonal(self, diagonal: Tensor) -> Decomposition:
        """Of the kernel K that this one approximates."""
        held = self.spectrum.diagonal(self.spectrum.eigenvalues)
        missing = to_float64(diagonal, held.device) / len(held) - held
        return replace(self, missing=missing.clamp_min(0))

    def columns(self, index: slice) -> Decomposition:
        return replace(self, targets=self.targets.columns(index), values=self.values[:, index])


def _whitened(features: Tensor, factor: Tensor | None) -> Tensor:
    """C R⁻¹ in place of C, or else C in float64.

    Column j of C R⁻¹ holds only what the first j landmarks leave, so the columns shrink as the
    eigenvalues do. Rounding in ΦᵀΦ then spares the small ones (Demmel and Veselić, 1992), and
    float32 serves, at half the time.
    """
    if factor is None:
        return to_float64(features)
    features = features.to(factor.device)
    for chunk in features.split(CHUNK_ROWS):
        chunk.copy_(torch.linalg.solve_triangular(factor, chunk, upper=True, left=False))
    return features


def _times(features: Tensor, basis: Tensor) -> Tensor:
    """The product takes the place of `features`, in their type."""
    basis = basis.to(features.dtype)
    if len(features) <= CHUNK_ROWS:
        return features @ basis
    product = features[:, : basis.shape[1]]
    for chunk, place in zip(features.split(CHUNK_ROWS), product.split(CHUNK_ROWS), strict=True):
        place.copy_(chunk @ basis)
    return product
