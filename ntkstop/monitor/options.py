"""What the user chose, on any front end, checked at the door."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ntkstop.residuals.batches import MAX_ROWS
from ntkstop.runtime.groups import as_labels
from ntkstop.runtime.validation import (
    MIN_ROWS,
    as_noise_variance,
    choose,
    require_count,
    require_positive,
)

# Whose residual each rule can test.
RESIDUALS = {"adaptive": ("network",), "paper": ("kernel", "network")}
# The paper's rule decomposes the whole kernel.
PAPER_ROWS = 4000


@dataclass
class Options:
    noise_variance: Any = None
    rule: str = "adaptive"
    check_every: int | None = None
    max_rows: int | None = None
    residual: str | None = None
    c: float = 1.0
    seed: int = 0
    average: bool = False
    groups: Any = None

    def __post_init__(self) -> None:
        as_noise_variance(self.noise_variance)
        residuals = choose(RESIDUALS, self.rule, "rule")
        # Plain values: a NumPy scalar or an enum in the state would break `weights_only=True`.
        self.rule = next(name for name in RESIDUALS if name == self.rule)
        self.groups = as_labels(self.groups, self.rule)
        self.c = require_positive(self.c, "c")
        self.seed = require_count(self.seed, "seed", least=0)
        if self.residual is not None:
            choose(dict.fromkeys(residuals), self.residual, f"residual for rule={self.rule!r}:")
        if self.average and self.is_paper:
            raise ValueError(
                "rule='paper' covers the last iterate, and no average. Use rule='adaptive'."
            )
        if self.check_every is not None:
            self.check_every = require_count(self.check_every, "check_every")
        if self.max_rows is not None:
            self.max_rows = require_count(self.max_rows, "max_rows", least=MIN_ROWS)

    @property
    def is_paper(self) -> bool:
        return self.rule == "paper"

    @property
    def rows(self) -> int:
        return self.max_rows or (PAPER_ROWS if self.is_paper else MAX_ROWS)
