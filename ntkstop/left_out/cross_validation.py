"""Ten-fold cross-validation of a network, with its tangent kernel in the network's place.

Eleven kernel models are trained on the outputs alone: one on all units, and each other on all but
one fold. With g the negative gradient of the loss at a model's training units, a step is

    f ← f + rate · K (K + ρ)⁻¹ g

while the ridge ρ falls, so that the steps reach ever rougher patterns, as long training does.
A unit's *shift* is its output in the model that never saw it, less that in the full model. The
network's own output plus the shift at the same training loss is its out-of-fold prediction.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import FIRST_RIDGE, FOLDS, LARGE_RISE, RIDGE_STEPS
from ntkstop.left_out.families import SQUARED
from ntkstop.left_out.labels import Labels
from ntkstop.left_out.smoother import LEAST_MISSING, Smoother
from ntkstop.reporting.progress import tracked
from ntkstop.runtime import interrupts
from ntkstop.runtime.rows import Array, on_cpu
from ntkstop.spectral.entries import means_by

# The rounding of float32.
LEAST_RIDGE = LEAST_RATE = 0.5**24
# Once the training loss is this fraction of the out-of-fold loss, the shifts move no more.
MEMORIZED = 1e-3
# The rate grows by this factor after each step.
RATE_GROWTH = 1.5

# A training loss, and the shifts there.
Point = tuple[float, Tensor]


@dataclass
class ShiftPath:
    """The shifts at ever lower training losses. `more` is asked only for as many as are needed."""

    points: list[Point]
    more: Iterator[Point] = field(default_factory=lambda: iter(()))

    def left_out(self, outputs: Tensor, loss: float) -> Tensor:
        """The out-of-fold outputs of a network that has these `outputs`, at this training loss."""
        self._extend_to(loss)
        above = sum(known > loss for known, _ in self.points)
        high_loss, high = self.points[max(0, above - 1)]
        low_loss, low = self.points[min(above, len(self.points) - 1)]
        weight = (high_loss - loss) / (high_loss - low_loss) if high_loss > low_loss else 0.0
        return outputs + high.to(outputs).lerp_(low.to(outputs), weight)

    def completed(self) -> list[Point]:
        """It then needs its kernel no more, and can be stored."""
        self._extend_to(-math.inf)
        return self.points

    def _extend_to(self, loss: float) -> None:
        if self.points[-1][0] <= loss:
            return
        for point in tracked(self.more, "cross-validating", "steps"):
            self.points.append(point)
            if point[0] <= loss:
                return
            interrupts.let_through()


def cross_validated(labels: Labels, kernel: Smoother, start: Tensor) -> ShiftPath:
    """All models begin at the outputs `start`."""
    first = labels.loss(start), torch.zeros_like(start, dtype=torch.bfloat16)
    steps = _descent(labels, kernel, start)
    return ShiftPath([first], ((labels.loss(full), shifts.bfloat16()) for full, shifts in steps))


def best_left_out_outputs(labels: Labels, kernel: Smoother, start: Tensor) -> Tensor:
    """The kernel models' own out-of-fold outputs, at the step where their loss is lowest."""
    best = start
    lowest = labels.loss(start)
    for outputs, shifts in _descent(labels, kernel, start):
        loss = labels.loss(outputs + shifts)
        if loss < lowest:
            best = outputs + shifts
            lowest = loss
        elif loss > (1 + LARGE_RISE) * lowest:
            break
    return best


def _folds(labels: Labels, blocks: Array) -> Array:
    """Blocks are dealt out in the order of their targets, so that the folds are stratified."""
    blocks = np.unique(blocks, return_inverse=True)[1]
    # Free of units. For a classifier, it rises with the number of the class.
    ranks = torch.arange(1, len(labels.targets) + 1, device=labels.targets.device)
    levels = on_cpu(ranks.double() @ (labels.targets * labels.importance.sqrt()))
    order = np.argsort(means_by(blocks, levels), kind="stable")
    return np.asarray(np.argsort(order)[blocks] % FOLDS)


def _ridges(kernel: Smoother) -> list[float]:
    """Only under a ridge far above its eigenvalue is a pattern learned at gradient descent's pace.

    That is of no account for the first pattern, which is about constant.
    """
    first = FIRST_RIDGE * max(float(kernel.values[:2].min()), LEAST_MISSING)
    halvings = np.arange(0, np.log2(first / LEAST_RIDGE), 1 / RIDGE_STEPS)
    return list(first * 0.5**halvings)


def _descent(labels: Labels, kernel: Smoother, start: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """After each step, the full model's outputs and the shifts."""
    family = labels.family
    kernel = kernel.for_columns(len(start))
    # Targets may be far larger than their errors, which float32 would lose.
    offset = start if family is SQUARED else torch.zeros_like(start)
    targets = (labels.targets - offset).float()
    folds = torch.from_numpy(1 + _folds(labels, kernel.blocks)).to(start.device)
    is_trained = folds != torch.arange(FOLDS + 1, device=start.device)[:, None, None]
    importance = labels.importance.float()
    own_fold = folds.expand(1, *start.shape)

    def descent_at(outputs: Tensor) -> Tensor:
        return family.descent(outputs, targets).mul_(importance).mul_(is_trained)

    models = (start - offset).float().expand(FOLDS + 1, *start.shape)
    descent = descent_at(models)
    rate = 1.0
    for ridge in _ridges(kernel):
        moves = kernel.smoothed(descent, ridge)
        # A model whose loss rises along its step has overshot, and would oscillate.
        while rate > LEAST_RATE:
            moved = models.add(moves, alpha=rate)
            descent = descent_at(moved)
            if (torch.linalg.vecdot(descent.flatten(1), moves.flatten(1)) >= 0).all():
                break
            rate /= 2
        else:
            return
        models = moved
        rate = min(RATE_GROWTH * rate, family.largest_rate)
        shifts = models.gather(0, own_fold)[0] - models[0]
        full = offset + models[0]
        yield full, shifts
        if labels.loss(full) < MEMORIZED * labels.loss(full + shifts):
            return
