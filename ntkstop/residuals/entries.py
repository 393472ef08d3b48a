"""The observations that the rule sees: entries (row, output), a few for each row."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ntkstop.residuals.grid import Array, Grid
from ntkstop.validation import require_rows

# Each further entry of a row costs a backward pass, and tells less than a new row would.
# With few rows there are more, up to this many in all.
ENTRIES_PER_ROW, LEAST_ENTRIES = 5, 512
# The nodes or tokens of a batch may cost a backward pass each, so they are sampled too.
UNNAMED_ENTRIES = 1024
# Outputs are told apart if they are few, or if each has this many entries.
FEW_OUTPUTS, ENTRIES_PER_OUTPUT = 32, 50
_EQUAL_WEIGHTS = 1e-3


def require_finite_grid(grid: Grid, keys: list[Any] | None) -> None:
    reached = grid.weights != 0  # true of a NaN too
    causes = {
        "y holds NaN or infinite values that reach the loss": grid.targets,
        "x holds NaN or infinite values, or the model's predictions do": grid.residuals,
        "The loss's weights hold NaN or infinite values": grid.weights,
    }
    for cause, values in causes.items():
        if len(rows := np.flatnonzero((reached & ~np.isfinite(values)).any(1))):
            where = f", as in row {keys[rows[0]]}" if keys else ""
            raise ValueError(
                f"{cause}{where}. Drop or fill those rows, or mask them before the subtraction."
            )


def pick_entries(
    grid: Grid, draws: np.random.Generator, per_row: int, most: int
) -> tuple[Array, Array, Array]:
    """The row, the output and the rank within its row of each entry that is judged, by row."""
    usable = grid.weights > 0
    if usable.shape[1] > per_row:
        ranks = np.where(usable, draws.random(usable.shape), 2).argsort(1).argsort(1)
        usable &= ranks < per_row
    if not grid.by_row and usable.sum() > most:
        usable &= (draws.permutation(len(usable)) < len(usable) * most // usable.sum())[:, None]
    rows, outputs = usable.nonzero()
    return rows, outputs, usable.cumsum(1)[rows, outputs] - 1


@dataclass(frozen=True)
class Entries:
    """One value for each observation. `rows` counts through all batches."""

    rows: Array
    batches: Array
    outputs: Array
    weights: Array
    targets: Array
    residuals: Array

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def output_count(self) -> int:
        return int(self.outputs.max()) + 1

    @property
    def groups(self) -> Array:
        """Each entry's output if each has its own spread and noise; else zero for all."""
        counts = np.bincount(self.outputs)
        enough = len(counts) <= FEW_OUTPUTS and counts.min() >= ENTRIES_PER_OUTPUT
        return self.outputs * (enough or (len(counts) <= ENTRIES_PER_ROW and counts.min() > 2))

    def equals(self, fingerprint: list[float]) -> bool:
        return bool(np.allclose(self.fingerprint(), fingerprint, rtol=1e-4, atol=0))

    def fingerprint(self) -> list[float]:
        """Tells whether two readings have the same targets in the same order."""
        centered = self.targets - self.targets.mean()
        return [len(self), float(centered @ centered), float(np.diff(centered) @ np.diff(centered))]


def joined_entries(parts: list[Entries]) -> Entries:
    """Those of all batches, with outputs numbered from zero and weights whose mean is one."""
    found = {f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Entries)}
    sizes = [int(part.rows.max(initial=-1)) + 1 for part in parts]
    lengths = list(map(len, parts))
    found["rows"] = found["rows"] + np.repeat(np.cumsum([0, *sizes[:-1]]), lengths)
    found["batches"] = np.repeat(np.arange(len(parts)), lengths)
    require_rows(len(found["rows"]) and len(np.unique(found["rows"])))
    found["outputs"] = np.unique(found["outputs"], return_inverse=True)[1]
    found["weights"] = _sample_weights(
        found["weights"], found["batches"], found["outputs"], np.array(sizes)
    )
    entries = Entries(**found)
    groups = entries.groups
    for group in range(groups.max() + 1):
        if np.ptp(entries.targets[groups == group]) == 0:
            which = f"Column {group} of y" if groups.any() else "y"
            raise ValueError(
                f"{which} is constant, so there is nothing to learn. "
                "Check that it is the right target."
            )
    return entries


def group_means(values: Array, groups: Array) -> Array:
    return np.bincount(groups, values) / np.bincount(groups).clip(1)


def _sample_weights(slopes: Array, batches: Array, outputs: Array, batch_rows: Array) -> Array:
    """The slopes, less what a batch's size and an output's factor in the loss put into them."""
    cells = np.unique(batches * (outputs.max() + 1) + outputs, return_inverse=True)[1]
    uneven = np.abs(slopes / group_means(slopes, cells)[cells] - 1).max()
    if uneven < _EQUAL_WEIGHTS and cells.max() + 1 < len(cells):
        return np.ones_like(slopes)
    # The loss is a sum over the batch, or a mean.
    weights = min(slopes, slopes * batch_rows[batches], key=lambda w: float(np.log(w).var()))
    return np.asarray(weights / group_means(weights, outputs)[outputs])
