"""Which weights the user gets: training's own, their average, or those of an earlier check."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.kernels.predictor import trainable
from ntkstop.monitor.weights.average import RunningAverage
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights

# Tensors on the host, under their names in the model's state dict.
Named = dict[str, Tensor]


def by_name(model: nn.Module, weights: Weights) -> Named:
    return {
        name: weights[own].detach().to(own.dtype).to("cpu", copy=True)
        for name, own in model.state_dict(keep_vars=True).items()
        if isinstance(own, Tensor) and own in weights
    }


def _holds(tensor: Tensor, values: Tensor) -> bool:
    if tensor.layout != torch.strided:
        return False
    return torch.allclose(tensor, values.to(tensor), rtol=0, atol=0, equal_nan=True)


@torch.no_grad()
def write(weights: Weights) -> None:
    """Only what differs: a buffer may be a read-only map, which a write would crash on."""
    with interrupts.held():
        for tensor, values in weights.items():
            if not _holds(tensor, values):
                tensor.copy_(values)


class Delivery:
    """It begins where the stored `state` left off.

    Attributes:
        average: Ours, if the user has asked for one.
        live: Training's own weights, while the model or its checkpoint holds others.
        lowest: The step and the weights of the check that the run may go back to.
    """

    def __init__(self, model: nn.Module, averages: bool, state: dict[str, Any]) -> None:
        self.model = model
        self.average = RunningAverage(model, state.get("average")) if averages else None
        self.live: Named | None = state.get("live")
        stored = state.get("lowest")
        self.lowest: tuple[int, Named] | None = stored and (stored["step"], stored["weights"])

    def take_up_training(self) -> None:
        """It goes on from its own weights, unless someone has replaced those that we delivered."""
        holds_average = self.average is not None and self.average.is_in_the_model()
        lowest = self.lowest_weights()
        holds_lowest = lowest and all(
            _holds(own, lowest[own]) for own in lowest if own.requires_grad
        )
        if self.live and (holds_average or holds_lowest):
            write(self._of_the_model(self.live))
        self.live = None

    def note_lowest(self, step: int, judged: Weights) -> None:
        """`judged` stood in place of the model's own tensors."""
        self.lowest = None  # first, so that the host never holds two copies
        self.lowest = step, by_name(self.model, self._changing() | judged)

    def lowest_weights(self) -> Weights:
        return self._of_the_model(self.lowest[1]) if self.lowest else {}

    def _of_the_model(self, named: Named) -> Weights:
        tensors = self.model.state_dict(keep_vars=True)
        return {tensors[name]: values for name, values in named.items() if name in tensors}

    def deliver(self, weights: Weights) -> None:
        self.live = self.live or self._own_weights()
        write(weights)

    def state(self, with_own_weights: bool) -> dict[str, Any]:
        """`with_own_weights` is for a checkpoint that holds the average in their place."""
        live = self.live
        if live is None and with_own_weights and self.average is not None:
            live = self._own_weights()
        return {
            "average": self.average and self.average.state(),
            "live": live,
            "lowest": self.lowest and {"step": self.lowest[0], "weights": self.lowest[1]},
        }

    def _changing(self) -> Weights:
        return {tensor: tensor for tensor in (*trainable(self.model), *self.model.buffers())}

    def _own_weights(self) -> Named:
        return by_name(self.model, self._changing())
