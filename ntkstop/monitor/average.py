"""A running average of the weights, which needs no decay constant."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.kernels.predictor import trainable
from ntkstop.runtime.internals import move_towards
from ntkstop.runtime.precision import at_least_float32

# Step t gets the weight 9 / (t + 8), so the average covers about the last tenth of the run.
SPAN = 9


def step_weight(count: int) -> float:
    return SPAN / (count + SPAN - 1)


class RunningAverage:
    def __init__(self, model: nn.Module) -> None:
        self._model, self._count = model, 0
        self.values: dict[Tensor, Tensor] = {}

    def include_trainable(self) -> None:
        for parameter in trainable(self._model):
            if parameter not in self.values:
                self.values[parameter] = at_least_float32(parameter.detach()).clone()

    @torch.no_grad()
    def update(self) -> None:
        if not self.values:
            self.include_trainable()
        self._count += 1
        present = [parameter.to(average) for parameter, average in self.values.items()]
        move_towards(list(self.values.values()), present, step_weight(self._count))

    def state(self) -> dict[str, Any]:
        named = self._model.named_parameters()
        values = {
            name: self.values[p].to("cpu", copy=True) for name, p in named if p in self.values
        }
        return {"count": self._count, "values": values}

    def restore(self, state: dict[str, Any]) -> None:
        self._count, stored = state["count"], state["values"]
        named = self._model.named_parameters()
        self.values = {
            p: stored[name].to(p.device, copy=True) for name, p in named if name in stored
        }
