"""Nyström's approximation K ≈ C W⁺ Cᵀ, from the kernel C with landmarks and W among them."""

from __future__ import annotations

import torch
from torch import Tensor

from ntkstop.precision import to_float64
from ntkstop.spectral.spectrum import Moments, Spectrum, eigenpairs

CHUNK_ROWS = 4096
# Eigenvectors with more entries than this take the place of C, in its type.
FLOAT64_ENTRIES = 2**24


def whitening(among_landmarks: Tensor) -> Tensor:
    """M with M Mᵀ = W⁺. A Cholesky factor is ten times cheaper than eigenvectors."""
    matrix = to_float64(among_landmarks)
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    rounding = 2 * max(torch.finfo(among_landmarks.dtype).eps, 2.0**-40) * matrix.trace()
    factor, failed = torch.linalg.cholesky_ex(matrix + rounding * identity)
    if not bool(failed):
        return torch.linalg.solve_triangular(factor.T, identity, upper=True)
    values, vectors = eigenpairs(among_landmarks)
    return vectors / values.sqrt()


def nystrom_spectrum(cross: Tensor, among_landmarks: Tensor) -> Spectrum:
    """In O(n r²), for `cross` of shape (n, r), which may be overwritten."""
    moments = Moments(cross.shape[1], 0, cross.device)
    for block in cross.split(CHUNK_ROWS):
        moments.add(block, block[:, :0])
    projection, basis = moments.decompose(whitening(among_landmarks), cross.dtype)
    if cross.numel() <= FLOAT64_ENTRIES:
        return Spectrum(projection.eigenvalues, to_float64(cross) @ basis)
    vectors = cross.to(basis.device)[:, : basis.shape[1]]
    for block, place in zip(cross.split(CHUNK_ROWS), vectors.split(CHUNK_ROWS), strict=True):
        place.copy_(to_float64(block) @ basis)
    return Spectrum(projection.eigenvalues, vectors)
