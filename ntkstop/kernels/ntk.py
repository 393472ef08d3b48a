"""The empirical neural tangent kernel of any model (Jacot, Gabriel and Hongler, 2018).

K(x, x′) = ∇f(x) · ∇f(x′), with gradients with respect to the trainable weights. It tells how far a
gradient step on one example moves the prediction for another.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.kernels.jacobian import row_by_row
from ntkstop.kernels.predictor import Forward, Predictor, call_model, require_measurable, trainable
from ntkstop.kernels.products import add_kernel
from ntkstop.kernels.terms import Gradients, joined
from ntkstop.kernels.tracer import Tracer
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.memory import is_out_of_memory, require_memory
from ntkstop.runtime.precision import at_least_float32
from ntkstop.runtime.rows import Rows, as_rows, count_rows, take_rows
from ntkstop.runtime.validation import as_device, require_finite

# The most gradients that are held at once, on each side of the kernel.
BLOCK_BYTES = 256 * 2**20
# Those of one batch. Small enough for a CPU's cache to be of use.
CHUNK_BYTES = 32 * 2**20
MAX_CHUNK_ROWS = 2048
TRIAL_ROWS = 8
ROUNDING_STEPS = 100


def empirical_ntk(
    model: nn.Module,
    x: Any,
    x2: Any = None,
    *,
    forward: Forward | None = None,
    device: str | torch.device | None = None,
) -> Tensor:
    """K[i, j] = Σ_k ⟨∇f_k(x_i), ∇f_k(x2_j)⟩ over the trainable parameters and the outputs k.

    The model is read as in eval mode, and is left as it was. The result is not divided by n.
    A complex parameter counts as its real and imaginary parts.

    Args:
        model: Any module whose output for a row does not depend on the other rows.
        x: A tensor or array of rows, a tuple of them (positional arguments), or a dict.
        x2: The rows for the columns of K; `x` by default.
        forward: `forward(model, x)` gives the prediction, where `model(x)` does not.
        device: Work on a copy of the model there, rather than on the model's device.

    Returns:
        The matrix, in float64 for a float64 model and otherwise in float32.

    Raises:
        ValueError: If nothing is trainable, the rows depend on each other, or the model is random.

    Examples:
        >>> empirical_ntk(nn.Linear(1, 1), torch.tensor([[1.0], [2.0]]))
        tensor([[2., 3.],
                [3., 5.]])
    """
    require_measurable(model)
    if device is not None and as_device(device) != trainable(model)[0].device:
        model = copy.deepcopy(model).to(device)
    sides = {"x": as_rows(x)} | ({} if x2 is None else {"x2": as_rows(x2, "x2")})
    for name, rows in sides.items():
        if count_rows(rows, name) == 0:
            raise InputError(f"{name} has no rows. Give at least one.")
        require_finite(rows, name)
    first = sides["x"]
    second = sides.get("x2")
    with Predictor(model, forward or call_model).measuring() as predict:
        kernel = zero_kernel(model, count_rows(first), count_rows(sides.get("x2", first)))
        exact = ExactGradients(model, predict, first)
        for index in range(exact.outputs):
            right = None if second is None else partial(exact.of, second, index)
            add_blocks(kernel, partial(exact.of, first, index), right)
    if warning := exact.tracer.slow_path_warning(model):
        warnings.warn(f"ntkstop: {warning}", stacklevel=2)
    return kernel


def zero_kernel(model: nn.Module, rows: int, columns: int) -> Tensor:
    like = at_least_float32(trainable(model)[0].detach().new_zeros(())).real
    require_memory(rows * columns * like.nbytes, like.device, "This kernel", "Pass fewer rows")
    return like.new_zeros(rows, columns)


def rounding_of(model: nn.Module) -> float:
    kinds = {p.dtype for p in model.parameters() if p.is_floating_point() or p.is_complex()}
    return max(torch.finfo(kind).eps for kind in kinds)


def require_own_rows(predict: Callable[[Rows], Tensor], x: Rows, rounding: float) -> Tensor:
    """The first rows' predictions, if they depend neither on chance nor on the other rows."""
    rows = take_rows(x, slice(TRIAL_ROWS))
    output = predict(rows).detach()
    # Outputs that cancel to nothing, as a symmetric network's do, are all rounding.
    allowed = rounding**0.5 * output.abs().max() + ROUNDING_STEPS * rounding

    def differs(other: Tensor) -> bool:
        return bool((other - output[: len(other)]).abs().max() > allowed)

    if differs(predict(rows)):
        raise InputError(
            "The model stays random in eval mode, so it has no tangent kernel. Look for dropout "
            "that ignores self.training, such as F.dropout(x, p), or for sampling in forward."
        )
    cause = None
    try:
        if not differs(predict(take_rows(rows, slice(max(1, len(output) // 2))))):
            return output
    except ValueError as error:  # batch normalization refuses a single row
        cause = error
    raise InputError(
        "The model's output for a row depends on the other rows, even in eval mode, so it has no "
        "tangent kernel. Look for BatchNorm with track_running_stats=False, or a mean over rows."
    ) from cause


class ExactGradients:
    """The gradients of rows that can be cut into batches of any size."""

    def __init__(self, model: nn.Module, predict: Callable[[Rows], Tensor], x: Rows) -> None:
        self._model = model
        self._predict = predict
        self.tracer = Tracer(trainable(model))
        self.outputs = require_own_rows(predict, x, rounding_of(model)).shape[1]
        # A few rows check the fast path cheaply, and show what a row costs.
        rows = take_rows(x, slice(TRIAL_ROWS))
        row_bytes = self._chunk(rows, 0).nbytes / count_rows(rows)
        fitting = max(
            CHUNK_BYTES // (row_bytes + 1), min(TRIAL_ROWS, BLOCK_BYTES // (row_bytes + 1))
        )
        self._size = int(min(max(1, fitting), MAX_CHUNK_ROWS))

    def _chunk(self, x: Rows, index: int) -> Gradients:
        def predict(rows: Rows) -> Tensor:
            return self._predict(rows)[:, index]

        terms = self.tracer.terms(predict(x), partial(row_by_row, self._model, predict, x))
        return Gradients.compact(count_rows(x), terms)

    def of(self, x: Rows, index: int = 0) -> Iterator[Gradients]:
        """Those of the output `index`, batch by batch."""
        start = 0
        while start < count_rows(x):
            try:
                found = self._chunk(take_rows(x, slice(start, start + self._size)), index)
            except RuntimeError as error:
                if self._size == 1 or not is_out_of_memory(error):
                    raise
                self._size = min(self._size, count_rows(x)) // 2 or 1
                continue
            start += found.count
            yield found

    def gram(self, x: Rows) -> Tensor:
        """The kernel of the first output."""
        gram = zero_kernel(self._model, count_rows(x), count_rows(x))
        add_blocks(gram, partial(self.of, x))
        return gram


def in_blocks(
    pieces: Iterable[Gradients], most_rows: float = torch.inf, most_bytes: int | None = None
) -> Iterator[Gradients]:
    """`pieces` joined into blocks of bounded size."""
    held: list[Gradients] = []
    size = count = 0
    for piece in pieces:
        held.append(piece)
        size += piece.nbytes
        count += piece.count
        if size >= (most_bytes or BLOCK_BYTES) or count >= most_rows:
            block = joined(held)
            held = []
            size = count = 0
            yield block
    if held:
        yield joined(held)


def add_blocks(
    kernel: Tensor,
    left: Callable[[], Iterable[Gradients]],
    right: Callable[[], Iterable[Gradients]] | None = None,
    most_bytes: int | None = None,
) -> None:
    """Add the kernel between two sets of rows, or of one with itself, in bounded memory.

    Gradients that do not fit in one block are computed again for each block of the other side.
    """
    top = 0
    for block in in_blocks(left(), most_bytes=most_bytes):
        rows = slice(top, top + block.count)
        first = 0
        if right is None:
            add_kernel(kernel[rows, rows], block)
        others = iter(in_blocks((right or left)(), most_bytes=most_bytes))
        while first < (kernel.shape[1] if right else top):
            other = next(others)
            other = other if right else other.rows(slice(top - first))
            columns = slice(first, first + other.count)
            add_kernel(kernel[rows, columns], block, other)
            if right is None:
                kernel[columns, rows] = kernel[rows, columns].T
            first += other.count
        top += block.count
