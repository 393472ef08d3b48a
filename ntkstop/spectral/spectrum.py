"""This module decomposes K = Gram / n as U diag(λ) Uᵀ, and writes vectors in that basis.

Every smoother that the rules use is a function of K, and so is diagonal there. After one
decomposition, a test at any scale and a ridge fit at any penalty cost only a product with U.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ntkstop.runtime.errors import InputError, NumericalError
from ntkstop.runtime.memory import require_memory
from ntkstop.runtime.precision import to_float64

# The matrix, its float64 copy, the eigenvectors and the solver's workspace.
EIGH_COPIES = 5
# U is squared for so many rows at a time.
DIAGONAL_ROWS = 1024
# ΦᵀΦ is summed for so many features at a time.
STRIP = 128


class ZeroKernelError(NumericalError):
    pass


def require_eigh_memory(size: int, device: torch.device, remedy: str) -> None:
    what = f"Decomposing a {size:,} × {size:,} matrix"
    require_memory(EIGH_COPIES * 8 * size**2, device, what, remedy)


def eigenpairs(matrix: Tensor, made_in: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
    """Float64 eigenpairs, largest first, without those that are only rounding error.

    `made_in` is the type that the entries were computed in, if not the matrix's own.
    """
    if not bool(matrix.isfinite().all()):
        raise NumericalError(
            "The kernel holds NaN or infinite values. Standardize the inputs, and check that the "
            "model's weights and gradients are finite."
        )
    rounding = max(torch.finfo(made_in or matrix.dtype).eps, len(matrix) * 2.0**-52)
    # Always float64: float32 solvers fail on low-rank matrices and blur the small eigenvalues.
    matrix = to_float64(matrix)
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except (torch.linalg.LinAlgError, NotImplementedError):
        # A shift keeps the eigenvectors and ends the trouble with repeated zeros.
        shift = matrix.diagonal().mean().cpu()
        identity = torch.eye(len(matrix), dtype=matrix.dtype, device="cpu")
        values, vectors = torch.linalg.eigh(matrix.cpu() + shift * identity)
        values = (values - shift).to(matrix.device)
        vectors = vectors.to(matrix.device)
    lowest, top = values[[0, -1]].tolist()
    if lowest < -0.01 * abs(top):
        raise InputError(
            f"The matrix is not a kernel: it has the negative eigenvalue {lowest:.3g}. "
            "Pass similarities that are positive semi-definite, not distances."
        )
    if top <= 0:
        raise ZeroKernelError(
            "The kernel is zero: no trainable parameter changes the output on these rows. "
            "Check the inputs, the initialization and any detach() or no_grad() in the model."
        )
    dropped = int((values <= rounding * top).sum())
    return values[dropped:].flip(0), vectors[:, dropped:].flip(1)


@dataclass(frozen=True)
class Projection:
    """The columns of a (rows, outputs) matrix Y in the eigenbasis U of a kernel."""

    eigenvalues: Tensor
    coefficients: Tensor  # UᵀY
    outside: Tensor  # each column's squared norm beyond the kernel's range
    rows: int

    def columns(self, index: slice) -> Projection:
        return replace(self, coefficients=self.coefficients[:, index], outside=self.outside[index])

    def residual_sums(self, kept: Tensor) -> Tensor:
        """Squared norms, (..., outputs), once direction j is scaled by `kept[..., j]`."""
        return kept.square() @ self.coefficients.square() + self.outside


@dataclass(frozen=True)
class Spectrum:
    """K = U diag(λ) Uᵀ on the range of K."""

    eigenvalues: Tensor
    vectors: Tensor

    @classmethod
    def from_gram(cls, gram: Tensor) -> Spectrum:
        eigenvalues, vectors = eigenpairs(gram)
        return cls(eigenvalues / len(gram), vectors)

    def coefficients(self, values: Tensor) -> Tensor:
        """Uᵀ values, in float64 even where U is not."""
        return (values.T.to(self.vectors.dtype) @ self.vectors).T.double()

    def diagonal(self, weights: Tensor) -> Tensor:
        """Of U diag(weights) Uᵀ, for each column of `weights`."""
        parts = self.vectors.split(DIAGONAL_ROWS)
        weights = weights.to(self.vectors.dtype)
        return torch.cat([part.square() @ weights for part in parts]).double()

    def project(self, values: Tensor) -> Projection:
        """What lies outside is formed, as a difference of squared norms would lose little noise."""
        values = to_float64(values, self.vectors.device)
        coefficients = self.coefficients(values)
        inside = (coefficients.T.to(self.vectors.dtype) @ self.vectors.T).T
        outside = (values - inside).square().sum(0)
        return Projection(self.eigenvalues, coefficients, outside, len(values))


class Moments:
    """The Gram matrix ΦΦᵀ has the nonzero eigenvalues of ΦᵀΦ, which needs no n × n matrix.

    So ΦᵀΦ and ΦᵀY are summed over chunks of rows.
    """

    def __init__(self, features: int, outputs: int, device: torch.device) -> None:
        zero = to_float64(torch.zeros((), device=device))
        self.second = zero.new_zeros(features, features)
        self.cross = zero.new_zeros(features, outputs)
        self.total = zero.new_zeros(outputs)
        self.rows = 0

    def add(self, features: Tensor, targets: Tensor) -> None:
        """The large product is taken in the type of `features`."""
        targets = to_float64(targets, self.second.device)
        # It is symmetric, so only the strips up to the diagonal are multiplied.
        for start in range(0, features.shape[1], STRIP):
            end = start + STRIP
            self.second[start:end, :end] += features[:, start:end].T @ features[:, :end]
        self.cross += (targets.T.to(features.dtype) @ features).T
        self.total += targets.square().sum(0)
        self.rows += len(features)

    def decompose(self, made_in: torch.dtype | None = None) -> tuple[Projection, Tensor]:
        """Y in the eigenbasis U, and the matrix B with U = ΦB."""
        values, vectors = eigenpairs(self.second.tril() + self.second.tril(-1).T, made_in)
        basis = vectors / values.sqrt()
        coefficients = basis.T @ self.cross
        outside = (self.total - coefficients.square().sum(0)).clamp_min(0)
        return Projection(values / self.rows, coefficients, outside, self.rows), basis
