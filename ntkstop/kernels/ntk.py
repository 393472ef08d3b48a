"""The empirical neural tangent kernel of any model."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.kernels.jacobian import Jacobian
from ntkstop.kernels.layerwise import fused, layerwise_terms
from ntkstop.kernels.probe import Forward, Probe, call_model
from ntkstop.kernels.terms import Term, add_terms
from ntkstop.memory import require_memory
from ntkstop.precision import at_least_float32
from ntkstop.rows import Rows, as_rows, count_rows, join_rows, take_rows
from ntkstop.validation import as_device, require_finite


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

    Args:
        model: Any module whose output for a row does not depend on the other rows.
        x: A tensor or array of rows, a tuple of them (positional arguments), or a dict.
        x2: The rows for the columns of K; `x` by default.
        forward: `forward(model, x)` gives the prediction, where `model(x)` does not.
        device: Work on a copy of the model there, rather than on the model's device.

    >>> empirical_ntk(nn.Linear(1, 1), torch.tensor([[1.0], [2.0]]))
    tensor([[2., 3.],
            [3., 5.]])
    """
    probe = Probe(model, forward or call_model)
    if device is not None and as_device(device) != probe.device:
        probe = Probe(copy.deepcopy(model).to(device), probe.forward)
    sides = {"x": as_rows(x)} | ({} if x2 is None else {"x2": as_rows(x2, "x2")})
    for name, rows in sides.items():
        if count_rows(rows, name) == 0:
            raise ValueError(f"{name} has no rows. Give at least one.")
        require_finite(rows, name)
    return tangent_kernel(probe, *map(probe.place, sides.values()))


def tangent_kernel(
    probe: Probe, x: Rows, x2: Rows | None = None, sketch_width: int | None = None
) -> Tensor:
    """The NTK of checked rows. With `sketch_width`, a wider general path is approximated."""
    count = count_rows(x)
    shape = (count, count if x2 is None else count_rows(x2))
    like = at_least_float32(probe.parameters[0].detach().new_zeros(()))
    require_memory(shape[0] * shape[1] * like.nbytes, like.device, "This kernel", "Pass fewer rows")
    rows = x if x2 is None else join_rows([x, x2])
    with probe.differentiating():
        kernel = like.new_zeros(shape)
        for index in range(probe(take_rows(rows, slice(2))).shape[1]):
            for terms in _term_groups(probe, rows, index, sketch_width):
                if x2 is None:
                    add_terms(kernel, terms)
                else:
                    left = [term.rows(slice(count)) for term in terms]
                    add_terms(kernel, left, [term.rows(slice(count, None)) for term in terms])
    return kernel


def _term_groups(
    probe: Probe, rows: Rows, index: int, sketch_width: int | None
) -> Iterator[list[Term]]:
    fast = layerwise_terms(probe, rows, index)
    if fast:
        yield fused(probe.model, fast)
    rest = [p for p in probe.parameters if p not in fast and p.numel()]
    if not rest:
        return
    jacobian = Jacobian(probe, rows, rest, index)
    if sketch_width is not None and jacobian.columns > sketch_width:
        yield [Term(jacobian.sketch(sketch_width))]
    else:
        for block in jacobian.blocks():
            yield [Term(block)]
