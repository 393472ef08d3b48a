"""What the two rules share when they judge a training run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ntkstop.monitor.errors import LeftOut
from ntkstop.monitor.report import Check
from ntkstop.residuals.observations import Observations


@dataclass(frozen=True)
class Settings:
    """`on_kernel` is called whenever the present weights have given a kernel that is kept."""

    noise_variance: list[float] | None
    c: float
    residual: str
    optimizer: torch.optim.Optimizer | None
    full_batch: bool
    on_kernel: Callable[[], None]


@dataclass(frozen=True)
class Verdict:
    check: Check
    status: str


class Judge(ABC):
    """Its methods run inside `observations.measuring`.

    It begins with a first kernel at the present weights, or takes up `state` with the kernel there.
    """

    default_rows: int
    residuals: tuple[str, ...]  # the first is the default
    needs_plain_descent: bool

    noise_variance: list[float]
    left_out: LeftOut

    def __init__(
        self,
        observations: Observations,
        settings: Settings,
        step: int,
        state: dict[str, Any] | None,
    ) -> None:
        self.observations, self.settings = observations, settings

    @abstractmethod
    def check(self, step: int) -> Check:
        """The criterion at the present weights. Nothing changes."""

    @abstractmethod
    def judge(self, step: int, may_stop: bool) -> Verdict: ...

    @abstractmethod
    def final_estimate(self, step: int) -> tuple[float | None, LeftOut]:
        """For a run that ends between checks. Nothing changes."""

    @abstractmethod
    def doubts(self) -> list[str]: ...

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    def state_for_other_rows(self) -> dict[str, Any] | None:
        """What still holds when the rows are replaced."""
        return None


def numbers_of(*parts: Tensor) -> list[float]:
    """A check's one transfer to the host."""
    return torch.cat([part.reshape(-1) for part in parts]).tolist()
