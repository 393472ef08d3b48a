"""The settings that the monitor and the callback share, checked at the door."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ntkstop.monitor.adaptive import AdaptiveJudge
from ntkstop.monitor.judge import Judge
from ntkstop.monitor.paper import PaperJudge
from ntkstop.validation import (
    MIN_ROWS,
    as_noise_variance,
    choose,
    require_count,
    require_positive,
)

JUDGES: dict[str, type[Judge]] = {"adaptive": AdaptiveJudge, "paper": PaperJudge}


@dataclass
class Options:
    noise_variance: Any
    rule: str
    check_every: int | None
    max_rows: int | None
    residual: str | None
    c: float
    seed: int
    average: bool = False

    def __post_init__(self) -> None:
        as_noise_variance(self.noise_variance)
        residuals = self.judge.residuals
        # Plain values: a NumPy scalar or an enum in the state would break `weights_only=True`.
        self.rule = next(name for name in JUDGES if name == self.rule)
        self.c = require_positive(self.c, "c")
        self.seed = require_count(self.seed, "seed", least=0)
        if self.residual is not None:
            choose(dict.fromkeys(residuals), self.residual, f"residual for rule={self.rule!r}:")
        if self.average and self.judge.needs_plain_descent:
            raise ValueError(
                "rule='paper' covers the last iterate, and no average. Use rule='adaptive'."
            )
        if self.check_every is not None:
            self.check_every = require_count(self.check_every, "check_every")
        if self.max_rows is not None:
            self.max_rows = require_count(self.max_rows, "max_rows", least=MIN_ROWS)

    @property
    def judge(self) -> type[Judge]:
        return choose(JUDGES, self.rule, "rule")

    @property
    def rows(self) -> int:
        return self.max_rows or self.judge.default_rows
