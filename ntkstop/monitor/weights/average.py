"""A running average of the weights, which needs no decay constant."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from ntkstop.constants import SPAN
from ntkstop.kernels.predictor import trainable
from ntkstop.runtime.internals import move_towards
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.precision import at_least_float32


def step_weight(count: int) -> float:
    return SPAN / (count + SPAN - 1)


class RunningAverage:
    def __init__(self, model: nn.Module, state: dict[str, Any] | None) -> None:
        self._model = model
        self._count = 0
        self.values: Weights = {}
        if not state:
            return
        self._count = state["count"]
        for name, parameter in model.named_parameters():
            if name in state["values"]:
                self.values[parameter] = state["values"][name].to(parameter.device, copy=True)

    def weights(self) -> Weights:
        return self.values

    def is_in_the_model(self) -> bool:
        return all(torch.equal(own, average.to(own)) for own, average in self.values.items())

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
