"""The left-out errors that a report keeps, for its bound and its worst rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ntkstop.runtime.rows import Array
from ntkstop.spectral.entries import means_by


@dataclass(frozen=True)
class LeftOut:
    """For each entry: its error if left out, as a multiple of the root of the estimated MSE.

    `pools` tells the outputs apart if they are few, and `keys` names the rows if they are known.
    """

    errors: Array
    pools: Array
    keys: list[Any] | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # skorch nets are pickled with their reports, and `pools` was once called "groups".
        vars(self).update({"pools" if k == "groups" else k: v for k, v in state.items()})

    def bounds(self, coverage: float) -> list[float]:
        found = []
        for pool in range(self.pools.max() + 1):
            errors = np.sort(self.errors[self.pools == pool])
            found.append(
                float(errors[min(math.ceil(coverage * (len(errors) + 1)), len(errors)) - 1])
            )
        return found

    def worst(self, count: int) -> list[tuple[Any, float]]:
        """A row's worst output counts, each measured against its own typical error."""
        assert self.keys is not None
        typical = np.sqrt(means_by(self.pools, self.errors**2))[self.pools]
        rows: dict[str, tuple[Any, float]] = {}
        for entry in np.argsort(-self.errors / typical, kind="stable"):
            if len(rows) == count:
                break
            rows.setdefault(repr(self.keys[entry]), (self.keys[entry], float(self.errors[entry])))
        return list(rows.values())
