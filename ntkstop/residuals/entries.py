"""Picking the entries (row, output) that are judged: a few for each row."""

from __future__ import annotations

from typing import Any

import numpy as np

from ntkstop.residuals.reading import Reading
from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import require_rows
from ntkstop.spectral.entries import Entries, means_by

# Each further entry of a row costs a backward pass, and tells less than a new row would.
# With few rows there are more, up to this many in all.
ENTRIES_PER_ROW, LEAST_ENTRIES = 5, 512
# The nodes or tokens of a batch may cost a backward pass each, so they are sampled too.
UNNAMED_ENTRIES = 1024
_EQUAL_WEIGHTS = 1e-3


def require_finite_reading(reading: Reading, keys: list[Any] | None) -> None:
    reached = reading.weights != 0  # true of a NaN too
    causes = {
        "y holds NaN or infinite values that reach the loss": reading.targets,
        "x holds NaN or infinite values, or the model's predictions do": reading.residuals,
        "The loss's weights hold NaN or infinite values": reading.weights,
    }
    for cause, values in causes.items():
        if len(rows := np.flatnonzero((reached & ~np.isfinite(values)).any(1))):
            where = f", as in row {keys[rows[0]]}" if keys else ""
            raise ValueError(
                f"{cause}{where}. Drop or fill those rows, or mask them before the subtraction."
            )


def pick_entries(
    reading: Reading, draws: np.random.Generator, per_row: int, most: int
) -> tuple[Array, Array, Array]:
    """The row, the output and the rank within its row of each entry that is judged, by row."""
    usable = reading.weights > 0
    if usable.shape[1] > per_row:
        ranks = np.where(usable, draws.random(usable.shape), 2).argsort(1).argsort(1)
        usable &= ranks < per_row
    if not reading.by_row and usable.sum() > most:
        usable &= (draws.permutation(len(usable)) < len(usable) * most // usable.sum())[:, None]
    rows, outputs = usable.nonzero()
    return rows, outputs, usable.cumsum(1)[rows, outputs] - 1


def joined_entries(parts: list[Entries]) -> Entries:
    """Those of all batches, with outputs numbered from zero and weights whose mean is one."""
    rows, outputs, slopes, targets = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("rows", "outputs", "weights", "targets")
    )
    sizes = np.array([part.rows.max(initial=-1) + 1 for part in parts])
    batches = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    rows = rows + (sizes.cumsum() - sizes)[batches]
    require_rows(len(np.unique(rows)))
    outputs = np.unique(outputs, return_inverse=True)[1]
    entries = Entries(rows, outputs, _sample_weights(slopes, batches, outputs, sizes), targets)
    for pool in range(entries.pools.max() + 1):
        if np.ptp(targets[entries.pools == pool]) == 0:
            which = f"Column {pool} of y" if entries.pools.any() else "y"
            raise ValueError(
                f"{which} is constant, so there is nothing to learn. "
                "Check that it is the right target."
            )
    return entries


def _sample_weights(slopes: Array, batches: Array, outputs: Array, batch_rows: Array) -> Array:
    """The slopes, less what a batch's size and an output's factor in the loss put into them."""
    cells = np.unique(batches * (outputs.max() + 1) + outputs, return_inverse=True)[1]
    uneven = np.abs(slopes / means_by(cells, slopes)[cells] - 1).max()
    if uneven < _EQUAL_WEIGHTS and cells.max() + 1 < len(cells):
        return np.ones_like(slopes)
    # The loss is a sum over the batch, or a mean.
    weights = min(slopes, slopes * batch_rows[batches], key=lambda w: float(np.log(w).var()))
    return np.asarray(weights / means_by(outputs, weights)[outputs])
