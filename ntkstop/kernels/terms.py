"""A kernel as a sum of products of Gram matrices, assembled tile by tile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Small enough that a tile's factors stay in a CPU's cache; other devices want large launches.
CPU_TILE = 336
ACCELERATOR_TILE = 4096


@dataclass(frozen=True)
class Term:
    """(FFᵀ) ⊙ (SSᵀ) for features F and inputs S.

    Without inputs it is FFᵀ. Integer inputs of one axis stand for their one-hot codes.
    """

    features: Tensor
    inputs: Tensor | None = None

    def rows(self, index: slice) -> Term:
        return Term(self.features[index], None if self.inputs is None else self.inputs[index])


def _add_tile(tile: Tensor, left: Term, right: Term) -> None:
    if left.inputs is None or right.inputs is None:
        tile.addmm_(left.features, right.features.T)
    elif left.inputs.ndim == 1:
        tile.addcmul_(left.features @ right.features.T, left.inputs[:, None] == right.inputs)
    else:
        tile.addcmul_(left.features @ right.features.T, left.inputs @ right.inputs.T)


def add_terms(kernel: Tensor, left: Sequence[Term], right: Sequence[Term] | None = None) -> None:
    """Add the terms to `kernel`. Without `right` it is symmetric, and half of it is computed."""
    size = CPU_TILE if kernel.device.type == "cpu" else ACCELERATOR_TILE
    row_tiles = [slice(start, start + size) for start in range(0, kernel.shape[0], size)]
    column_tiles = [slice(start, start + size) for start in range(0, kernel.shape[1], size)]
    by_column = [[term.rows(tile) for term in right or left] for tile in column_tiles]
    for i, rows in enumerate(row_tiles):
        by_row = [term.rows(rows) for term in left]
        for j, columns in enumerate(column_tiles):
            if right is None and j > i:
                break
            tile = torch.zeros_like(kernel[rows, columns])
            for pair in zip(by_row, by_column[j], strict=True):
                _add_tile(tile, *pair)
            if right is None and j == i:
                tile = (tile + tile.T) / 2
            elif right is None:
                kernel[columns, rows] += tile.T
            kernel[rows, columns] += tile
