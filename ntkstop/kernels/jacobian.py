"""The general path: per-row gradients of any parameter, at a backward pass for each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.runtime.internals import substituted
from ntkstop.runtime.rows import Rows, chunk_rows, map_rows


def dense_gradients(output: Any, inputs: Sequence[Tensor], weights: Any) -> list[Tensor]:
    """The gradients of sum(weights * output), zero for inputs that it does not depend on."""
    if not inputs:
        return []
    if isinstance(output, Tensor):
        # A given cotangent makes torch import SymPy, which takes longer than most kernels.
        output = (output * weights).sum()
        weights = None
    found = torch.autograd.grad(output, inputs, weights, retain_graph=True, allow_unused=True)
    return [
        torch.zeros_like(tensor) if g is None else g.to_dense() if g.is_sparse else g
        for tensor, g in zip(inputs, found, strict=True)
    ]


def looped_over_outputs(output: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """For a batch that cannot be taken apart: each pass goes through all of it."""
    stacked = [p.new_empty(len(output), *p.shape) for p in parameters]
    for row, unit in enumerate(torch.eye(len(output), dtype=output.dtype, device=output.device)):
        for block, gradient in zip(stacked, dense_gradients(output, parameters, unit), strict=True):
            block[row] = gradient
    return stacked


def row_by_row(
    model: nn.Module, predict: Callable[[Rows], Tensor], x: Rows, parameters: Sequence[Tensor]
) -> list[Tensor]:
    """For rows that can be given to the model alone. `predict` gives one value for each."""

    def output(values: list[Tensor], row: Rows) -> Tensor:
        with substituted(model, dict(zip(parameters, values, strict=True))):
            return predict(map_rows(lambda part: part[None], row))[0]

    try:
        with torch.no_grad():
            values = [parameter.detach() for parameter in parameters]
            return list(torch.func.vmap(torch.func.grad(output), in_dims=(None, 0))(values, x))
    except Exception:  # vmap rejects recurrence, checkpoints and branches, each in its own way
        rows = [looped_over_outputs(predict(row), parameters) for row in chunk_rows(x, 1)]
        return [torch.cat(blocks) for blocks in zip(*rows, strict=True)]
