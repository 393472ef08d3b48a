"""The kernel between all observed entries, gathered from every process and decomposed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import MAX_RANK, RANK_SHARES
from ntkstop.kernels.features import LandmarkFeatures
from ntkstop.kernels.ntk import add_blocks, zero_kernel
from ntkstop.kernels.terms import Gradients
from ntkstop.residuals.observations import Observations
from ntkstop.runtime.rows import Array
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.blocks import find_blocks
from ntkstop.spectral.decomposition import MAX_HELD, Decomposition, FindBlocks


def _everyones(observations: Observations, pieces: Iterable[Gradients]) -> Iterable[Gradients]:
    processes, host = observations.processes, torch.device("cpu")
    if processes.size == 1:
        return pieces
    shares = processes.gather(lambda: [piece.to(host) for piece in pieces])
    return [piece.to(observations.device) for share in shares for piece in share]


def blocks_of(observations: Observations) -> FindBlocks:
    entries = observations.entries
    return partial(find_blocks, y=entries.targets, rows=entries.rows, groups=entries.groups)


def exact_gram(observations: Observations, scale: Array) -> Tensor:
    """With no sketch, and each entry's gradient times its `scale`."""
    gram = zero_kernel(observations.model, len(scale), len(scale))
    own = partial(observations.gradients, scale, exact=True)
    add_blocks(gram, lambda: _everyones(observations, own()))
    return gram


class SketchedKernel:
    """The kernel of the standardized entries at the present weights, in time linear in them."""

    def __init__(self, observations: Observations) -> None:
        self._observations, self._size = observations, len(observations.entries)
        # The kernel's size is of no account, and a factor of one costs nothing.
        self._scale = observations.entries.scale / np.median(observations.entries.scale)

    def fit(self, rank: int, *targets: Array) -> tuple[NetworkFit, int]:
        """The rank is doubled until it is well above the dimension that the best ridge uses."""
        observations, entries = self._observations, self._observations.entries
        values = observations.tensor(entries.standardized(*targets))
        while True:
            fit = NetworkFit(entries, self._decomposed(values, rank))
            raised = observations.processes.agreed(partial(self._next_rank, rank, fit))
            if raised == rank:
                return fit, rank
            rank = raised

    def _next_rank(self, rank: int, fit: NetworkFit) -> int:
        """A rank that the fit would outgrow too is not tried."""
        used = float(fit.noise.dimension) / rank
        for share in RANK_SHARES:
            can_double = 2 * rank <= min(MAX_RANK, MAX_HELD // self._size)
            if used > share and can_double and not self.is_exact(rank):
                rank *= 2
        return rank

    def is_exact(self, rank: int) -> bool:
        """With so few entries, the whole kernel costs no more than an approximation."""
        return self._size <= 2 * rank

    def _decomposed(self, values: Tensor, rank: int) -> Decomposition:
        observations, blocks = self._observations, blocks_of(self._observations)
        model, processes = observations.model, observations.processes
        if self.is_exact(rank):
            gram = zero_kernel(model, self._size, self._size)
            everything = list(_everyones(observations, self._pieces()))
            add_blocks(gram, lambda: everything)
            return Decomposition.of_gram(gram, values, blocks)
        # The entries' order is random, so the first ones are a fair sample.
        landmarks = _everyones(observations, self._first(rank // processes.size))
        features = LandmarkFeatures(model, landmarks)
        own = partial(features.of, observations.own_count, self._pieces())
        everyones = processes.stacked(own, observations.device)
        return Decomposition.of_features(everyones, features.mixing, values, blocks)

    def _pieces(self) -> Iterator[Gradients]:
        return self._observations.gradients(self._scale)

    def _first(self, rows: int) -> Iterator[Gradients]:
        for piece in self._pieces():
            yield piece.rows(slice(rows))
            if (rows := rows - piece.count) <= 0:
                return
