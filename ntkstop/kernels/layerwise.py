"""The fast path: a layer's share of the NTK from its inputs and its output gradients.

A Linear layer with inputs A and output gradients G adds (AAᵀ + 1) ⊙ (GGᵀ). That holds only if
rows are independent and the parameter is used once, through that layer. So each term is checked
against autograd on the user's model, and a parameter that fails is left to the general path.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ntkstop.kernels.probe import Probe, gradients, random_like
from ntkstop.kernels.terms import Term
from ntkstop.precision import at_least_float32
from ntkstop.rows import Rows, chunk_rows, count_rows

CHUNK_ROWS = 256

LAYERS = (nn.Linear, nn.Embedding, nn.LayerNorm, nn.BatchNorm1d)


@dataclass(frozen=True)
class _Call:
    layer: Any
    inputs: Tensor
    output: Tensor


def _traced_forward(probe: Probe, x: Rows) -> tuple[Tensor, list[_Call]]:
    """The output, and the layers that were called once and gave one vector for each row."""
    calls: dict[nn.Module, list[_Call]] = defaultdict(list)

    def remember(layer: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        if not (args and isinstance(args[0], Tensor) and isinstance(output, Tensor)):
            return None
        calls[layer].append(_Call(layer, args[0].detach(), output))
        # An in-place activation must not overwrite the tensor that is differentiated by.
        return output.clone()

    with ExitStack() as hooks:
        for layer in probe.model.modules():
            if isinstance(layer, LAYERS):
                hooks.enter_context(layer.register_forward_hook(remember, prepend=True))
        output = probe(x)
    once = [made[0] for made in calls.values() if len(made) == 1]
    return output, [
        call
        for call in once
        if call.output.requires_grad
        and call.output.ndim == 2
        and len(call.output) == len(call.inputs) == len(output)
    ]


def _layer_terms(call: _Call, slope: Tensor) -> Iterator[tuple[Any, Term]]:
    """(parameter, term) pairs, given the gradient `slope` at the layer's output."""
    layer, inputs = call.layer, call.inputs
    if isinstance(layer, nn.Embedding):
        if inputs.ndim == 1 and not inputs.is_floating_point():
            if layer.padding_idx is not None:
                slope = slope * (inputs != layer.padding_idx)[:, None]
            yield layer.weight, Term(slope, inputs)
        return
    if inputs.ndim != 2:
        return
    inputs = inputs.to(slope.dtype)
    yield layer.bias, Term(slope)
    if isinstance(layer, nn.Linear):
        yield layer.weight, Term(slope, inputs)
    elif inputs.shape != slope.shape:
        return
    elif isinstance(layer, nn.LayerNorm):
        yield layer.weight, Term(slope * F.layer_norm(inputs, inputs.shape[1:], eps=layer.eps))
    elif layer.running_var is not None:
        normalized = (inputs - layer.running_mean) * (layer.running_var + layer.eps).rsqrt()
        yield layer.weight, Term(slope * normalized)


def _agrees(term: Term, weights: Tensor, expected: Tensor) -> Tensor:
    """Whether Jᵀu from the term equals Jᵀu from autograd, for the row weights u."""
    tolerance = torch.finfo(expected.dtype).eps ** 0.5
    expected = at_least_float32(expected)
    weighted = term.features * weights[:, None]
    if term.inputs is None:
        found = weighted.sum(0)
    elif term.inputs.ndim == 1:
        found = torch.zeros_like(expected).index_add_(0, term.inputs, weighted)
    else:
        found = weighted.T @ term.inputs
    if found.shape != expected.shape:
        return expected.new_zeros((), dtype=torch.bool)
    return (found - expected).norm() <= tolerance * expected.norm()


def _chunk_terms(probe: Probe, x: Rows, output_index: int) -> dict[Tensor, tuple[Term, Tensor]]:
    """For each parameter with a term: the term, and whether it passed its check."""
    output, calls = _traced_forward(probe, x)
    output = output[:, output_index]
    slopes = gradients(output, [call.output for call in calls], torch.ones_like(output))
    trainable = set(probe.parameters)
    with torch.no_grad():
        terms = {
            parameter: term
            for call, slope in zip(calls, slopes, strict=True)
            for parameter, term in _layer_terms(call, at_least_float32(slope))
            if parameter in trainable
        }
    weights = random_like(output)
    expected = gradients(output, list(terms), weights)
    return {
        parameter: (term, _agrees(term, weights, gradient))
        for (parameter, term), gradient in zip(terms.items(), expected, strict=True)
    }


def layerwise_terms(probe: Probe, x: Rows, output_index: int) -> dict[Tensor, Term]:
    """The verified term of every parameter that has one, for one output of the model."""
    # Flat rows have small activations, and go through in one piece.
    flat = isinstance(x, Tensor) and x.ndim <= 2 and x.is_floating_point()
    size = 8 * CHUNK_ROWS if flat else CHUNK_ROWS
    chunks = [_chunk_terms(probe, chunk, output_index) for chunk in chunk_rows(x, size)]
    shared = [p for p in chunks[0] if all(p in chunk for chunk in chunks)]
    if not shared:
        return {}
    passed = torch.stack([torch.stack([chunk[p][1] for chunk in chunks]).all() for p in shared])
    verified = [p for p, agrees in zip(shared, passed.tolist(), strict=True) if agrees]
    if count_rows(x) <= size:
        return {p: chunks[0][p][0] for p in verified}
    return {p: _joined([chunk[p][0] for chunk in chunks]) for p in verified}


def _joined(terms: list[Term]) -> Term:
    inputs = [term.inputs for term in terms if term.inputs is not None]
    return Term(torch.cat([term.features for term in terms]), torch.cat(inputs) if inputs else None)


def fused(model: nn.Module, terms: dict[Tensor, Term]) -> list[Term]:
    """The same sum in fewer products: a Linear layer's bias becomes a column of ones."""
    terms = dict(terms)
    for layer in model.modules():
        if not isinstance(layer, nn.Linear):
            continue
        weight, bias = (layer._parameters.get(name) for name in ("weight", "bias"))
        if weight is None or bias is None or weight not in terms or bias not in terms:
            continue
        term = terms[weight]
        if term.inputs is not None and term.inputs.ndim == 2 and _same_slope(term, terms[bias]):
            terms[weight] = Term(term.features, F.pad(term.inputs, (0, 1), value=1.0))
            del terms[bias]
    return [_without_scalar_factor(term) for term in terms.values()]


def _without_scalar_factor(term: Term) -> Term:
    """With one feature, as in a last layer, the two Gram matrices merge into one."""
    if term.inputs is None or term.inputs.ndim != 2 or term.features.shape[1] != 1:
        return term
    return Term(term.features * term.inputs)


def _same_slope(weight: Term, bias: Term) -> bool:
    return weight.features is bias.features or torch.equal(weight.features, bias.features)
