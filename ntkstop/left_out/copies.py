"""Cross-validation along a run, on the outputs alone.

Copies of the outputs on the training rows are trained on the kernel. The first learns from all
units, and each other from all but one fold. A unit's *shift* is its output in the copy that never
saw it, less that in the first. The network's own output plus the shift at the same training loss is
the left-out prediction.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import CLEAR_RISE, FIRST_RIDGE, FOLDS, RIDGE_STEPS
from ntkstop.left_out.families import CATEGORICAL
from ntkstop.left_out.labels import Labels
from ntkstop.left_out.smoother import Smoother
from ntkstop.runtime.rows import Array
from ntkstop.spectral.entries import means_by

# The rounding of float32.
LEAST_RIDGE = LEAST_RATE = 0.5**24
# A network may fit what its kernel cannot. With this, the last copies memorize it too.
LEAST_MISSING = 4 * LEAST_RIDGE
STEPS_PER_POINT = 2
# The rate grows by this factor after each step.
RATE_GROWTH = 1.25
# What the network has learned counts along the directions that hold this share of the largest.
LEARNED_SHARE = 0.05

# A training loss, and the shifts there.
Point = tuple[float, Tensor]


@dataclass
class Path:
    """The shifts at ever lower training losses. `more` is asked only for as many as are needed."""

    points: list[Point]
    more: Iterator[Point] = field(default_factory=lambda: iter(()))

    def shifts_at(self, loss: float) -> Array:
        while self.points[-1][0] > loss and (point := next(self.more, None)):
            self.points.append(point)
        above = sum(known > loss for known, _ in self.points)
        high_loss, high = self.points[max(0, above - 1)]
        low_loss, low = self.points[min(above, len(self.points) - 1)]
        share = (high_loss - loss) / (high_loss - low_loss) if high_loss > low_loss else 0.0
        return np.asarray((1 - share) * high.double().numpy() + share * low.double().numpy())

    def onward_from(self, loss: float, shifts: Array) -> Path:
        """These shifts at this loss, and from there on what this path adds to its own."""
        offset = shifts - self.shifts_at(loss)
        later = (point for point in chain(self.points, self.more) if point[0] < loss)
        moved = (_point(lower, own.double().numpy() + offset) for lower, own in later)
        return Path([_point(loss, shifts)], moved)

    def completed(self) -> list[Point]:
        """It then needs its kernel no more, and can be stored."""
        self.points.extend(self.more)
        return self.points


@dataclass(frozen=True)
class Leak:
    """A trained kernel has grown along the network's own outputs, which hold each unit's label.

    A unit that is left out must take that growth from its left-out outputs. `directions` are those
    of the growth, and `corrections` what leaving out changes of each. Both are (count, units).
    """

    directions: Array
    corrections: Array

    @classmethod
    def of(
        cls, labels: Labels, kernel: Smoother, first_patterns: Array, learned: Array, shifts: Array
    ) -> Leak:
        """`learned` is how far the outputs have moved since the kernel of `first_patterns`."""
        learned = learned * kernel.scale
        learned = learned - learned.mean(1, keepdims=True)
        if labels.family is CATEGORICAL:
            learned = learned - learned.mean(0)
        mixtures, sizes, directions = np.linalg.svd(learned, full_matrices=False)
        kept = sizes > LEARNED_SHARE * sizes[0]
        directions = directions[kept]
        before = np.square(directions @ first_patterns).sum(1)
        now = np.square(directions @ kernel.leading_patterns()).sum(1)
        grown_share = (1 - before / now.clip(1e-30)).clip(0, 1)
        corrections = mixtures[:, kept].T @ shifts * (grown_share / sizes[kept])[:, None]
        return cls(directions * kernel.scale, corrections)

    def of_moves(self, moves: Array) -> Array:
        return np.asarray(moves @ self.directions.T @ self.corrections)


def path_from(labels: Labels, kernel: Smoother, outputs: Array, leak: Leak | None = None) -> Path:
    """All copies begin at these outputs."""
    start = _point(labels.loss(outputs), np.zeros_like(outputs))
    stages = _descent(labels, kernel, outputs, leak)
    return Path([start], (_point(loss, left_out - fitted) for loss, fitted, left_out in stages))


def best_left_out_outputs(labels: Labels, kernel: Smoother, outputs: Array) -> Array:
    """Those of the copies alone, where their loss is lowest."""
    best = outputs
    lowest = labels.loss(outputs)
    for _, _, left_out in _descent(labels, kernel, outputs, None):
        with np.errstate(all="ignore"):
            loss = labels.loss(left_out)
        if loss < lowest:
            best = left_out
            lowest = loss
        elif not loss < (1 + CLEAR_RISE) * lowest:
            break
    return best


def _point(loss: float, shifts: Array) -> Point:
    return loss, torch.from_numpy(shifts).bfloat16()


def _folds(labels: Labels, blocks: Array) -> Array:
    """Blocks are dealt out in the order of their targets, so that the folds are alike."""
    blocks = np.unique(blocks, return_inverse=True)[1]
    # Free of units. For a classifier, it rises with the number of the class.
    levels = np.arange(1, len(labels.targets) + 1) @ (labels.targets * np.sqrt(labels.importance))
    order = np.argsort(means_by(blocks, levels), kind="stable")
    return np.asarray(np.argsort(order)[blocks] % FOLDS)


def _ridges(kernel: Smoother) -> Iterator[float]:
    """As the ridge falls, the steps reach ever rougher patterns, as long training does.

    Only under a ridge far above its value is a pattern learned at the pace of gradient descent.
    That is of no account for the first pattern, which is about constant.
    """
    ridge = FIRST_RIDGE * max(kernel.values[:2].min(), LEAST_MISSING)
    while ridge > LEAST_RIDGE:
        yield ridge
        ridge *= 0.5 ** (1 / RIDGE_STEPS)


def _descent(
    labels: Labels, kernel: Smoother, outputs: Array, leak: Leak | None
) -> Iterator[tuple[float, Array, Array]]:
    """The first copy's training loss and its outputs, and the left-out outputs."""
    kernel = kernel.for_columns(len(outputs))
    kernel = replace(kernel, missing=kernel.missing + LEAST_MISSING)
    folds = 1 + _folds(labels, kernel.blocks)
    is_left_out = (folds == np.arange(FOLDS + 1)[:, None])[:, None]
    weights = labels.importance * ~is_left_out

    def pulls_at(copies: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(weights * labels.family.pull(copies, labels.targets))

    copies = np.broadcast_to(outputs, (FOLDS + 1, *outputs.shape))
    pulls = pulls_at(copies)
    rate = 1.0
    for step, ridge in enumerate(_ridges(kernel), 1):
        moves = kernel.smoothed(pulls, ridge)
        if leak is not None:
            moves += is_left_out * leak.of_moves(moves)
        # A copy that is pulled back after its step has overshot, and would oscillate.
        while rate > LEAST_RATE:
            moved = copies + rate * moves
            pulls = pulls_at(moved)
            if (np.einsum("kcu,kcu->k", pulls, moves) >= 0).all():
                break
            rate /= 2
        else:
            return
        copies = moved
        rate = min(RATE_GROWTH * rate, labels.family.largest_rate)
        if step % STEPS_PER_POINT == 0:
            yield labels.loss(copies[0]), copies[0].copy(), (is_left_out * copies).sum(0)
