"""Comparing widths by their left-out loss, on the kernel that each has before training."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from torch import nn

from ntkstop.batches.source import Batches, Source
from ntkstop.constants import FIRST_RANK, WIDTH_TOLERANCE
from ntkstop.kernels.predictor import require_measurable
from ntkstop.left_out import figures
from ntkstop.left_out.copies import best_left_out_outputs
from ntkstop.left_out.labels import Labels
from ntkstop.observations.kernel import SketchedKernel, blocks_of_units, smoother_of
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import Hints, choose_reader
from ntkstop.readers.reading import Reader
from ntkstop.replay.modes import trained_batch_norms
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Array, on_host


@dataclass(frozen=True)
class Trial:
    """One width, at the point of its training where the left-out loss is lowest.

    Attributes:
        score: That loss, in units that compare between widths.
        outputs, labels, blocks: The left-out outputs there, their labels, and each unit's block.
        mse, loss, standard_error, accuracy: As a report would estimate them.
    """

    width: int
    score: float
    outputs: Array
    labels: Labels
    blocks: Array
    mse: float
    loss: float | None
    standard_error: float | None
    accuracy: float | None
    noise_variance: float
    dimension: float


def try_width(
    width: int,
    model: nn.Module,
    source: Source,
    hints: Hints,
    seed: int,
    groups: list[Hashable] | None,
    rank: int | None,
) -> Trial:
    def reader(batches: Batches) -> Reader:
        return choose_reader(model, None, hints, batches)

    require_measurable(model)
    norms = trained_batch_norms(model)
    observations = Observations(source, reader, seed, Processes(), not norms, groups)
    with observations.measuring(observations.norm_statistics(norms)):
        fit, rank = SketchedKernel(observations).fit(
            rank or FIRST_RANK, on_host(observations.residual())
        )
        labels = observations.following.labels
        kernel = smoother_of(observations, fit, rank)
        outputs = best_left_out_outputs(labels, kernel, observations.outputs())
        blocks = blocks_of_units(observations, fit)
        form = observations.loss_form
        return Trial(
            width,
            labels.loss(outputs),
            outputs,
            labels,
            blocks,
            float(np.average(figures.squared_errors(labels, outputs), weights=labels.weights)),
            figures.loss_of(labels, outputs, form) if form else None,
            figures.standard_error(labels, outputs, form, blocks) if form else None,
            figures.accuracy(labels, outputs),
            float(np.mean(fit.noise_variance)),
            float(fit.noise.dimension),
        )


def loses_nothing(trial: Trial, trials: list[Trial], standard_errors: float = 1) -> bool:
    """Whether it is within the tolerance of the best, or so many standard errors of the difference.

    The best of several scores is partly luck, most of all where a few rows make up the loss.
    """
    best = min(trials, key=lambda other: other.score)
    error = figures.error_of_difference(best.labels, trial.outputs, best.outputs, best.blocks)
    return trial.score - best.score <= max(WIDTH_TOLERANCE * best.score, standard_errors * error)


def differ(trials: list[Trial]) -> bool:
    """Whether any width is worse than the best by more than chance and the tolerance allow."""
    return not all(loses_nothing(trial, trials, standard_errors=2) for trial in trials)
