"""Averages of the weights: ours, which needs no decay constant, and noticing the user's own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.constants import SPAN
from ntkstop.kernels.predictor import trainable
from ntkstop.runtime.internals import move_towards
from ntkstop.runtime.isolation import Weights
from ntkstop.runtime.precision import at_least_float32
from ntkstop.runtime.preservation import tensors_in


def step_weight(count: int) -> float:
    return SPAN / (count + SPAN - 1)


class RunningAverage:
    def __init__(self, model: nn.Module, state: dict[str, Any] | None) -> None:
        self._model = model
        self._count = state["count"] if state else 0
        self.values: Weights = {}
        for name, parameter in model.named_parameters() if state else ():
            if state and name in state["values"]:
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


# So many entries of the largest trained parameter stand for all the weights.
COMPARED = 1024


class ShadowSearch:
    """Looks for a moving average of the user's own. `trained` are the judged parameters."""

    def __init__(self, trained: Sequence[Tensor], owners: list[Any]) -> None:
        self._owners = owners
        self._trained, self._largest = set(map(id, trained)), max(trained, key=Tensor.numel)
        self._start = _sample(self._largest)

    def knows(self, trained: Sequence[Tensor]) -> bool:
        return self._trained == set(map(id, trained))

    def finds_one(self) -> bool:
        """A copy that equals the start is an anchor, and one that equals the present an alias."""
        skipped = self._trained | _computed_weights(self._owners)
        others = [t for t in tensors_in(*self._owners) if id(t) not in skipped and not t.grad_fn]
        dense = [t for t in others if t.layout == torch.strided and not t.is_nested]
        for other in (_sample(t) for t in dense if t.shape == self._largest.shape):
            present = _sample(self._largest)
            is_near = 0 < (other - present).norm() < present.norm()
            if is_near and not torch.allclose(other, self._start, atol=1e-6):
                return True
        return False


def _computed_weights(owners: list[Any]) -> set[int]:
    """Spectral norm, weight norm and pruning leave a computed weight beside its source."""
    return {
        id(vars(module).get(name.rpartition("_")[0]))
        for module in owners
        if isinstance(module, nn.Module)
        for name, _ in module.named_parameters(recurse=False)
        if name.endswith(("_orig", "_v"))
    }


def _sample(tensor: Tensor) -> Tensor:
    values = tensor.detach().flatten()[:: max(1, tensor.numel() // COMPARED)]
    return values.real.to("cpu", torch.float32, copy=True)
