"""Networks under full-batch gradient descent on one target: the paper's setting."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ntkstop.networks import TwoLayerNet
from ntkstop.runtime.aliases import Groups
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import group_numbers
from ntkstop.runtime.rows import Rows
from ntkstop.runtime.validation import as_targets
from ntkstop.width.families import Factory, Networks
from ntkstop.width.search import SEARCHES, AdaptiveSearch, SearchResult

RANK = 1500
# Past so many rows the rank shrinks, so that the O(n r²) of the spectrum grows no further.
FULL_RANK_ROWS = 50_000
LEAST_RANK = 500
ADAPTIVE_BIAS_SCALE = 1.0


def network_options(rule: str, activation: str, seed: int) -> dict[str, Any]:
    """The arguments of the `TwoLayerNet` that is analysed, besides its sizes."""
    # With the paper's zero biases all kinks pass through the origin, so the kernel is poor.
    biases = {"bias_scale": ADAPTIVE_BIAS_SCALE} if rule == "adaptive" else {}
    return {"activation": activation, **biases, "seed": seed}


def _as_table(x: Rows) -> Tensor:
    if not isinstance(x, Tensor) or x.ndim not in (1, 2) or not x.numel():
        raise InputError(
            "The two-layer network takes x of shape (rows, inputs). Flatten x, or pass your own "
            "network as model=lambda width: ..."
        )
    table = x.reshape(len(x), -1)
    return table if table.is_floating_point() else table.float()


@dataclass(frozen=True)
class Descent:
    """The arguments of `recommend_width` that bear on it."""

    noise_variance: list[float] | None = None
    rule: str = "adaptive"
    seed: int = 0
    activation: str = "relu"
    refine: int = 1
    max_width: int | None = None
    rank: int | None = None
    c: float = 1.0
    c_tilde: float | None = None
    groups: Groups = None

    def family(self, x: Rows, y: Tensor, model: Factory | None, device: torch.device) -> Networks:
        """Without a `model`, it is of `TwoLayerNet`."""
        targets = as_targets(y, len(y))
        rows = len(targets)
        is_paired = model is None
        if model is None:
            x = _as_table(x)
            options = network_options(self.rule, self.activation, self.seed)
            model = partial(TwoLayerNet, x.shape[1], **options)
        rank = self.rank or max(LEAST_RANK, round(RANK * min(1, FULL_RANK_ROWS / rows) ** 0.5))
        groups = group_numbers(self.groups, rows, self.rule)
        return Networks(x, targets, self.seed, device, model, rank, is_paired, groups)

    def search(
        self, family: Networks, widths: list[int] | None, progress: Callable[[int], None] | None
    ) -> SearchResult:
        return SEARCHES[self.rule](
            family,
            self.noise_variance,
            c=self.c,
            c_tilde=self.c_tilde,
            refine=self.refine,
            max_width=self.max_width,
            progress=progress,
            widths=widths,
        ).run()

    def at_each(self, family: Networks, widths: list[int]) -> SearchResult:
        """The steps and the learning rate of all these widths."""
        return AdaptiveSearch(family, self.noise_variance, c=self.c, c_tilde=self.c_tilde).of(
            widths
        )
