"""An entry is one output of one row. The rule observes entries, each with a target and a weight.

The criterion assumes one σ² for all. So an entry's target and its gradient are both multiplied by
√(weight / variance of its output's targets), as in weighted least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ntkstop.runtime.rows import Array

# Outputs are told apart if they are very few, or if they are few and each has this many entries.
VERY_FEW_OUTPUTS = 5
FEW_OUTPUTS = 32
ENTRIES_PER_OUTPUT = 50
# Targets or weights that have moved by less than this fraction of their spread count as the same.
DRIFT = 0.03


def means_by(labels: Array, values: Array) -> Array:
    return np.bincount(labels, values) / np.bincount(labels).clip(1)


def are_close(values: Array, others: Array) -> bool:
    """Missing values count as zero."""
    if values.shape != others.shape:
        return False
    values = np.nan_to_num(values, posinf=0, neginf=0)
    others = np.nan_to_num(others, posinf=0, neginf=0)
    size = others.std() if np.ptp(others) > 1e-3 * np.abs(others).max() else np.abs(others).max()
    return bool(np.sqrt(np.mean((values - others) ** 2)) <= DRIFT * size)


@dataclass(frozen=True)
class Entries:
    """Each array has one value for each entry, and `targets` has columns, such as its classes.

    The entries of one row lie side by side.
    """

    rows: Array
    outputs: Array
    weights: Array
    targets: Array
    groups: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> int:
        return int(self.targets.shape[1])

    @property
    def output_count(self) -> int:
        return int(self.outputs.max()) + 1

    @cached_property
    def pools(self) -> Array:
        """Entries of one pool share a spread and a σ²: a pool for each output, or one for all."""
        counts = np.bincount(self.outputs)
        enough = len(counts) <= FEW_OUTPUTS and counts.min() >= ENTRIES_PER_OUTPUT
        are_apart = enough or (len(counts) <= VERY_FEW_OUTPUTS and counts.min() > 2)
        # An output whose target never varies, as a label that no row has, has no spread of its own.
        if are_apart and all(self._varies(output) for output in range(len(counts))):
            return self.outputs
        return np.zeros_like(self.outputs)

    def _varies(self, output: int) -> bool:
        return bool(np.ptp(self.targets[self.outputs == output], axis=0).any())

    def centered(self, values: Array) -> Array:
        means = np.stack([means_by(self.pools, self.weights * column) for column in values.T], 1)
        means /= means_by(self.pools, self.weights)[:, None]
        return np.asarray(values - means[self.pools])

    @cached_property
    def variances(self) -> Array:
        """For each entry, that of its pool's targets."""
        squares = self.weights * (self.centered(self.targets) ** 2).mean(1)
        return np.asarray(means_by(self.pools, squares)[self.pools])

    @cached_property
    def scale(self) -> Array:
        """Makes all noise about equal, so that an output in large units drowns no other."""
        return np.asarray(np.sqrt(self.weights / self.variances))

    def standardized(self, *candidates: Array) -> Array:
        """Their columns side by side, as a ridge fit takes them."""
        return np.hstack([self.scale[:, None] * self.centered(values) for values in candidates])

    def by_output(self, squares: Array) -> list[float]:
        """The means of standardized `squares`, in the units of each output."""
        means = means_by(self.pools, self.variances * squares)
        return np.resize(means, self.output_count).tolist()  # type: ignore[no-any-return]

    def fingerprint(self) -> list[float]:
        """Tells whether two readings have the same targets in the same order."""
        centered = (self.targets - self.targets.mean()).ravel()
        return [len(self), float(centered @ centered), float(np.diff(centered) @ np.diff(centered))]

    def are_like(self, other: Entries) -> bool:
        """Whether the targets and the weights are those of `other`, but for a slight drift."""
        return are_close(self.targets, other.targets) and are_close(self.weights, other.weights)


def same_fingerprint(one: list[float] | None, other: list[float] | None) -> bool:
    return bool(one and other and np.allclose(one, other, rtol=1e-4, atol=0))
