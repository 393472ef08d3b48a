"""The usual way to get a tangent kernel, and the models that it is timed on."""

from __future__ import annotations

import torch
from torch import nn


def wide_mlp(width=256, inputs=8):
    layers = [nn.Linear(inputs, width), nn.ReLU()]
    for _ in range(2):
        layers += [nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(width, 1))


def contraction(model, x):
    """Per-row Jacobians from `torch.func`, contracted parameter by parameter."""
    weights = {name: parameter.detach() for name, parameter in model.named_parameters()}

    def output(weights, row):
        return torch.func.functional_call(model, weights, row[None]).reshape(())

    blocks = torch.vmap(torch.func.grad(output), (None, 0))(weights, x).values()
    return sum(block.flatten(1) @ block.flatten(1).T for block in blocks)
