"""Watching a training loss for the places where it takes a target from a prediction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ntkstop.replay.watcher import Replay, ReplayFinished, caller
from ntkstop.runtime.aliases import AutogradNode

_IN_PLACE = {"sub_", "subtract_", "__isub__"}
_DIFFERENCES = _IN_PLACE | {
    "sub", "subtract", "rsub", "__sub__", "__rsub__", "dist", "pairwise_distance",
    "mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "gaussian_nll_loss",
}  # fmt: skip
_OPERANDS = (("input", "x1"), ("target", "other", "x2"))


@dataclass(frozen=True)
class CallSite:
    """The `turn`-th subtraction at one place in the code, and which operand is the prediction."""

    code: Hashable
    turn: int
    side: int


@dataclass(frozen=True)
class Difference:
    """`prediction` and `target` are broadcast to one shape; `shapes` are those they came with.

    `node` is the subtraction's in the graph. `stand_in` took the prediction's place, if any did.
    """

    prediction: Tensor
    target: Tensor
    shapes: tuple[tuple[int, ...], ...]
    node: AutogradNode = None
    stand_in: Tensor | None = None


class DifferenceReplay(Replay):
    """Finds the subtractions.

    Args:
        wanted: End as soon as these differences are known. They need no gradient.
        errors: At the places in the code that it names, the loss is shown this error in every
            entry, so that its slope there is each entry's weight.
        stretch: Show it this multiple of each entry's own error there instead.
    """

    found: dict[CallSite, Difference]

    def __init__(
        self,
        wanted: Collection[CallSite] = (),
        errors: Mapping[Hashable, float] | None = None,
        stretch: float | None = None,
    ) -> None:
        super().__init__()
        self._wanted = {(site.code, site.turn): site for site in wanted}
        self._errors = errors or {}
        self._stretch = stretch
        self._turns: Counter[Hashable] = Counter()

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in _DIFFERENCES:
            return self._subtract(func, list(args), dict(kwargs))
        return func(*args, **kwargs)

    def _subtract(self, func: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        for names in _OPERANDS[len(args) :]:
            args += [kwargs.pop(name) for name in names if name in kwargs]
        operands = args[:2]
        site = self._site_of(operands, kwargs)
        if site is None:
            return func(*args, **kwargs)
        found = _difference_of(operands[site.side], operands[1 - site.side].detach())
        if self._wanted:
            self.found[site] = found
            if len(self.found) == len(self._wanted):
                raise ReplayFinished
            return func(*args, **kwargs)
        stand_in = None
        if site.code in self._errors:
            stand_in = self._show_error(site, found, args)
        result = func(*args, **kwargs)
        if stand_in is not None and func.__name__ in _IN_PLACE:
            result = operands[0].copy_(result)
        self.found[site] = replace(found, node=result.grad_fn, stand_in=stand_in)
        return result

    def _site_of(self, operands: list[Any], kwargs: dict[str, Any]) -> CallSite | None:
        """None if this subtraction is not wanted, or takes no target from a prediction."""
        has_two_tensors = sum(isinstance(operand, Tensor) for operand in operands) == 2
        if not has_two_tensors or kwargs.get("alpha", 1) != 1:
            return None
        code = caller()
        self._turns[code] += 1
        turn = self._turns[code]
        if self._wanted:
            return self._wanted.get((code, turn))
        first, second = operands
        if first.requires_grad == second.requires_grad:
            return None
        return CallSite(code, turn, side=int(second.requires_grad))

    def _show_error(self, site: CallSite, found: Difference, args: list[Any]) -> Tensor:
        """Exchange the operands in `args`, and give what stands in for the prediction."""
        if self._stretch is not None:
            stand_in = found.target + self._stretch * (found.prediction - found.target)
            args[site.side] = stand_in
            args[1 - site.side] = found.target.clone()
            return stand_in
        stand_in = torch.full_like(found.prediction, self._errors[site.code]).requires_grad_()
        args[site.side] = stand_in.clone()
        # Times zero keeps a NaN, which a later line may look for.
        args[1 - site.side] = found.target.to(stand_in.dtype) * 0
        return stand_in

    def slopes(self) -> dict[CallSite, Tensor]:
        """The loss's gradient at each stand-in that it depends on."""
        stand_ins = {site: d.stand_in for site, d in self.found.items() if d.stand_in is not None}
        return self.slopes_at(stand_ins, retain_graph=True)


def _difference_of(prediction: Tensor, target: Tensor) -> Difference:
    """It holds copies, since later lines may work in place."""
    shapes = (tuple(prediction.shape), tuple(target.shape))
    if prediction.shape != target.shape:
        shape = torch.broadcast_shapes(*shapes)
        if prediction.shape != shape:
            prediction = prediction.expand(shape)
        target = target.expand(shape)
    return Difference(prediction.clone(), target.clone(), shapes)
