"""Overlapping windows of one series share their noise, and this module notices them.

In such rows a run of three values recurs at another position. Values from a small set recur by
chance too, but then they do so backwards as often, and that count is taken off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ntkstop.batches.source import Batches, likely_rows
from ntkstop.runtime.preservation import tensors_in
from ntkstop.runtime.rows import Array, on_cpu

MOST_VALUES = 2**17
# So few that windows in a random order seldom overlap.
NEIGHBOURS = 4
# Of all runs of three values, this fraction recurs elsewhere in a row, beyond what chance gives.
RECURRING_FRACTION = 0.3


def _codes(first: Array, second: Array, third: Array) -> Array:
    """One number for each run of three values."""
    return np.asarray(first + np.pi * second + np.e**2 * third)


def _recurring_fraction(table: Array) -> float:
    """Runs that recur at another position, less those that recur backwards, as chance would."""
    first = table[:, :-2]
    second = table[:, 1:-1]
    third = table[:, 2:]
    is_varied = (first != second) & (second != third) & (first != third)
    if is_varied.mean() < 0.5:
        return 0.0
    forward = _codes(first, second, third)[is_varied]
    backward = _codes(third, second, first)[is_varied]
    positions = is_varied.nonzero()[1]
    codes, first_uses, code_of_run = np.unique(forward, return_index=True, return_inverse=True)
    is_elsewhere = positions != positions[first_uses][code_of_run]
    code_recurs = np.bincount(code_of_run, is_elsewhere) > 0
    nearest = np.searchsorted(codes, backward).clip(max=len(codes) - 1)
    recurs_backwards = codes[nearest] == backward
    return float(code_recurs[code_of_run].mean() - recurs_backwards.mean())


def _may_hold_windows(part: torch.Tensor, rows: int) -> bool:
    is_dense = part.is_floating_point() and part.layout == torch.strided
    return is_dense and part.ndim > 1 and len(part) == rows and part[0].numel() > 3


def rows_overlap(batches: Batches) -> bool:
    tables: dict[tuple[int, ...], list[Array]] = {}
    room = MOST_VALUES
    for number in range(len(batches)):
        batch = batches.stored(number)
        rows = batches.rows(number) or likely_rows(batch)
        for position, part in enumerate(tensors_in(batch)):
            if _may_hold_windows(part, rows):
                kind = (position, *part.shape[1:])
                tables.setdefault(kind, []).append(on_cpu(part.flatten(1)))
                room -= part.numel()
        if room < 0 or not tables:
            break
    fractions = (_recurring_fraction(np.vstack(parts)) for parts in tables.values())
    return any(fraction > RECURRING_FRACTION for fraction in fractions)


def neighbours_overlap(batches: Batches) -> bool:
    """Whether windows overlap that are next to each other in the data set."""
    keys = sorted(key for keys in batches.source.batch_keys for key in keys)[:NEIGHBOURS]
    return rows_overlap(Batches(replace(batches.source, batch_keys=[keys], is_filled=False), 0))
