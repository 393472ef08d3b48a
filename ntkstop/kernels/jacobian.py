"""The general path: per-row gradients of any parameter, a bounded block at a time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ntkstop.kernels.probe import Probe, gradients, random_like
from ntkstop.precision import at_least_float32
from ntkstop.rows import Rows, chunk_rows, count_rows, map_rows, take_rows

BLOCK_BYTES = 512 * 2**20
CHUNK_BYTES = 32 * 2**20
MAX_CHUNK_ROWS = 128
TRIAL_ROWS = 8
# Loose, since a ReLU at its kink can switch between a batch and a single row.
TRIAL_TOLERANCE = 0.1

RowGradients = Callable[[Probe, Rows, Sequence[Tensor], int], list[Tensor]]


@contextmanager
def _substituted(model: nn.Module, values: dict[Tensor, Tensor]) -> Iterator[None]:
    # `functional_call` would leave plain tensors in a submodule that has two names.
    slots = [
        (module._parameters, name, parameter)
        for module in model.modules()
        for name, parameter in module._parameters.items()
        if parameter in values
    ]
    try:
        for owner, name, parameter in slots:
            owner[name] = values[parameter]  # type: ignore[assignment,index]
        yield
    finally:
        for owner, name, parameter in slots:
            owner[name] = parameter


def _vectorized(probe: Probe, x: Rows, parameters: Sequence[Tensor], index: int) -> list[Tensor]:
    def output(values: list[Tensor], row: Rows) -> Tensor:
        with _substituted(probe.model, dict(zip(parameters, values, strict=True))):
            return probe(map_rows(lambda part: part[None], row))[0, index]

    values = [parameter.detach() for parameter in parameters]
    with warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", message="There is a performance drop")
        return list(torch.func.vmap(torch.func.grad(output), in_dims=(None, 0))(values, x))


def _looped(probe: Probe, x: Rows, parameters: Sequence[Tensor], index: int) -> list[Tensor]:
    stacked = [p.new_empty(count_rows(x), *p.shape) for p in parameters]
    for position, row in enumerate(chunk_rows(x, 1)):
        output = probe(row)[0, index]
        found = gradients(output, list(parameters), torch.ones_like(output))
        for block, gradient in zip(stacked, found, strict=True):
            block[position] = gradient
    return stacked


def _matches_batch(
    method: RowGradients, probe: Probe, x: Rows, parameters: Sequence[Tensor], index: int
) -> bool:
    """Whether the rows' gradients add up to the gradient of the batch, for every parameter."""
    output = probe(x)[:, index]
    weights = random_like(output)
    expected = gradients(output, list(parameters), weights)
    found = [torch.tensordot(weights.to(g), g, 1) for g in method(probe, x, parameters, index)]
    errors = torch.stack([(a - b).float().norm() for a, b in zip(found, expected, strict=True)])
    sizes = torch.stack([gradient.float().norm() for gradient in expected])
    # A gradient that is zero but for rounding has no relative error to speak of.
    rounding = torch.finfo(output.dtype).eps ** 0.5 * sizes.max()
    return not bool((errors > TRIAL_TOLERANCE * sizes + rounding).any())


class Jacobian:
    """The Jacobian of one output with respect to `parameters`, never held whole."""

    def __init__(self, probe: Probe, x: Rows, parameters: Sequence[Tensor], index: int) -> None:
        self.probe, self.x, self.parameters, self.index = probe, x, parameters, index
        self.rows = count_rows(x)
        self.columns = sum(parameter.numel() for parameter in parameters)
        self.method = self._working_method()

    def _working_method(self) -> RowGradients:
        trial = (self.probe, take_rows(self.x, slice(TRIAL_ROWS)), self.parameters, self.index)
        try:
            if _matches_batch(_vectorized, *trial):
                return _vectorized
        except Exception:  # vmap rejects recurrence, checkpoints and branches, each in its own way
            pass
        cause = None
        try:
            if _matches_batch(_looped, *trial):
                return _looped
        except ValueError as error:  # batch normalization refuses a single row
            cause = error
        raise ValueError(
            "The model's output for a row depends on the other rows, or is random, even in eval "
            "mode, so it has no tangent kernel. Look for BatchNorm with track_running_stats=False, "
            "a mean over the batch, or dropout that ignores self.training."
        ) from cause

    def _chunks(self, parameters: Sequence[Tensor]) -> Iterator[tuple[slice, list[Tensor]]]:
        row_bytes = sum(p.numel() * p.element_size() for p in parameters)
        size = max(1, min(MAX_CHUNK_ROWS, CHUNK_BYTES // max(row_bytes, 1)))
        for start in range(0, self.rows, size):
            rows = slice(start, start + size)
            found = self.method(self.probe, take_rows(self.x, rows), parameters, self.index)
            yield rows, [at_least_float32(g).reshape(len(g), -1) for g in found]

    def _zeros(self, columns: int) -> Tensor:
        return at_least_float32(self.parameters[0].new_zeros(())).new_zeros(self.rows, columns)

    def blocks(self) -> Iterator[Tensor]:
        """All rows of successive column ranges. Each block overwrites the one before."""
        width = min(self.columns, max(1, BLOCK_BYTES // self._zeros(1).nbytes))
        block = self._zeros(width)
        for first in range(0, self.columns, width):
            last = min(first + width, self.columns)
            pieces, offset = {}, 0
            for parameter in self.parameters:
                start, stop = max(first, offset), min(last, offset + parameter.numel())
                if start < stop:
                    pieces[parameter] = (start - offset, start - first, stop - start)
                offset += parameter.numel()
            for rows, found in self._chunks(list(pieces)):
                for gradient, (source, target, length) in zip(found, pieces.values(), strict=True):
                    block[rows, target : target + length] = gradient[:, source : source + length]
            yield block[:, : last - first]

    def sketch(self, width: int) -> Tensor:
        """Columns folded into `width` with random signs: the same kernel in expectation."""
        sketch = self._zeros(width)
        signs = [random_like(p.detach(), i).sign().flatten() for i, p in enumerate(self.parameters)]
        for rows, found in self._chunks(self.parameters):
            signed = torch.cat([g * sign for g, sign in zip(found, signs, strict=True)], 1)
            signed = F.pad(signed, (0, -self.columns % width))
            sketch[rows] = signed.reshape(len(signed), -1, width).sum(1)
        return sketch
