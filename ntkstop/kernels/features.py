"""Features C, a few columns for each row, give a network's kernel as C (RᵀR)⁻¹ Cᵀ, or nearly.

With them the kernel is decomposed in time linear in the rows. Under Nyström's approximation
(Williams and Seeger, 2001), C is the kernel with some landmark rows, and R is the Cholesky factor
of the kernel among those.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate
from typing import cast

from torch import Tensor, nn

from ntkstop.kernels.ntk import in_blocks, zero_kernel
from ntkstop.kernels.predictor import trainable
from ntkstop.kernels.products import add_kernel
from ntkstop.kernels.terms import Gradients, joined
from ntkstop.runtime.precision import as_real
from ntkstop.spectral.decomposition import landmark_factor

JOINED_ROWS = 2048


class LandmarkFeatures:
    """Nyström's approximation: C is the kernel with a few rows, the landmarks."""

    def __init__(self, model: nn.Module, landmarks: Iterable[Gradients]) -> None:
        self._model = model
        self._landmarks = joined(list(landmarks))
        among = zero_kernel(model, self._landmarks.count, self._landmarks.count)
        add_kernel(among, self._landmarks)
        self.factor: Tensor | None = landmark_factor(among)
        self._among = among

    def of(self, count: int, gradients: Iterable[Gradients], known: int = 0) -> Tensor:
        """The first `known` rows are the first landmarks, whose kernel is there already."""
        features = zero_kernel(self._model, count, self._landmarks.count)
        features[:known] = self._among[:known]
        top = 0
        for piece in in_blocks(gradients, JOINED_ROWS):
            skipped = max(0, known - top)
            if skipped < piece.count:
                rest = piece.rows(slice(skipped, None))
                add_kernel(features[top + skipped : top + piece.count], rest, self._landmarks)
            top += piece.count
        return features


class GradientFeatures:
    """C is the gradients themselves. That is exact, and suits a model with few parameters."""

    factor = None

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        sizes = [as_real(parameter).numel() for parameter in trainable(model)]
        *self._starts, self.count = accumulate(sizes, initial=0)

    def of(self, count: int, gradients: Iterable[Gradients]) -> Tensor:
        features = zero_kernel(self._model, count, self.count)
        top = 0
        for piece in gradients:
            for number, term in piece.terms.items():
                columns = features.narrow(1, self._starts[cast(int, number)], term.width)
                columns[top : top + piece.count] = term.formed()
            top += piece.count
        return features
