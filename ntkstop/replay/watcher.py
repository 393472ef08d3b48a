"""One run of the training loss, watched call by call."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DROPOUTS = {
    "dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout", "feature_alpha_dropout",
}  # fmt: skip
_DROPOUT_OF_ATTENTION = 4  # its position among the arguments

Key = TypeVar("Key")


class ReplayFinished(BaseException):
    """Ends a replay. The user's own `except Exception` does not catch it."""


def caller() -> Hashable:
    """The user's line that is running. A count alone would shift when a branch is skipped."""
    frame = inspect.currentframe()
    # Under `loss=F.cross_entropy` there is no such line. Whoever asked for the replay is none.
    while frame is not None and frame.f_code is not Replay.run.__code__:
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(("torch.", "ntkstop.")):
            return frame.f_code, frame.f_lineno
        frame = frame.f_back
    return None


class Replay(TorchFunctionMode):
    """It runs without dropout, and ends at the first backward pass after something was `found`."""

    found: dict[Any, Any]

    def __init__(self) -> None:
        super().__init__()
        self.found = {}
        self.loss: Tensor | None = None

    def run(self, loss: Callable[[], Any]) -> None:
        with suppress(ReplayFinished), self:
            result = loss()
            if isinstance(result, Mapping):
                result = result.get("loss")
            if isinstance(result, Tensor):
                self.loss = result

    def slopes_at(self, tensors: dict[Key, Tensor], retain_graph: bool) -> dict[Key, Tensor]:
        """The loss's gradient at each of the tensors that it depends on."""
        if not tensors or self.loss is None or not self.loss.requires_grad:
            return {}
        gradients = torch.autograd.grad(
            self.loss,
            list(tensors.values()),
            torch.ones_like(self.loss),
            allow_unused=True,
            retain_graph=retain_graph,
        )
        pairs = zip(tensors, gradients, strict=True)
        return {key: gradient for key, gradient in pairs if gradient is not None}

    def ends_at_backward(self) -> bool:
        return bool(self.found)

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        if name in _DROPOUTS and args:
            return args[0]
        if name == "backward":
            self.loss = args[0] if isinstance(args[0], Tensor) else args[0][0]
            if self.ends_at_backward():
                raise ReplayFinished
            return None
        if name == "scaled_dot_product_attention":
            if len(args) > _DROPOUT_OF_ATTENTION:
                args = (*args[:_DROPOUT_OF_ATTENTION], 0.0, *args[_DROPOUT_OF_ATTENTION + 1 :])
            else:
                kwargs = kwargs | {"dropout_p": 0.0}
        return self.call(name, func, args, kwargs)


class LossReplay(Replay):
    """It looks for nothing, and so ends at the first backward pass."""

    def ends_at_backward(self) -> bool:
        return True
