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


def small_cnn():
    """For 1 × 12 × 12 pictures."""
    layers = [nn.Conv2d(1, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(16 * 9, 64), nn.ReLU(), nn.Linear(64, 1))


class Encoder(nn.Module):
    """For sequences of tokens with 8 features."""

    def __init__(self, width=64):
        super().__init__()
        layer = nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0, batch_first=True)
        self.tokens, self.head = nn.Linear(8, width), nn.Linear(width, 1)
        self.layers = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)

    def forward(self, x):
        return self.head(self.layers(self.tokens(x)).mean(1))
