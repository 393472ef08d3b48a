"""The models and optimizers that the stopping benchmark trains on tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn
from torch.nn import functional as F

LARGE = 2000


def adam(parameters, rate=1e-3, decay=0.0):
    return torch.optim.AdamW(parameters, rate, weight_decay=decay, fused=True)


def momentum(parameters):
    return torch.optim.SGD(parameters, 0.01, momentum=0.9, fused=True)


@dataclass(frozen=True)
class Recipe:
    optimizer: Callable
    width: int = 128
    epochs: int = 300
    outputs: int = 1
    loss: Callable = F.mse_loss
    cosine: bool = False  # whether the rate decays to zero over the budget

    def model(self, inputs, seed):
        torch.manual_seed(seed)
        hidden = [nn.Linear(inputs, self.width), nn.ReLU()]
        hidden += [nn.Linear(self.width, self.width), nn.ReLU()]
        return nn.Sequential(
            *hidden, nn.Linear(self.width, self.outputs), *[nn.Flatten(0)] * (self.outputs == 1)
        )

    def batch_size(self, task_rows):
        return 64 if task_rows < LARGE else 128

    def budget(self, task_rows):
        """The epochs after which "never stopping" ends."""
        return self.epochs if task_rows < LARGE else self.epochs // 3

    def train(self, model, x, y, task_rows, seed):
        """Train for the whole budget. After each step, yield whether it ended an epoch."""
        # Adam's averages for dead units decay into denormal numbers, which some CPUs take slowly.
        torch.set_flush_denormal(True)
        size, optimizer = self.batch_size(task_rows), self.optimizer(model.parameters())
        shuffle, batches = torch.Generator().manual_seed(seed), math.ceil(len(x) / size)
        budget, peak = self.budget(task_rows), optimizer.param_groups[0]["lr"]
        for epoch in range(budget):
            if self.cosine:
                optimizer.param_groups[0]["lr"] = (
                    peak * (1 + math.cos(math.pi * epoch / budget)) / 2
                )
            order = torch.randperm(len(x), generator=shuffle)
            pairs = zip(x[order].split(size), y[order].split(size), strict=True)
            for count, (inputs, targets) in enumerate(pairs, 1):
                optimizer.zero_grad()
                self.loss(model(inputs), targets).backward()
                optimizer.step()
                yield count == batches


RECIPES = {
    "adam": Recipe(adam),
    "momentum": Recipe(momentum),
    "cosine": Recipe(partial(adam, rate=3e-3), cosine=True),
}


@torch.no_grad()
def mse(model, x, y):
    return F.mse_loss(model(x), y).item()
