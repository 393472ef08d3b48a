"""Noticing rows that are overlapping windows of one series."""

from __future__ import annotations

import numpy as np
import torch

from ntkstop.residuals.batches import Batches, likely_rows
from ntkstop.runtime.preservation import tensors_in
from ntkstop.runtime.rows import Array, on_host

MOST_VALUES = 2**17
# Of all runs of three values, this share recurs elsewhere in a row, beyond what chance gives.
RECURRING_SHARE = 0.3


def _codes(first: Array, second: Array, third: Array) -> Array:
    return np.asarray(first + np.pi * second + np.e**2 * third)


def _recurring(table: Array) -> float:
    """Runs that recur at another position, less those that recur backwards, as chance would."""
    parts = table[:, :-2], table[:, 1:-1], table[:, 2:]
    varied = (parts[0] != parts[1]) & (parts[1] != parts[2]) & (parts[0] != parts[2])
    if varied.mean() < 0.5:
        return 0.0
    forward, backward = _codes(*parts)[varied], _codes(*parts[::-1])[varied]
    positions = varied.nonzero()[1]
    codes, first, index = np.unique(forward, return_index=True, return_inverse=True)
    shifted = np.bincount(index, positions != positions[first][index]) > 0
    mirrored = codes[np.searchsorted(codes, backward).clip(max=len(codes) - 1)] == backward
    return float(shifted[index].mean() - mirrored.mean())


def rows_overlap(batches: Batches) -> bool:
    tables: dict[tuple[int, ...], list[Array]] = {}
    room = MOST_VALUES
    for number in range(len(batches)):
        batch = batches.stored(number)
        rows = batches.rows(number) or likely_rows(batch)
        for position, part in enumerate(tensors_in(batch)):
            dense = part.is_floating_point() and part.layout == torch.strided
            if dense and part.ndim > 1 and len(part) == rows and part[0].numel() > 3:
                tables.setdefault((position, *part.shape[1:]), []).append(on_host(part.flatten(1)))
                room -= part.numel()
        if room < 0 or not tables:
            break
    return any(_recurring(np.vstack(parts)) > RECURRING_SHARE for parts in tables.values())
