"""Small seeded problems."""

import torch
from torch import nn


def regression(rows=200, inputs=3, noise=0.5, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, inputs, generator=generator, dtype=dtype)
    return x, signal(x) + noise * torch.randn(rows, generator=generator, dtype=dtype)


def signal(x):
    return torch.sin(1.5 * x[:, 0]) + 0.5 * x[:, -1]


def gaussian_gram(x, gamma=0.3):
    x = x.double()
    return torch.exp(-gamma * (x[:, None] - x).square().sum(-1))


def mlp(inputs=3, width=32, outputs=1, seed=0):
    torch.manual_seed(seed)
    hidden = [nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def descend(model, optimizer, x, y):
    optimizer.zero_grad()
    nn.functional.mse_loss(model(x).reshape(y.shape), y).backward()
    optimizer.step()
