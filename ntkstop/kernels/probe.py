"""Running a user's model for measurement, and leaving no trace on it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import CheckpointFunction

from ntkstop.precision import full_precision
from ntkstop.rows import Rows, count_rows, map_rows

Forward = Callable[[Any, Rows], Tensor]


def call_model(model: nn.Module, x: Rows) -> Any:
    """A plain tuple holds positional arguments; anything else is the one argument."""
    return model(*x) if type(x) is tuple else model(x)


@contextmanager
def preserved_random_state(device: torch.device) -> Iterator[None]:
    on_host = device.type in ("cpu", "meta")
    with torch.random.fork_rng(
        devices=[] if on_host else [device], device_type="cpu" if on_host else device.type
    ):
        yield


@contextmanager
def _eval_mode(model: nn.Module) -> Iterator[None]:
    """Eval mode, then every flag, attribute and buffer as it was."""
    modules = list(model.modules())
    saved = [(module.training, dict(vars(module)), dict(module._buffers)) for module in modules]
    buffers = [(buffer, buffer.clone()) for buffer in model.buffers()]
    try:
        for module in modules:
            # Not .eval(): overrides of it may change weights, as merging adapters do.
            module.training = False
        yield
    finally:
        for module, (training, attributes, owned) in zip(modules, saved, strict=True):
            vars(module).clear()
            vars(module).update(attributes)
            module.training = training
            for name, buffer in owned.items():
                module._buffers[name] = buffer
        for buffer, values in buffers:
            # Through .data, so that a graph the user still holds stays valid.
            buffer.data.copy_(values)


def _run_without_checkpoint(function: Callable[..., Any], _keep_rng: bool, *args: Any) -> Any:
    return function(*args)


@dataclass(frozen=True)
class Probe:
    """A model as a function from rows to a (rows, outputs) tensor."""

    model: nn.Module
    forward: Forward = call_model

    def __post_init__(self) -> None:
        if not isinstance(self.model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module; got {type(self.model).__name__}.")
        if any(nn.parameter.is_lazy(parameter) for parameter in self.model.parameters()):
            raise ValueError(
                "The model has lazy layers whose sizes are not known yet. "
                "Run one batch through it first."
            )
        if not self.parameters:
            raise ValueError(
                "The model has no trainable parameters, so it has no tangent kernel. "
                "Set requires_grad=True on those that you train."
            )

    @property
    def parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.model.parameters() if parameter.requires_grad]

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device

    def place(self, x: Rows) -> Rows:
        """`x` on the model's device, with floating-point parts in the model's type."""
        like = self.parameters[0]
        return map_rows(
            lambda part: part.to(like.device, like.dtype if part.is_floating_point() else None), x
        )

    def __call__(self, x: Rows) -> Tensor:
        rows = count_rows(x)
        # A copy, since the first layer may work in place.
        output = self.forward(self.model, map_rows(torch.clone, x))
        if not isinstance(output, Tensor):
            raise TypeError(
                f"The model returned a {type(output).__name__}, not a tensor. Pass "
                "forward=lambda model, x: ... to pick the prediction out of it."
            )
        if rows > 1 and (output.ndim == 0 or len(output) != rows):
            raise ValueError(
                f"The model turned {rows} rows into an output of shape {tuple(output.shape)}. "
                "Its first axis must be the rows; pass forward= to arrange that."
            )
        return output.reshape(rows, -1)

    @contextmanager
    def predicting(self) -> Iterator[None]:
        """Eval mode at full precision, without gradients."""
        device = self.device
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.enter_context(preserved_random_state(device))
            stack.enter_context(full_precision(device))
            stack.enter_context(_eval_mode(self.model))
            if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
                # Hooks do not fire in compiled code, and a new shape would recompile it.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield

    @contextmanager
    def differentiating(self) -> Iterator[None]:
        """As `predicting`, with gradients."""
        with ExitStack() as stack:
            stack.enter_context(self.predicting())
            stack.enter_context(torch.enable_grad())
            # Reentrant checkpoints only support .backward(), which would write to .grad.
            stack.enter_context(
                mock.patch.object(CheckpointFunction, "apply", _run_without_checkpoint)
            )
            if any(isinstance(module, nn.RNNBase) for module in self.model.modules()):
                # cuDNN has no backward pass for a recurrent layer in eval mode.
                cudnn = torch.backends.cudnn
                stack.callback(setattr, cudnn, "enabled", cudnn.enabled)
                cudnn.enabled = False
            yield


def gradients(output: Tensor, inputs: list[Any], weights: Tensor) -> list[Tensor]:
    """Dense gradients of sum(weights * output), zero for inputs that it does not depend on."""
    if not output.requires_grad or not inputs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    found = torch.autograd.grad(output, inputs, weights, retain_graph=True, allow_unused=True)
    return [
        torch.zeros_like(tensor) if gradient is None else gradient.to_dense()
        for tensor, gradient in zip(inputs, found, strict=True)
    ]


def random_like(values: Tensor, seed: int = 0) -> Tensor:
    """Seeded normal draws that are the same on every device and spare the global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(values.shape, generator=generator, device="cpu").to(values)
