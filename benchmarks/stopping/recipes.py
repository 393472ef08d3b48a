"""The models and optimizers that the stopping benchmark trains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

import ntkstop


def relu_mlp(inputs):
    return nn.Sequential(
        nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 1)
    )


def deep_mlp(inputs):
    layers = []
    for fan_in in (inputs, 96, 96):
        layers += [nn.Linear(fan_in, 96), nn.LayerNorm(96), nn.ReLU(), nn.Dropout(0.1)]
    return nn.Sequential(*layers, nn.Linear(96, 1))


def small_cnn(channels):
    return nn.Sequential(
        nn.Conv2d(channels, 8, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 9, 64),
        nn.ReLU(),
        nn.Linear(64, 1),
    )


def adam(model, x):
    return torch.optim.Adam(model.parameters(), 1e-3, fused=True)


def adamw(model, x):
    return torch.optim.AdamW(model.parameters(), 2e-3, weight_decay=0.01, fused=True)


def momentum(model, x):
    return torch.optim.SGD(model.parameters(), 0.01, momentum=0.9, fused=True)


def full_batch_descent(model, x):
    top_eigenvalue = torch.linalg.eigvalsh(ntkstop.empirical_ntk(model, x))[-1] / len(x)
    return torch.optim.SGD(model.parameters(), 0.5 / top_eigenvalue.item())


@dataclass(frozen=True)
class Recipe:
    model: Callable[[int], nn.Module]
    optimizer: Callable[[nn.Module, torch.Tensor], torch.optim.Optimizer]
    epochs: int
    cosine: bool = False
    full_batch: bool = False

    def batch_size(self, task_rows):
        if self.full_batch:
            return task_rows
        return 64 if task_rows <= 2000 else 128

    def budget(self, task_rows):
        """The epochs after which "never stopping" ends."""
        return self.epochs if task_rows <= 2000 else self.epochs * 2 // 5


RECIPES = {
    "adam": Recipe(relu_mlp, adam, epochs=500),
    "deep": Recipe(deep_mlp, adamw, epochs=250, cosine=True),
    "momentum": Recipe(relu_mlp, momentum, epochs=500),
    "paper": Recipe(
        lambda inputs: ntkstop.TwoLayerNet(inputs, 256, activation="relu"),
        full_batch_descent,
        epochs=4000,
        full_batch=True,
    ),
    "cnn": Recipe(small_cnn, adam, epochs=150),
}
