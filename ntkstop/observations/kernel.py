"""The NTK between all observed entries, gathered from every process and decomposed.

Past a few hundred entries it is Nyström's approximation K ≈ C W⁺ Cᵀ (Williams and Seeger, 2001).
C is the kernel with some sampled entries, and W the kernel among those. Time is then linear in n.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import BLOCK_TIMES_RANK, EXACT_UP_TO, MAX_RANK, MIDDLE_RANK, RANK_FRACTIONS
from ntkstop.kernels.features import LandmarkFeatures
from ntkstop.kernels.ntk import add_blocks, zero_kernel
from ntkstop.kernels.terms import Gradients
from ntkstop.left_out.smoother import Smoother
from ntkstop.observations.observations import Observations
from ntkstop.observations.out_of_fold import LabelsByRow
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.phases import phase
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import MIN_GROUPS
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.blocks import Blocks, find_blocks
from ntkstop.spectral.decomposition import MAX_HELD, Decomposition, FindBlocks
from ntkstop.spectral.dependence import (
    clusters_of_near_copies,
    errors_follow_the_order,
    has_order,
    stretches,
)

# Gradients that are all at hand are joined in small blocks, so as not to be held twice.
JOINED_BYTES = 4 * 2**20


def _everyones(observations: Observations, pieces: Iterable[Gradients]) -> Iterable[Gradients]:
    """The gradients of all processes, in the order of their ranks."""
    processes = observations.processes
    cpu = torch.device("cpu")
    if processes.size == 1:
        return pieces
    shards = processes.gather(lambda: [piece.to(cpu) for piece in pieces])
    return [piece.to(observations.device) for shard in shards for piece in shard]


def blocks_of(observations: Observations) -> FindBlocks:
    entries = observations.entries
    return partial(find_blocks, y=entries.targets, rows=entries.rows, groups=entries.groups)


def exact_gram(observations: Observations, scale: Array) -> Tensor:
    """The kernel with no sketch, and with each entry's gradient times its `scale`."""
    gram = zero_kernel(observations.model, len(scale), len(scale))
    own = partial(observations.gradients, scale, exact=True)
    add_blocks(gram, lambda: _everyones(observations, own()))
    return gram


class SketchedKernel:
    """The kernel of the standardized entries at the present weights, in time linear in them."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._size = len(observations.entries)
        # The kernel's size is of no account, and a factor of one costs nothing.
        self._scale = observations.entries.scale / np.median(observations.entries.scale)

    def fit(self, rank: int, *targets: Array, is_first: bool = False) -> tuple[NetworkFit, int]:
        """The rank is doubled until it is well above the dimension that the best ridge uses."""
        observations = self._observations
        values = observations.tensor(observations.entries.standardized(*targets))
        while True:
            kernel = self._decomposed(values, rank)
            with phase("spectra"):
                fit = NetworkFit(observations.entries, kernel)
                fit = self._with_hidden_groups(fit) if is_first else fit
            is_first = False
            raised = observations.processes.agreed(partial(self._next_rank, rank, fit))
            if raised == rank:
                return fit, rank
            rank = raised

    def _with_hidden_groups(self, fit: NetworkFit) -> NetworkFit:
        """The fit again, with rows that look dependent as groups. Later kernels keep them."""
        observations = self._observations
        groups = observations.processes.agreed(partial(_hidden_groups, observations, fit))
        if groups is None:
            return fit
        observations.take_hidden_groups(groups)
        blocks = replace(fit.kernel.blocks, numbers=groups)
        return NetworkFit(observations.entries, replace(fit.kernel, blocks=blocks))

    def _next_rank(self, rank: int, fit: NetworkFit) -> int:
        """A rank that the fit would outgrow too is not tried."""
        used = float(fit.noise.dimension) / rank
        highest = min(MAX_RANK, MAX_HELD // self._size, max(MIDDLE_RANK, self._size // 2))
        block_size = int(np.median(np.bincount(fit.kernel.blocks.numbers)))
        highest = min(highest, BLOCK_TIMES_RANK // block_size)
        for fraction in RANK_FRACTIONS:
            if used > fraction and 2 * rank <= highest and not is_exact(self._size, rank):
                rank *= 2
        return rank

    def _decomposed(self, values: Tensor, rank: int) -> Decomposition:
        observations = self._observations
        pieces = partial(observations.gradients, self._scale)
        blocks = blocks_of(observations)
        kernel = _decomposed(observations, pieces, observations.own_count, values, blocks, rank)
        if is_exact(self._size, rank):  # no higher rank will need them again
            observations.cache.clear()
        return kernel


def _hidden_groups(observations: Observations, fit: NetworkFit) -> Array | None:
    keys = observations.keys
    if fit.entries.groups is not None or Doubt.DEPENDENT in observations.doubts:
        return None
    if keys and has_order(keys) and (observations.overlaps or errors_follow_the_order(fit, keys)):
        groups: Array | None = stretches(fit, keys)
    else:
        groups = clusters_of_near_copies(fit)
    if groups is None or len(np.unique(groups)) < MIN_GROUPS:
        return None
    return np.asarray(np.unique(groups, return_inverse=True)[1])


def blocks_of_units(observations: Observations, fit: NetworkFit) -> Array:
    """The number of the block of each unit of cross-validation."""
    blocks = fit.kernel.blocks.numbers
    if isinstance(observations.out_of_fold, LabelsByRow):
        return blocks[np.unique(fit.entries.rows, return_index=True)[1]]
    return blocks[: observations.out_of_fold.labels.targets.shape[1]]


def smoother_of(observations: Observations, fit: NetworkFit, rank: int) -> Smoother:
    """The kernel of cross-validation. Unless its units are whole rows, it is that of `fit`."""
    out_of_fold = observations.out_of_fold
    scale = out_of_fold.labels.importance.amax(0).sqrt()
    if not isinstance(out_of_fold, LabelsByRow):
        return Smoother.of(fit.kernel, observations.tensor(fit.entries.scale)).rescaled(scale)

    def pieces() -> Iterator[Gradients]:
        return map(
            observations.cache.sketched, tracked(out_of_fold.contrasts, "building the kernel")
        )

    blocks = Blocks(blocks_of_units(observations, fit), len(scale))
    values = observations.tensor(np.zeros((len(scale), 1)))
    own_count = sum(map(len, out_of_fold.contrasts))
    kernel = _decomposed(observations, pieces, own_count, values, lambda _: blocks, rank)
    return Smoother.of(kernel, torch.ones_like(scale)).rescaled(scale)


def is_exact(size: int, rank: int) -> bool:
    """With so few entries, the whole kernel costs no more than an approximation."""
    return size <= EXACT_UP_TO * rank


@phase("kernels")
def _decomposed(
    observations: Observations,
    pieces: Callable[[], Iterator[Gradients]],
    own_count: int,
    values: Tensor,
    blocks: FindBlocks,
    rank: int,
) -> Decomposition:
    model = observations.model
    processes = observations.processes
    if is_exact(len(values), rank):
        gram = zero_kernel(model, len(values), len(values))
        everything = list(_everyones(observations, pieces()))
        add_blocks(gram, lambda: everything, most_bytes=JOINED_BYTES)
        return Decomposition.of_gram(gram, values, blocks)
    # The entries' order is random, so the first ones are a fair sample.
    landmarks = _everyones(observations, _first(pieces(), rank // processes.size))
    features = LandmarkFeatures(model, landmarks)
    own_diagonal = []

    def noted(piece: Gradients) -> Gradients:
        zeros = zero_kernel(model, piece.count, 1)[:, 0]
        own_diagonal.append(sum((term.squared_norms() for term in piece.terms.values()), zeros))
        return piece

    known = rank if processes.size == 1 else 0
    own_features = partial(features.of, own_count, map(noted, pieces()), known)
    all_features = processes.stacked(own_features, observations.device)
    diagonal = processes.stacked(lambda: torch.cat(own_diagonal), observations.device)
    kernel = Decomposition.of_features(all_features, features.factor, values, blocks)
    return kernel.with_diagonal(diagonal)


def _first(pieces: Iterable[Gradients], rows: int) -> Iterator[Gradients]:
    for piece in pieces:
        yield piece.rows(slice(rows))
        rows -= piece.count
        if rows <= 0:
            return
