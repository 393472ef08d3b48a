"""A model as a function from rows to predictions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.runtime.aliases import Model
from ntkstop.runtime.errors import InputError, InputTypeError
from ntkstop.runtime.isolation import measuring
from ntkstop.runtime.precision import moved
from ntkstop.runtime.rows import Rows, count_rows, map_rows

Forward = Callable[[Model, Rows], Tensor]


def call_model(model: nn.Module, x: Rows) -> Any:
    """A plain tuple holds positional arguments; anything else is the one argument."""
    return model(*x) if type(x) is tuple else model(x)


def trainable(model: nn.Module) -> list[nn.Parameter]:
    sized = (p for p in model.parameters() if p.requires_grad and not nn.parameter.is_lazy(p))
    return [parameter for parameter in sized if parameter.numel()]


def has_lazy_layers(model: nn.Module) -> bool:
    return any(nn.parameter.is_lazy(parameter) for parameter in model.parameters())


def require_measurable(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise InputTypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    if has_lazy_layers(model):
        raise InputError(
            "The model has lazy layers whose sizes are not known yet. "
            "Run one batch through it first."
        )
    if not trainable(model):
        raise InputError(
            "The model has no trainable parameters, so it has no tangent kernel. "
            "Set requires_grad=True on those that you train."
        )
    devices = sorted({str(parameter.device) for parameter in trainable(model)})
    if len(devices) > 1:
        raise InputError(
            f"The trainable parameters are on several devices ({', '.join(devices)}), and ntkstop "
            "measures on one. Put them on one device, or stop on a hold-out."
        )


def set_eval_flags(model: nn.Module) -> None:
    # Not .eval(): overrides of it may change weights, as merging adapters do.
    for module in model.modules():
        module.training = False


@dataclass(frozen=True)
class Predictor:
    """Calling it gives a (rows, outputs) tensor."""

    model: nn.Module
    forward: Forward = call_model

    @property
    def device(self) -> torch.device:
        return trainable(self.model)[0].device

    def place(self, x: Rows) -> Rows:
        """`x` on the model's device, with floating-point parts in the type of its first weights."""
        like = next(p for p in self.model.parameters() if p.is_floating_point() or p.is_complex())
        kind = like.dtype.to_real()
        return map_rows(lambda t: moved(t.to(kind) if t.is_floating_point() else t, like.device), x)

    def __call__(self, x: Rows) -> Tensor:
        rows = count_rows(x)
        # A copy, since the first layer may work in place.
        output = self.forward(self.model, map_rows(torch.clone, x))
        if not isinstance(output, Tensor):
            raise InputTypeError(
                f"The model returned a {type(output).__name__}, not a tensor. Pass "
                "forward=lambda model, x: ... to pick the prediction out of it."
            )
        if rows > 1 and (output.ndim == 0 or len(output) != rows):
            raise InputError(
                f"The model turned {rows} rows into an output of shape {tuple(output.shape)}. "
                "Its first axis must be the rows; pass forward= to arrange that."
            )
        return (torch.view_as_real(output) if output.is_complex() else output).reshape(rows, -1)

    @contextmanager
    def measuring(self) -> Iterator[Callable[[Rows], Tensor]]:
        """This function in eval mode, on rows from any device, leaving no trace."""
        with measuring(self.model) as run:
            set_eval_flags(self.model)
            yield lambda x: run(lambda: self(self.place(x)))
