"""Ridge regression S = K (K + ρ)⁻¹, and the errors that it makes on blocks that are left out.

With the residual r = y − Sy, a block B's errors are exactly e_B = (I − S_BB)⁻¹ r_B. For a block of
one entry that is the familiar r_i / (1 − h_ii).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import RIDGES_PER_E
from ntkstop.spectral.decomposition import Decomposition

# The grid of ridges reaches this factor past both ends of the spectrum.
OVERHANG = 100
# No error goes below this fraction of the target's variance, so that ratios stay finite.
FLOOR = 1e-10
CHUNK_NUMBERS = 2**19
# A block with more than this fraction of the kernel's rank is cheaper to solve in the eigenbasis.
LARGE_BLOCK = 1 / 3
# For up to so many ridges, a solve for each is cheaper than that.
FEW_RIDGES = 3


def by_fit(values: Tensor, width: int) -> Tensor:
    """The mean of each `width` neighbours along the last axis."""
    return values if width == 1 else values.unflatten(-1, (-1, width)).mean(-1)


def _tables(kernel: Decomposition, width: int, least: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
    """A few blocks of one size at a time: their entries, and their rows of U."""
    vectors = kernel.spectrum.vectors
    for table in kernel.blocks.by_size():
        if (size := table.shape[1]) < least:
            continue
        count = max(1, CHUNK_NUMBERS // (size * size * max(width, vectors.shape[1])))
        for entries in torch.from_numpy(table).to(vectors.device).split(count):
            yield entries, vectors[entries]


def _small_blocks(vectors: Tensor, weights: Tensor, residuals: Tensor, floor: float) -> Tensor:
    """Solve (I − S_BB) e_B = r_B for each block and ridge, with S_BB = U_B diag(weights) U_Bᵀ."""
    size = vectors.shape[1]
    weights = weights.to(vectors.dtype)
    if size == 1:
        return residuals / (1 - vectors.square() @ weights).clamp_min(floor)[..., None]
    if size <= weights.shape[1]:
        smoothers = ((vectors[:, :, None] * vectors[:, None]) @ weights).movedim(3, 1)
    else:
        smoothers = torch.stack([vectors * column @ vectors.mT for column in weights.T], 1)
    free = (1 + floor) * torch.eye(size, dtype=residuals.dtype, device=vectors.device) - smoothers
    return torch.linalg.solve_ex(free, residuals.transpose(1, 2)).result.transpose(1, 2)


def _large_block(kernel: Decomposition, vectors: Tensor, values: Tensor, ridges: Tensor) -> Tensor:
    """The fit on all other entries. One decomposition serves every ridge."""
    eigenvalues = kernel.targets.eigenvalues
    features = vectors * eigenvalues.sqrt()
    second = eigenvalues.diag() - features.T @ features
    cross = eigenvalues.sqrt()[:, None] * kernel.targets.coefficients - features.T @ values
    if len(ridges) <= FEW_RIDGES:
        shifted = second + ridges[:, None, None] * torch.ones_like(eigenvalues).diag()
        fits = torch.linalg.solve_ex(shifted, cross.expand(len(ridges), *cross.shape)).result
        return values[:, None] - (features @ fits).transpose(0, 1)
    moments, basis = torch.linalg.eigh(second)
    fits = (basis.T @ cross)[:, None] / (moments.clamp_min(0)[:, None] + ridges)[..., None]
    return values[:, None] - (features @ (basis @ fits.flatten(1))).unflatten(1, fits.shape[1:])


def left_out(kernel: Decomposition, ridges: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Entries (blocks, size), with their r and e as (blocks, size, ridges, columns)."""
    eigenvalues = kernel.targets.eigenvalues[:, None]
    weights = eigenvalues / (eigenvalues + ridges)
    fits = (weights[..., None] * kernel.targets.coefficients[:, None]).to(kernel.spectrum.vectors)
    floor = torch.finfo(kernel.spectrum.vectors.dtype).eps ** 0.75
    for entries, vectors in _tables(kernel, fits[0].numel()):
        values = kernel.values[entries]
        residuals = values[:, :, None] - (vectors @ fits.flatten(1)).unflatten(2, fits.shape[1:])
        if entries.shape[1] <= max(1, LARGE_BLOCK * len(weights)):
            errors = _small_blocks(vectors, weights, residuals, floor)
        else:
            pairs = zip(vectors, values, strict=True)
            errors = torch.stack([_large_block(kernel, *pair, ridges) for pair in pairs])
        yield entries, residuals, errors


@dataclass(frozen=True)
class RidgePath:
    """The fits along a grid of ridges, from the largest down. Errors are (ridges, fits).

    A fit is of `width` neighbouring columns, which share a ridge. Its errors are their means.

    Attributes:
        dimensions: tr S.
        variance, left_out: The means of r·e and of e².
        covariance: (fits, ridges, ridges), of `left_out` over draws of the blocks.
    """

    ridges: Tensor
    dimensions: Tensor
    variance: Tensor
    left_out: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, kernel: Decomposition, most_dimensions: float, width: int) -> RidgePath:
        targets = kernel.targets
        values = kernel.targets.eigenvalues
        top = values[0] * OVERHANG
        span = float(values[0] / values[-1]) * OVERHANG**2
        steps = torch.arange(math.ceil(RIDGES_PER_E * math.log(span)), device=values.device)
        ridges = top * (-steps.to(values.dtype) / RIDGES_PER_E).exp()
        kept = ridges[:, None] / (values + ridges[:, None])
        count = max(1, int(((1 - kept).sum(1) <= most_dimensions).sum()))
        ridges = ridges[:count]
        kept = kept[:count]
        floor = FLOOR * targets.residual_sums(torch.ones_like(values))
        training = by_fit(torch.maximum(targets.residual_sums(kept), floor), width) / targets.rows
        sums = torch.full_like(training, torch.finfo(training.dtype).tiny).repeat(3, 1, 1)
        products = training.new_zeros(training.shape[1], count, count)
        blocks = 0
        for entries, r, e in left_out(kernel, ridges):
            rr, re, ee = (by_fit(part, width) for part in (r * r, r * e, e * e))
            sums += torch.stack([part.sum((0, 1)) for part in (rr, re, ee)])
            by_block = ee.sum(1).permute(2, 1, 0).contiguous()
            products = products + by_block @ by_block.mT
            blocks = blocks + len(entries)
        # The training error is that of all entries, so a sample only has to tell the inflation.
        unit = training / sums[0]
        totals = sums[2].T
        covariance = products - totals[:, :, None] * totals[:, None] / blocks
        covariance = covariance / len(kernel.values) ** 2
        _, variance, errors = sums * unit
        dimensions = (1 - kept).sum(1)
        variance = torch.maximum(variance, training)
        return cls(ridges, dimensions, variance, errors, covariance)


def fitted(kernel: Decomposition, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """r and e as (entries, columns), with a `ridge` for each column."""
    ridges, choice = ridge.unique(return_inverse=True)
    residuals = torch.empty_like(kernel.values)
    errors = torch.empty_like(kernel.values)
    columns = torch.arange(len(ridge), device=ridge.device)
    for entries, r, e in left_out(kernel, ridges):
        residuals[entries] = r[:, :, choice, columns]
        errors[entries] = e[:, :, choice, columns]
    return residuals, errors


def dependence(
    kernel: Decomposition, residuals: Tensor, errors: Tensor, weights: Tensor, width: int
) -> Tensor:
    """How many times the energy of independent noise this noise has under W = U diag(weights) Uᵀ.

    It is Σ_B r_Bᵀ W_BB e_B over Σ_i r_i W_ii e_i, for each column of `weights` and of targets:
    1 without blocks, and k where each row comes k times.
    """
    if kernel.blocks.are_single:
        return torch.ones_like(residuals[0, ::width])
    alone = by_fit((kernel.spectrum.diagonal(weights) * residuals * errors).sum(0), width)
    shared = by_fit(within_blocks(kernel, residuals, errors, weights), width)
    return 1 + (shared / alone.clamp_min(torch.finfo(alone.dtype).tiny)).clamp_min(0)


def within_blocks(kernel: Decomposition, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """Σ left_i W_ij right_j over the pairs i ≠ j of one block, with W = U diag(weights) Uᵀ."""
    total = torch.zeros_like(left[0])
    for entries, vectors in _tables(kernel, 1, least=2):
        vectors = vectors.double()
        one = left[entries]
        other = right[entries]
        total += (weights * (vectors.mT @ one) * (vectors.mT @ other)).sum((0, 1))
        total -= (vectors.square() @ weights * one * other).sum((0, 1))
    return total


class BlockWeights:
    """`within_blocks` for many residuals. Where the blocks are small, W_BB is formed once."""

    def __init__(self, kernel: Decomposition, weights: Tensor) -> None:
        self._kernel = kernel
        self._weights = weights
        self._tables = None
        if np.bincount(kernel.blocks.numbers).max() <= len(weights):
            self._tables = [
                (entries, (vectors * weights[:, 0]) @ vectors.double().mT)
                for entries, vectors in _tables(kernel, 1, least=2)
            ]
            for _, table in self._tables:
                table.diagonal(dim1=1, dim2=2).zero_()

    def of(self, residual: Tensor) -> Tensor:
        if self._tables is None:
            return within_blocks(self._kernel, residual, residual, self._weights)
        total = torch.zeros_like(residual[0])
        for entries, table in self._tables:
            total += (residual[entries] * (table @ residual[entries])).sum((0, 1))
        return total
