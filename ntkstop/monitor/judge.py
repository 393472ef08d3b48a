"""What the two rules share when they judge a training run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ntkstop.monitor.report import Check
from ntkstop.monitor.sample import Sample


@dataclass(frozen=True)
class Settings:
    noise_variance: list[float] | None
    c: float
    residual: str
    optimizer: torch.optim.Optimizer | None
    full_batch: bool


@dataclass(frozen=True)
class Verdict:
    check: Check
    status: str


def read_check(
    step: int, summary: list[Tensor], noise_variance: list[float], scales: Tensor, ratios: Tensor
) -> Check:
    """`summary` is (ratio, training MSE, N). This is a check's one transfer to the host."""
    ratio, mse, dimension, *curves = torch.cat([torch.stack(summary), scales, ratios]).tolist()
    noise, half = sum(noise_variance) / len(noise_variance), len(curves) // 2
    return Check(step, ratio, mse, noise, dimension, tuple(curves[:half]), tuple(curves[half:]))


class Judge(ABC):
    default_rows: int
    residuals: tuple[str, ...]  # the first is the default
    needs_plain_descent: bool

    noise_variance: list[float]
    anchor: list[Tensor]  # the weights at which the present kernel was built

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.sample, self.settings = sample, settings

    @staticmethod
    @abstractmethod
    def require_rows(rows: int, limit: int) -> None:
        """Refuse training rows that cannot be judged from `limit` of them."""

    @abstractmethod
    def judge(self, step: int) -> Verdict: ...

    @abstractmethod
    def doubts(self) -> list[str]: ...

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What `restore` needs, besides the anchor."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Take up a stored run. The model has the anchor's weights, if they were stored."""
