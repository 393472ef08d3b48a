"""A running average of the weights, which needs no decay constant.

Step t enters with the weight SPAN / (t + SPAN − 1). That is an exponential moving average (EMA)
whose window grows with the run: the polynomial-decay averaging of Shamir and Zhang (2013).
"""

from __future__ import annotations

import torch
from torch import nn

from ntkstop.constants import SPAN
from ntkstop.kernels.predictor import trainable
from ntkstop.runtime.aliases import StoredState
from ntkstop.runtime.internals import move_towards
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.precision import at_least_float32


class RunningAverage:
    def __init__(self, model: nn.Module, state: StoredState | None) -> None:
        self._model = model
        self._count = 0
        self.values: Weights = {}
        if not state:
            return
        self._count = state["count"]
        for name, parameter in model.named_parameters():
            if name in state["values"]:
                self.values[parameter] = state["values"][name].to(parameter.device, copy=True)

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
        move_towards(list(self.values.values()), present, SPAN / (self._count + SPAN - 1))

    def state(self) -> StoredState:
        named = self._model.named_parameters()
        values = {
            name: self.values[p].to("cpu", copy=True) for name, p in named if p in self.values
        }
        return {"count": self._count, "values": values}
