"""Finding rows that share their noise, where the user has named no groups.

Noise that two rows share looks like signal, as one row predicts it in the other. So such rows must
be left out together. Two kinds can be seen: clusters of near copies, and neighbours in a series.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ntkstop.constants import CLOSER, CORRELATION, FOLDS, NEARER, NEIGHBOURS, TWIN_FRACTION
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.aliases import Key
from ntkstop.runtime.rows import Array, on_cpu
from ntkstop.spectral.adaptive import NetworkFit

# Near copies are first sought for so many entries, and later for so many at a time.
SAMPLED_ENTRIES = 128
# Distances are taken along so many leading patterns of the kernel.
PATTERNS = 32
# Of a squared distance in float32, as a fraction of the squared norm.
ROUNDING = 1e-5
# A correlation by chance stays within so many standard errors.
CHANCE = 4
# In a table that is sorted by y, so many of the steps between neighbours go one way.
SORTED = 0.95


def has_order(keys: list[Key] | None) -> bool:
    return keys is not None and all(type(key) is int for key in keys)


def errors_follow_the_order(fit: NetworkFit, keys: list[Key]) -> bool:
    """Whether neighbours in the data set, of different blocks, have like out-of-fold errors."""
    order = np.lexsort((keys, fit.entries.outputs))
    errors = fit.errors[order]
    steps = np.diff(fit.entries.targets[order], axis=0)
    apart = np.diff(fit.kernel.blocks.numbers[order]) != 0
    is_sorted = max((steps >= 0).all(1).mean(), (steps <= 0).all(1).mean()) > SORTED
    if is_sorted or apart.sum() <= CHANCE**2:
        return False
    correlation = np.corrcoef(errors[:-1][apart].ravel(), errors[1:][apart].ravel())[0, 1]
    return bool(correlation > max(CORRELATION, CHANCE / np.sqrt(apart.sum())))


def stretches(fit: NetworkFit, keys: list[Key]) -> Array:
    """For each entry, the number of its stretch of neighbours in the data set: one to a fold."""
    ranks = np.unique(keys, return_inverse=True)[1]
    numbers = ranks * FOLDS // (ranks.max() + 1)
    # Exact copies stay together, in the stretch of the first of them.
    blocks = fit.kernel.blocks.numbers
    return np.asarray(numbers[np.unique(blocks, return_index=True)[1]][blocks])


def clusters_of_near_copies(fit: NetworkFit) -> Array | None:
    """For each entry, the number of its cluster. None unless many entries have twins."""
    blocks = fit.kernel.blocks.numbers
    if len(blocks) - np.bincount(blocks).max() <= NEIGHBOURS:
        return None
    spectrum = fit.kernel.spectrum
    features = spectrum.vectors[:, :PATTERNS] * spectrum.eigenvalues[:PATTERNS].sqrt()
    # Weights that follow the label would put rows of one class near each other.
    features = (features / torch.from_numpy(fit.entries.scale[:, None]).to(features)).float()
    features = features - features.mean(0)
    numbers = torch.from_numpy(blocks).to(features.device)
    targets = fit.entries.targets
    reach = _reach_of_twins(_Neighbours.of(features, numbers, targets, 0))
    if reach is None:
        return None
    links = []
    for start in tracked(range(0, len(blocks), SAMPLED_ENTRIES), "finding near copies"):
        near = _Neighbours.of(features, numbers, targets, start)
        is_within_reach = (near.distances <= reach.distance) & (
            near.differences <= reach.difference
        )
        entries, ranks = (is_within_reach | (np.arange(NEIGHBOURS) < near.twins[:, None])).nonzero()
        links.append(blocks[np.stack([start + entries, near.entries[entries, ranks]])])
    pairs = np.hstack(links)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(blocks.max() + 1,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][blocks])


class _Neighbours(NamedTuple):
    """Some entries' nearest ones in other blocks. Distances and targets' differences are squared.

    `twins` counts those that lie before the widest gap in distance, if there is a gap.
    """

    entries: Array
    distances: Array
    differences: Array
    twins: Array

    @classmethod
    def of(cls, features: Tensor, blocks: Tensor, targets: Array, start: int) -> _Neighbours:
        own = slice(start, start + SAMPLED_ENTRIES)
        distances = torch.cdist(features[own], features)
        distances.masked_fill_(blocks[own, None] == blocks, torch.inf)
        nearest = distances.topk(NEIGHBOURS, largest=False)
        entries = nearest.indices.cpu().numpy()
        # Rounding makes gaps of its own among rows that are all but equal.
        squares = on_cpu(nearest.values.square() + ROUNDING * features[own].square().sum(1, True))
        steps = squares[:, :-1] / squares[:, 1:].clip(np.finfo(float).tiny)
        twins = (1 + steps.argmin(1)) * (steps.min(1) < NEARER)
        differences = np.square(targets[entries] - targets[own, None]).mean(2)
        return cls(entries, squares, differences, twins)


class _Reach(NamedTuple):
    distance: float
    difference: float


def _reach_of_twins(near: _Neighbours) -> _Reach | None:
    """How far a twin with no gap may lie. None unless twins' targets are by far the closest."""
    entries = np.flatnonzero(near.twins)
    if len(entries) <= TWIN_FRACTION * len(near.twins):
        return None
    inside = entries, near.twins[entries] - 1
    outside = entries, near.twins[entries]
    if not near.differences[inside].mean() < CLOSER * near.differences[outside].mean():
        return None
    return _Reach(
        float(np.median(near.distances[outside])),
        float(np.sqrt(near.differences[inside].mean() * near.differences[outside].mean())),
    )
