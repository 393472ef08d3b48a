"""The paper's two-layer network, a plain one, and zero output at initialization for any model."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ntkstop.runtime.errors import InputError
from ntkstop.runtime.validation import choose, require_count, require_positive

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": F.relu,
    "tanh": torch.tanh,
    "softplus": F.softplus,
    "silu": F.silu,
    "gelu": F.gelu,
}


LAYERS: dict[str, type[nn.Module]] = {
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "softplus": nn.Softplus,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
}


def perceptron(inputs: int, width: int, shape: tuple[int, ...], activation: str) -> nn.Module:
    """Two hidden layers, from a row of any shape to outputs of this `shape`."""
    layer = choose(LAYERS, activation, "activation")
    return nn.Sequential(
        nn.Flatten(0),
        nn.Unflatten(0, (-1, inputs)),
        nn.Linear(inputs, width),
        layer(),
        nn.Linear(width, width),
        layer(),
        nn.Linear(width, math.prod(shape)),
        nn.Unflatten(1, shape) if shape else nn.Flatten(0),
    )


class TwoLayerNet(nn.Module):
    """g(x) = Σ_m a_m ς(⟨b_m, x⟩ + γ c_m) / √M, with the paper's symmetric initialization.

    Units m and m + M/2 share b_m ~ N(0, I / in_features) and start with a = ±`output_scale`, so
    the output starts at zero. Its shape is (rows, 1).

    Args:
        in_features: The number of inputs.
        width: M, an even number.
        activation: "relu", or one of the smooth ones that the paper's theorem asks for:
            "tanh", "softplus", "silu", "gelu".
        gamma: γ in [0, 1], the weight of the bias.
        output_scale: The size of the output weights at the start.
        bias_scale: The standard deviation of c at the start. The paper's is 0.
        seed: Fixes the draw, so that a narrower network has the first units of a wider one.
            By default it comes from torch's global generator.

    Examples:
        >>> net = TwoLayerNet(3, 16, seed=0)
        >>> bool(net(torch.ones(5, 3)).abs().max() < 1e-6)
        True
    """

    def __init__(
        self,
        in_features: int,
        width: int,
        activation: str = "relu",
        gamma: float = 1.0,
        output_scale: float = 1.0,
        *,
        bias_scale: float = 0.0,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.in_features = require_count(in_features, "in_features")
        self.width = require_count(width, "width", least=2)
        if width % 2:
            raise InputError(f"width must be even, as units come in pairs; try {width + 1}.")
        if not 0 <= gamma <= 1:
            raise InputError(f"gamma must lie between 0 and 1; got {gamma}.")
        choose(ACTIVATIONS, activation, "activation")
        require_positive(output_scale, "output_scale")
        self.activation = activation
        self.gamma = gamma

        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        # NumPy, unlike torch, promises that a longer draw begins with the shorter one.
        half = np.random.default_rng(seed).standard_normal((width // 2, in_features + 1))
        draws = torch.from_numpy(half).repeat(2, 1)
        device = torch.empty(0).device
        self.hidden = nn.utils.skip_init(nn.Linear, in_features, width, gamma > 0, device=device)
        self.output = nn.utils.skip_init(nn.Linear, width, 1, False, device=device)
        with torch.no_grad():
            self.hidden.weight.copy_(draws[:, :-1] / math.sqrt(in_features))
            if gamma > 0:
                self.hidden.bias.copy_(bias_scale * draws[:, -1])
            self.output.weight.fill_(output_scale)[:, width // 2 :].neg_()

    def forward(self, x: Tensor) -> Tensor:
        # γ(⟨b, x/γ⟩ + c) keeps both parameters inside one Linear layer, for the fast kernel.
        plain = self.gamma in (0, 1)
        before = self.hidden(x) if plain else self.gamma * self.hidden(x / self.gamma)
        output: Tensor = self.output(ACTIVATIONS[self.activation](before))
        return output / math.sqrt(self.width)

    def extra_repr(self) -> str:
        return f"activation={self.activation!r}, gamma={self.gamma}"


def unpaired(net: TwoLayerNet) -> TwoLayerNet:
    """One unit of each pair of an untrained `net`: its tangent kernel, at half the cost."""
    half = copy.deepcopy(net)
    half.width = half.hidden.out_features = half.output.in_features = net.width // 2
    half.output.weight = nn.Parameter(half.output.weight[:, : half.width])
    for name, parameter in net.hidden.named_parameters():
        setattr(half.hidden, name, nn.Parameter(parameter[: half.width]))
    return half


class Symmetrized(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.plus = copy.deepcopy(model)
        self.minus = copy.deepcopy(model)
        self.training = model.training

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        difference: Tensor = self.plus(*args, **kwargs) - self.minus(*args, **kwargs)
        return difference / math.sqrt(2)


_Symmetrized = Symmetrized  # as earlier releases pickled it


def symmetrize(model: nn.Module) -> nn.Module:
    """(f(x; θ) − f(x; θ′)) / √2 for two trainable copies of `model`, which is left alone.

    The output starts at zero (with dropout, in eval mode) and the NTK is that of `model`.

    Args:
        model: Any module. The result has twice its parameters.

    Returns:
        A new module, which is called as `model` is.
    """
    return Symmetrized(model)
