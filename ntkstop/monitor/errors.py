"""The errors to expect on new rows, from the leave-one-out residuals that the rule computes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import harmonic_mean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.residuals.entries import group_means
from ntkstop.residuals.grid import Array


@dataclass(frozen=True)
class ErrorCurve:
    """A kernel's training and leave-one-out MSE along its ridges, from the closest fit up."""

    training: list[float]
    left_out: list[float]

    def test_mse(self, training_mse: float) -> float:
        """A network is taken to overfit by as much as the ridge fit with its training MSE."""
        gaps = np.subtract(self.left_out, self.training).clip(0)
        return training_mse + float(np.interp(training_mse, self.training, gaps))


def estimated_mse(first: ErrorCurve, current: ErrorCurve, training_mse: float) -> float:
    """The first kernel lacks the learned features, and the current one has seen the labels.

    The harmonic mean, since the first can be far too high, and the current one only somewhat low.
    """
    if not math.isfinite(training_mse):
        return math.inf
    return harmonic_mean([curve.test_mse(training_mse) for curve in (first, current)])


@dataclass(frozen=True)
class LeftOut:
    """For each entry: its error if left out, as a multiple of the root of the estimated MSE.

    `groups` tells the outputs apart if they are few, and `keys` names the rows if they are known.
    """

    errors: Array
    groups: Array
    keys: list[Any] | None

    def bounds(self, coverage: float) -> list[float]:
        found = []
        for group in range(self.groups.max() + 1):
            errors = np.sort(self.errors[self.groups == group])
            found.append(
                float(errors[min(math.ceil(coverage * (len(errors) + 1)), len(errors)) - 1])
            )
        return found

    def worst(self, count: int) -> list[tuple[Any, float]]:
        """A row's worst output counts, each measured against its own typical error."""
        assert self.keys is not None
        typical = np.sqrt(group_means(self.errors**2, self.groups))[self.groups]
        rows: dict[str, tuple[Any, float]] = {}
        for entry in np.argsort(-self.errors / typical, kind="stable"):
            if len(rows) == count:
                break
            rows.setdefault(repr(self.keys[entry]), (self.keys[entry], float(self.errors[entry])))
        return list(rows.values())

    def state(self) -> dict[str, Any]:
        keys: Any = self.keys
        if keys is not None and all(type(key) is int for key in keys):
            keys = torch.tensor(keys, device="cpu")
        elif keys is not None and not all(map(_is_plain, keys)):
            keys = None
        groups = torch.from_numpy(self.groups.astype(np.uint8))
        return {"errors": torch.from_numpy(self.errors), "groups": groups, "keys": keys}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> LeftOut:
        keys = state["keys"].tolist() if isinstance(state["keys"], Tensor) else state["keys"]
        return cls(state["errors"].cpu().numpy(), state["groups"].cpu().long().numpy(), keys)


def _is_plain(key: Any) -> bool:
    """Whether it loads with `weights_only=True`."""
    return (
        all(map(_is_plain, key)) if type(key) in (tuple, list) else type(key) in (int, str, float)
    )
