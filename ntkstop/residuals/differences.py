"""Watching a training loss for the places where it takes a target from a prediction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ntkstop.residuals.replay import Known, Replay, caller

_IN_PLACE = {"sub_", "subtract_", "__isub__"}
_DIFFERENCES = _IN_PLACE | {
    "sub", "subtract", "rsub", "__sub__", "__rsub__", "dist", "pairwise_distance",
    "mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "gaussian_nll_loss",
}  # fmt: skip
_OPERANDS = (("input", "x1"), ("target", "other", "x2"))


@dataclass(frozen=True)
class Site:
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
    node: Any = None
    stand_in: Tensor | None = None


class DifferenceReplay(Replay):
    """Finds the subtractions.

    Args:
        wanted: End as soon as these differences are known. They need no gradient.
        errors: At the places in the code that it names, the loss is shown this error in every
            entry, so that its slope there is each entry's weight.
        stretch: Show it this multiple of each entry's own error there instead.
    """

    found: dict[Site, Difference]

    def __init__(
        self,
        wanted: Collection[Site] = (),
        errors: Mapping[Hashable, float] | None = None,
        stretch: float | None = None,
    ) -> None:
        super().__init__()
        self._wanted = {(site.code, site.turn): site for site in wanted}
        self._errors, self._stretch, self._turns = errors or {}, stretch, Counter[Hashable]()

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in _DIFFERENCES:
            return self._subtract(func, list(args), dict(kwargs))
        return func(*args, **kwargs)

    def _subtract(self, func: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        for names in _OPERANDS[len(args) :]:
            args += [kwargs.pop(name) for name in names if name in kwargs]
        pair = args[:2]
        if sum(isinstance(part, Tensor) for part in pair) < 2 or kwargs.get("alpha", 1) != 1:
            return func(*args, **kwargs)
        code = caller()
        self._turns[code] += 1
        site = self._wanted.get((code, self._turns[code]))
        if not self._wanted and pair[0].requires_grad != pair[1].requires_grad:
            site = Site(code, self._turns[code], side=int(pair[1].requires_grad))
        if site is None:
            return func(*args, **kwargs)
        shapes = tuple(tuple(pair[i].shape) for i in (site.side, 1 - site.side))
        shape = torch.broadcast_shapes(*shapes)
        # Copies, since later lines may work in place.
        prediction, target = (
            (part if part.shape == shape else part.expand(shape)).clone()
            for part in (pair[site.side], pair[1 - site.side].detach())
        )
        if self._wanted:
            self.found[site] = Difference(prediction, target, shapes)
            if len(self.found) == len(self._wanted):
                raise Known
            return func(*args, **kwargs)
        stand_in = None
        if code in self._errors and self._stretch is not None:
            stand_in = args[site.side] = target + self._stretch * (prediction - target)
            args[1 - site.side] = target.clone()
        elif code in self._errors:
            stand_in = torch.full_like(prediction, self._errors[code]).requires_grad_()
            # Times zero keeps a NaN, which a later line may look for.
            args[site.side], args[1 - site.side] = stand_in.clone(), target.to(stand_in.dtype) * 0
        result = func(*args, **kwargs)
        if stand_in is not None and func.__name__ in _IN_PLACE:
            result = pair[0].copy_(result)
        self.found[site] = Difference(prediction, target, shapes, result.grad_fn, stand_in)
        return result

    def slopes(self) -> dict[Site, Tensor]:
        """The loss's gradient at each stand-in that it depends on."""
        shown = {site: d.stand_in for site, d in self.found.items() if d.stand_in is not None}
        if not shown or self.loss is None or not self.loss.requires_grad:
            return {}
        found = torch.autograd.grad(
            self.loss.sum(), list(shown.values()), allow_unused=True, retain_graph=True
        )
        return {site: g for site, g in zip(shown, found, strict=True) if g is not None}
