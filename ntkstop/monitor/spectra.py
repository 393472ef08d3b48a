"""The spectrum of the kernel between all observations, in time linear in their number."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ntkstop.kernels.ntk import add_blocks, in_blocks, zero_kernel
from ntkstop.kernels.products import add_kernel
from ntkstop.kernels.sketch import Sketch
from ntkstop.kernels.terms import Gradients, joined
from ntkstop.residuals.observations import Observations
from ntkstop.rows import random_like
from ntkstop.spectral.nystrom import nystrom_spectrum
from ntkstop.spectral.repeats import first_copies, nearly_equal_groups
from ntkstop.spectral.spectrum import Spectrum

FIRST_RANK, MAX_RANK = 256, 1024
# The most entries of the kernel between all observations and the landmarks.
MAX_ENTRIES = 2**27
# Gradients up to this size are kept, in case the rank has to be raised.
HELD_BYTES = 64 * 2**20
BLOCK_ROWS = 2048
COPY_TOLERANCE = 2e-4


@dataclass(frozen=True)
class Decomposed:
    """`spectrum` is that of the entries `kept`. `stand_for[i]` is the place of entry i among them,
    or that of the entry that it copies."""

    spectrum: Spectrum
    kept: Tensor
    stand_for: Tensor


def _everyones(observations: Observations, pieces: Iterable[Gradients]) -> Iterable[Gradients]:
    team, host = observations.team, torch.device("cpu")
    if team.size == 1:
        return pieces
    shares = team.gather(lambda: [piece.to(host) for piece in pieces])
    return [piece.to(observations.device) for share in shares for piece in share]


def exact_gram(observations: Observations) -> Tensor:
    """With no sketch."""
    gram = zero_kernel(observations.model, *[len(observations.entries)] * 2)
    add_blocks(gram, lambda: _everyones(observations, observations.gradients(Gradients.compact)))
    return gram


class SketchedKernel:
    """The kernel at the present weights, with each entry's gradient times its `scale`."""

    def __init__(self, observations: Observations, scale: Tensor, targets: Tensor) -> None:
        self._observations, self._scale, self._targets = observations, scale, targets
        self._sketch, self._size = Sketch(observations.parameters), len(scale)
        self._held: list[Gradients] = []

    def is_exact(self, rank: int) -> bool:
        """With so few entries, the whole kernel costs no more than an approximation."""
        return self._size <= 2 * rank

    def can_double(self, rank: int) -> bool:
        return not self.is_exact(rank) and 2 * rank <= min(MAX_RANK, MAX_ENTRIES // self._size)

    def _pieces(self) -> Iterator[Gradients]:
        yield from list(self._held)
        room = HELD_BYTES - sum(piece.nbytes for piece in self._held)
        for piece in self._observations.gradients(self._sketch.of, start=len(self._held)):
            room -= piece.nbytes
            if room >= 0:
                self._held.append(piece)
            yield piece

    def _first(self, rows: int) -> Iterator[Gradients]:
        for piece in self._pieces():
            yield piece.rows(slice(rows))
            if (rows := rows - piece.count) <= 0:
                return

    def _cross(self, rank: int) -> tuple[Tensor, Tensor]:
        """The kernel with the landmarks, and their positions. The entries' order is random."""
        observations, team = self._observations, self._observations.team
        each = rank // team.size
        landmarks = joined(list(_everyones(observations, self._first(each))))
        sizes = team.gather(lambda: observations.own_count)

        def own_rows() -> Tensor:
            cross, top = zero_kernel(observations.model, observations.own_count, landmarks.count), 0
            for block in in_blocks(self._pieces(), BLOCK_ROWS):
                add_kernel(cross[top : top + block.count], block, landmarks)
                top += block.count
            return cross

        positions = [
            sum(sizes[:r]) + i for r, size in enumerate(sizes) for i in range(min(each, size))
        ]
        cross = team.stacked(own_rows, observations.device)
        return cross, torch.tensor(positions, device=cross.device)

    def decomposed(self, rank: int) -> Decomposed:
        observations = self._observations
        if self.is_exact(rank):
            everything = joined(list(_everyones(observations, self._pieces())))
            kernel = zero_kernel(observations.model, self._size, self._size)
            add_kernel(kernel, everything)
            columns = torch.arange(self._size, device=kernel.device)
        else:
            kernel, columns = self._cross(rank)
        scale = (self._scale / self._scale.abs().mean()).to(kernel.dtype).to(kernel.device)
        kernel.mul_(scale[:, None]).mul_(scale[columns])
        # Rows that the kernel cannot tell apart, with one target, would make the noise look zero.
        groups = nearly_equal_groups(
            kernel @ random_like(kernel.new_empty(len(columns), 4)), COPY_TOLERANCE
        )
        kept, stand_for = first_copies(groups, self._targets).unique(return_inverse=True)
        rows: Tensor | slice = kept.to(kernel.device) if len(kept) < self._size else slice(None)
        if self.is_exact(rank):
            spectrum = Spectrum.from_gram(kernel[rows][:, rows])
        else:
            among_landmarks = kernel[columns]
            spectrum = nystrom_spectrum(kernel[rows], among_landmarks)
        device = spectrum.vectors.device
        return Decomposed(spectrum, kept.to(device), stand_for.to(device))
