"""What the user chose, on any front end, checked at the door."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from torch import nn

from ntkstop.batches.source import MAX_ROWS
from ntkstop.kernels.predictor import Forward
from ntkstop.readers.choice import Hints, Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.runtime.aliases import Groups, NoiseVariance, Pair
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import as_labels
from ntkstop.runtime.validation import (
    MIN_ROWS,
    as_noise_variance,
    choose,
    require_count,
    require_positive,
)

RULES = {name: name for name in ("adaptive", "paper")}
# Whose residual the paper's rule can test.
RESIDUALS = dict.fromkeys(("kernel", "network"))
# The paper's rule decomposes the whole kernel.
PAPER_ROWS = 4000

WidthOption = bool | Callable[[int], nn.Module]


@dataclass
class Options:
    noise_variance: NoiseVariance = None
    rule: str = "adaptive"
    check_every: int | None = None
    max_rows: int | None = None
    residual: str | None = None
    c: float = 1.0
    seed: int = 0
    average: bool | None = None
    groups: Groups = None
    unpack: Unpack | None = None
    forward: Forward | None = None
    data: Pair | None = None
    width_advice: WidthOption = False
    checkpoint: bool | str | os.PathLike[str] = True
    verbose: bool = True
    loss: Loss | None = None
    restore_best: bool = True

    @classmethod
    def given(cls, names: dict[str, Any]) -> dict[str, Any]:
        return {field.name: names[field.name] for field in fields(cls) if field.name in names}

    @classmethod
    def among(cls, names: dict[str, Any]) -> Options:
        """The options among a front end's arguments, each of which has the name of its option."""
        return cls(**cls.given(names))

    def __post_init__(self) -> None:
        as_noise_variance(self.noise_variance)
        # Plain values: a NumPy scalar or an enum in the state would break `weights_only=True`.
        self.rule = choose(RULES, self.rule, "rule")
        self.groups = as_labels(self.groups, self.rule)
        self.c = require_positive(self.c, "c")
        self.seed = require_count(self.seed, "seed", least=0)
        if self.residual is not None:
            choose(RESIDUALS, self.residual, "residual")
            if not self.is_paper:
                raise InputError("residual is an option of rule='paper' alone. Leave it out.")
        if self.average and self.is_paper:
            raise InputError(
                "rule='paper' covers the last iterate, and no average. Use rule='adaptive'."
            )
        is_pair = isinstance(self.data, tuple | list) and len(self.data) == 2
        if self.data is not None and not is_pair:
            raise InputError(f"data must be a pair (x, y); got a {type(self.data).__name__}.")
        if self.check_every is not None:
            self.check_every = require_count(self.check_every, "check_every")
        if self.max_rows is not None:
            self.max_rows = require_count(self.max_rows, "max_rows", least=MIN_ROWS)

    @property
    def hints(self) -> Hints:
        tells_noise = self.noise_variance is not None
        return Hints(self.unpack, self.forward, self.data, self.loss, tells_noise)

    @property
    def is_paper(self) -> bool:
        return self.rule == "paper"

    def averages(self, is_averaged_already: bool) -> bool:
        if self.average is None:
            return not (self.is_paper or is_averaged_already)
        return self.average

    @property
    def rows(self) -> int:
        return self.max_rows or (PAPER_ROWS if self.is_paper else MAX_ROWS)
