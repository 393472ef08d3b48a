"""For each operation that takes a weight: its tokens, and their part of the weight's gradient.

An operation is known by its autograd node, so it does not matter which class or function called
it. A derivative takes the node and the position of the weight among its inputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.kernels.graph import GATE_BIASES
from ntkstop.kernels.terms import Term, formed_term
from ntkstop.kernels.tokens import TokenRows
from ntkstop.runtime.aliases import AutogradNode
from ntkstop.runtime.internals import output_shape, saved
from ntkstop.runtime.precision import at_least_float32


@dataclass(frozen=True)
class Derivative:
    """`tokens` turns the gradient at the output so that tokens lie along its first axis.

    `term` takes that gradient, unturned, and the rows of its tokens. Those with one `axes` have the
    same tokens.
    """

    axes: tuple[int, ...] | str
    tokens: Callable[[Tensor], Tensor]
    term: Callable[[Tensor, TokenRows], Term]


def _operand(node: AutogradNode, name: str) -> Tensor:
    return at_least_float32(saved(node, name)).conj()


def _weight_shape(node: AutogradNode, position: int) -> tuple[int, ...]:
    return output_shape(*node.next_functions[position])


def _leading(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    if not axes:
        return tensor[None]
    return tensor.movedim(axes, tuple(range(len(axes)))).flatten(0, len(axes) - 1)


def _summed_over(axes: tuple[int, ...], scaled: Callable[[Tensor], Tensor]) -> list[Derivative]:
    """A weight whose gradient is `scaled(grad_output)`, summed over `axes`."""

    def by_all(grad_output: Tensor, token_rows: TokenRows) -> Term:
        return formed_term(token_rows.summed(_leading(scaled(grad_output), axes)))

    def by_first(grad_output: Tensor, token_rows: TokenRows) -> Term:
        return formed_term(token_rows.summed(scaled(grad_output).sum(axes[1:])))

    general = Derivative(axes, lambda grad_output: _leading(grad_output, axes), by_all)
    if len(axes) < 2 or axes[0] != 0:
        return [general]
    # Rows mostly lie along the first axis, and then nothing needs to be rearranged.
    return [Derivative((0,), lambda grad_output: grad_output, by_first), general]


def _broadcast(
    node: AutogradNode, position: int, factor: Callable[[], Any] | None = None
) -> list[Derivative]:
    full = output_shape(node, 0)
    own = _weight_shape(node, position)
    spare = len(full) - len(own)
    axes = tuple(i for i, size in enumerate(full) if i < spare or own[i - spare] != size)
    return _summed_over(
        axes, lambda grad_output: grad_output if factor is None else grad_output * factor()
    )


def _times(number: float) -> Callable[[], float] | None:
    return None if number == 1 else lambda: number


def _add(node: AutogradNode, position: int) -> list[Derivative]:
    sign = -1 if node.name() == "SubBackward0" else 1
    return _broadcast(node, position, _times(sign * saved(node, "alpha") if position else 1))


def _multiply(node: AutogradNode, position: int) -> list[Derivative]:
    return _broadcast(node, position, lambda: _operand(node, ("other", "self")[position]))


def _divide(node: AutogradNode, position: int) -> list[Derivative]:
    def factor() -> Tensor:
        divisor = _operand(node, "other")
        return -_operand(node, "self") / divisor**2 if position else 1 / divisor

    return _broadcast(node, position, factor)


def _add_product(node: AutogradNode, position: int) -> list[Derivative]:
    def factor() -> Tensor:
        return _operand(node, f"tensor{3 - position}") * saved(node, "value")

    return _broadcast(node, position, factor if position else None)


def _leaky_slope(node: AutogradNode, position: int) -> list[Derivative]:
    return _broadcast(node, 1, lambda: _operand(node, "self").clamp_max(0)) if position else []


def _repeat(node: AutogradNode, position: int) -> list[Derivative]:
    repeats = saved(node, "repeats")
    own = _weight_shape(node, 0)
    sizes = (1,) * (len(repeats) - len(own)) + own
    shape = [size for pair in zip(repeats, sizes, strict=True) for size in pair]
    axes = tuple(range(0, len(shape), 2))

    def tokens(grad_output: Tensor) -> Tensor:
        return _leading(grad_output.reshape(shape), axes)

    return [
        Derivative(
            "copies",
            tokens,
            lambda grad_output, token_rows: formed_term(token_rows.summed(tokens(grad_output))),
        )
    ]


def _product(*names: str) -> Callable[[AutogradNode, int], list[Derivative]]:
    """A product of matrices, or of stacks of them. With three inputs, the first is added."""

    def derivatives(node: AutogradNode, position: int) -> list[Derivative]:
        added = len(node.next_functions) == 3
        if added and position == 0:
            return _broadcast(node, 0, _times(saved(node, "beta")))
        on_left = position == added
        stacked = len(output_shape(node, 0)) == 3
        axis = stacked + on_left

        def term(grad_output: Tensor, token_rows: TokenRows) -> Term:
            if added and saved(node, "alpha") != 1:
                grad_output = grad_output * saved(node, "alpha")
            grad_outputs = token_rows.by_row(grad_output.movedim(axis, 0), masked=True)
            inputs = token_rows.by_row(_operand(node, names[on_left]).movedim(axis, 0))
            left, right = (grad_outputs, inputs) if on_left else (inputs, grad_outputs)
            # `einsum` gives a stack of one.
            if stacked and len(grad_output) == 1 and not grad_output.is_complex():
                return Term(left[:, :, 0], right[:, :, 0])
            tokens = grad_output.shape[axis]
            if stacked and token_rows.rows * left.shape[1] == tokens == token_rows.rows:
                left = left[:, 0].contiguous()
                right = right[:, 0].contiguous()
                return formed_term(left[..., None] * right[:, :, None])
            if stacked or grad_output.is_complex():
                return formed_term(torch.einsum("rt...i,rt...j->r...ij", left, right))
            return Term(left, right)

        return [Derivative((axis,), lambda grad_output: grad_output.movedim(axis, 0), term)]

    return derivatives


def _linear(node: AutogradNode, position: int) -> list[Derivative]:
    """As a backend records it that has a kernel of its own for it, like MPS."""
    if position != 1:
        return _broadcast(node, position) if position else []

    def tokens(tensor: Tensor) -> Tensor:
        return tensor.reshape(-1, tensor.shape[-1])

    def term(grad_output: Tensor, token_rows: TokenRows) -> Term:
        inputs = token_rows.by_row(tokens(_operand(node, "input")))
        return Term(token_rows.by_row(tokens(grad_output), masked=True), inputs)

    return [Derivative("vectors", tokens, term)] if len(_weight_shape(node, 1)) == 2 else []


def _gate_bias(node: AutogradNode, position: int) -> list[Derivative]:
    """The gradient is that at the gates which the bias is added to: see `graph.GATE_BIASES`."""
    if position not in GATE_BIASES[node.name()]:
        return []
    return _summed_over((0,), lambda grad_output: grad_output)


def _matrix_vector(node: AutogradNode, position: int) -> list[Derivative]:
    def term(grad_output: Tensor, token_rows: TokenRows) -> Term:
        return formed_term(token_rows.summed(grad_output[:, None] * _operand(node, "self")))

    return [Derivative((0,), lambda grad_output: grad_output, term)] if position else []


def _channel_axes(node: AutogradNode) -> tuple[int, ...]:
    return (0, *range(2, len(output_shape(node, 0))))


def _convolution(node: AutogradNode, position: int) -> list[Derivative]:
    if position != 1:
        return (
            _summed_over(_channel_axes(node), lambda grad_output: grad_output) if position else []
        )
    shape = _weight_shape(node, 1)

    def term(grad_output: Tensor, token_rows: TokenRows) -> Term:
        inputs = _operand(node, "input")
        count = len(grad_output)
        stride, padding, dilation = (
            saved(node, name) for name in ("stride", "padding", "dilation")
        )
        groups = saved(node, "groups")
        if saved(node, "transposed"):
            inputs, grad_output = grad_output, inputs
        # Each output position is a token, whose input is the window that it saw.
        sides = [side for size in reversed(padding) for side in (size, size)]
        windows = F.pad(inputs, sides) if any(sides) else inputs
        for axis, size in enumerate(shape[2:]):
            span = dilation[axis] * (size - 1) + 1
            windows = windows.unfold(2 + axis, span, stride[axis])[..., :: dilation[axis]]
            windows = windows.narrow(2 + axis, 0, grad_output.shape[2 + axis])
        spatial = len(shape) - 2
        positions = math.prod(grad_output.shape[2:])
        order = (0, 1, *range(2 + spatial, 2 + 2 * spatial), *range(2, 2 + spatial))
        windows = windows.permute(order).reshape(count, groups, -1, positions)
        grad_outputs = grad_output.reshape(count, groups, -1, positions)
        if groups == 1 and token_rows.owners is None and count == token_rows.rows:
            return Term(grad_outputs[:, 0].mT, windows[:, 0].mT)
        return formed_term(token_rows.summed(grad_outputs @ windows.mT))

    return [Derivative((0,), lambda grad_output: grad_output, term)]


def _embedding(node: AutogradNode, position: int) -> list[Derivative]:
    size, width = _weight_shape(node, 0)

    def term(grad_output: Tensor, token_rows: TokenRows) -> Term:
        indices = saved(node, "indices").flatten().long()
        grad_output = grad_output.reshape(-1, width)
        # With no padding index, the stored number is −1 read as unsigned.
        if (padding := saved(node, "padding_idx")) in range(size):
            grad_output = grad_output * (indices != padding)[:, None]
        return Term(token_rows.by_row(indices), token_rows.by_row(grad_output, masked=True), size)

    return [Derivative("lookups", lambda grad_output: grad_output.reshape(-1, width), term)]


def _normalization(
    axes: Callable[[AutogradNode], tuple[int, ...]],
    normalized: Callable[[AutogradNode, Tensor], Tensor],
) -> Callable[[AutogradNode, int], list[Derivative]]:
    def derivatives(node: AutogradNode, position: int) -> list[Derivative]:
        def scaled(grad_output: Tensor) -> Tensor:
            if position != 1:
                return grad_output
            return grad_output * normalized(node, _operand(node, "input"))

        return _summed_over(axes(node), scaled) if position else []

    return derivatives


def _outer_axes(node: AutogradNode) -> tuple[int, ...]:
    return tuple(range(len(output_shape(node, 0)) - len(saved(node, "normalized_shape"))))


def _by_saved_moments(node: AutogradNode, inputs: Tensor) -> Tensor:
    mean = _operand(node, "result1")
    inverse_spread = _operand(node, "result2")
    parts = inputs.reshape(mean.numel(), -1)
    return (parts - mean.reshape(-1, 1)).mul_(inverse_spread.reshape(-1, 1)).view(inputs.shape)


def _by_saved_root(node: AutogradNode, inputs: Tensor) -> Tensor:
    inverse_root = _operand(node, "result1").reshape(-1, 1)
    return (inputs.reshape(len(inverse_root), -1) * inverse_root).view(inputs.shape)


def _by_running_moments(node: AutogradNode, inputs: Tensor) -> Tensor:
    epsilon = saved(node, "epsilon" if node.name().startswith(("Cudnn", "Miopen")) else "eps")
    is_training = "No" not in node.name() and (
        "WithUpdate" in node.name() or saved(node, "training")
    )
    if is_training or saved(node, "running_mean") is None:
        return F.batch_norm(inputs, None, None, training=True, eps=epsilon)
    mean, variance = (_operand(node, name).to(inputs) for name in ("running_mean", "running_var"))
    return F.batch_norm(inputs, mean, variance, eps=epsilon)


_BATCH_NORMS = (
    "NativeBatchNormBackward0",
    "NativeBatchNormLegitBackward0",
    "NativeBatchNormLegitBackward1",
    "NativeBatchNormLegitNoTrainingBackward0",
    "BatchNormWithUpdateBackward0",
    "BatchNormNoUpdateBackward0",
    "CudnnBatchNormBackward0",
    "MiopenBatchNormBackward0",
)
DERIVATIVES: dict[str, Callable[[AutogradNode, int], list[Derivative]]] = {
    "AddBackward0": _add,
    "SubBackward0": _add,
    "MulBackward0": _multiply,
    "DivBackward0": _divide,
    "AddcmulBackward0": _add_product,
    "PreluKernelBackward0": _leaky_slope,
    "ExpandBackward0": _broadcast,
    "RepeatBackward0": _repeat,
    "MmBackward0": _product("self", "mat2"),
    "AddmmBackward0": _product("mat1", "mat2"),
    "BmmBackward0": _product("self", "mat2"),
    "BaddbmmBackward0": _product("batch1", "batch2"),
    "LinearBackward0": _linear,
    "MvBackward0": _matrix_vector,
    "ConvolutionBackward0": _convolution,
    "ConvolutionOverrideableBackward0": _convolution,
    "EmbeddingBackward0": _embedding,
    "NativeLayerNormBackward0": _normalization(_outer_axes, _by_saved_moments),
    "NativeGroupNormBackward0": _normalization(_channel_axes, _by_saved_moments),
    "FusedRmsNormBackward0": _normalization(_outer_axes, _by_saved_root),
    **dict.fromkeys(_BATCH_NORMS, _normalization(_channel_axes, _by_running_moments)),
    **dict.fromkeys(GATE_BIASES, _gate_bias),
}
