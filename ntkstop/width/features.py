"""A few columns Φ for each row, with which a network's kernel is Φ M Mᵀ Φᵀ, or nearly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import accumulate
from typing import cast

from torch import Tensor

from ntkstop.kernels.ntk import ExactGradients, in_blocks
from ntkstop.kernels.products import add_kernel
from ntkstop.kernels.terms import Gradients
from ntkstop.rows import Rows, count_rows
from ntkstop.spectral.nystrom import whitening


class Features(ABC):
    def __init__(self, gradients: ExactGradients, count: int) -> None:
        self.gradients, self.count = gradients, count

    def of(self, x: Rows) -> Tensor:
        block, top = self.gradients.zeros(count_rows(x), self.count), 0
        for piece in self.gradients.of(x):
            self._fill(block[top : top + piece.count], piece)
            top += piece.count
        return block

    @abstractmethod
    def _fill(self, zeros: Tensor, piece: Gradients) -> None: ...

    @abstractmethod
    def mixing(self) -> Tensor | None:
        """M, or None for the identity."""


class _Formed(Features):
    """The gradients themselves, which are exact."""

    def _fill(self, zeros: Tensor, piece: Gradients) -> None:
        starts = [0, *accumulate(self.gradients.sizes)]
        for number, term in piece.terms.items():
            zeros.narrow(1, starts[cast(int, number)], term.entries).copy_(term.formed())

    def mixing(self) -> None:
        return None


class _Nystrom(Features):
    """The kernel with the landmarks."""

    def __init__(self, gradients: ExactGradients, landmarks: Rows) -> None:
        super().__init__(gradients, count_rows(landmarks))
        self._landmarks, self._blocks = landmarks, list(in_blocks(gradients.of(landmarks)))

    def _fill(self, zeros: Tensor, piece: Gradients) -> None:
        parts = zeros.split([block.count for block in self._blocks], 1)
        for part, block in zip(parts, self._blocks, strict=True):
            add_kernel(part, piece, block)

    def mixing(self) -> Tensor:
        return whitening(self.gradients.gram(self._landmarks))


def features_of(gradients: ExactGradients, landmarks: Rows) -> Features:
    """Whichever has fewer columns: one for each parameter, or one for each landmark."""
    parameters = sum(gradients.sizes)
    if parameters <= count_rows(landmarks):
        return _Formed(gradients, parameters)
    return _Nystrom(gradients, landmarks)
