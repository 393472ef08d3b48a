"""Telling copied rows, whose noise is shared, from repeated measurements, whose noise is not."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.precision import to_float64
from ntkstop.rows import Rows, tensors_of

CHUNK_ENTRIES = 2**22
# Mixing constants of the SplitMix64 generator, as signed integers.
_MIXERS = (-4658895280553007687, -7723592293110705685)


def fingerprints(rows: Rows) -> Tensor:
    """One 64-bit integer for each row, equal for equal rows."""
    parts = []
    for position, part in enumerate(tensors_of(rows)):
        part = part.reshape(len(part), -1)
        hashed = []
        for chunk in part.split(max(1, CHUNK_ENTRIES // max(1, part.shape[1]))):
            # Adding zero turns −0.0 into 0.0.
            bits = (to_float64(chunk) + 0.0).contiguous().view(torch.int64)
            bits = bits + (torch.arange(part.shape[1], device=bits.device) << 8) + position
            for mixer in _MIXERS:
                bits = (bits ^ (bits >> 31)) * mixer
            hashed.append((bits ^ (bits >> 31)).sum(1))
        parts.append(torch.cat(hashed).cpu())
    return torch.stack(parts).sum(0)


def kernel_groups(gram: Tensor) -> Tensor:
    """For each row, the first row that the kernel cannot tell from it."""
    diagonal = gram.diagonal()
    return (2 * gram >= (1 - 2e-6) * (diagonal[:, None] + diagonal)).to(torch.uint8).argmax(1)


def nearly_equal_groups(keys: Tensor, tolerance: float) -> Tensor:
    """One integer for each row of `keys`, equal for rows that differ by rounding alone."""
    order = keys[:, 0].argsort()
    ordered = keys[order]
    apart = (ordered.diff(dim=0).abs() > tolerance * keys.abs().mean(0)).any(1)
    return torch.cat([apart.new_zeros(1), apart]).cumsum(0)[order.argsort()]


@dataclass(frozen=True)
class Copies:
    """`distinct` holds the rows that copy no earlier one. `counts` has an entry for every row."""

    distinct: Tensor
    counts: Tensor


def first_copies(x: Rows, y: Tensor) -> Tensor:
    """For each row, the first that it is a copy of. The result is on the host.

    Rows with one x count as copies only if all have one y: where y differs among them, an equal
    pair is chance, as with a rounded target.
    """
    inputs, targets = fingerprints(x), fingerprints(y)
    groups, group = inputs.unique(return_inverse=True)
    index = torch.arange(len(inputs), device="cpu")
    first = torch.full_like(groups, len(index)).scatter_reduce(0, group, index, "amin")[group]
    varied = torch.zeros_like(groups).index_add_(0, group, (targets != targets[first]).long())
    return torch.where(varied[group] > 0, index, first)


def find_copies(x: Rows, y: Tensor) -> Copies:
    """Copies make the noise look like zero."""
    distinct, copied, counts = first_copies(x, y).unique(return_inverse=True, return_counts=True)
    return Copies(distinct, counts[copied])
