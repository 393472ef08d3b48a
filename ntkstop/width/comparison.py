"""Comparing widths by their out-of-fold loss, on the kernel that each has early in training.

The kernel at initialization lacks the features that a network learns. So each width is trained
until its training loss falls to that kernel's out-of-fold loss, and is scored on its kernel there.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ntkstop.batches.source import Batches, Source
from ntkstop.constants import FIRST_RANK, FLAT_SPECTRUM, TRIAL_RATE, TRIAL_STEPS, WIDTH_TOLERANCE
from ntkstop.kernels.predictor import Predictor, call_model, require_measurable
from ntkstop.left_out import figures
from ntkstop.left_out.cross_validation import best_left_out_outputs
from ntkstop.left_out.labels import Labels
from ntkstop.observations.kernel import SketchedKernel, blocks_of_units, smoother_of
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import Hints, choose_reader
from ntkstop.readers.pairs import pair_in
from ntkstop.readers.reading import Reader
from ntkstop.replay.modes import trained_batch_norms
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import on_cpu
from ntkstop.spectral.adaptive import FirstKernel

# A short training looks at its loss after so many steps. A wide network soon begins to memorize.
STEPS_PER_LOOK = 4


@dataclass(frozen=True)
class Trial:
    """One width, at the point of its training where the out-of-fold loss is lowest.

    Attributes:
        score: That loss, in units that compare between widths.
        outputs, labels, blocks: The out-of-fold outputs there, their labels, and each unit's block.
        mse, loss, standard_error, accuracy: As a report would estimate them.
        is_trained: Whether the kernel is from after a short training.
    """

    width: int
    score: float
    outputs: Tensor
    labels: Labels
    blocks: Tensor
    mse: float | None
    loss: float | None
    standard_error: float | None
    accuracy: float | None
    noise_variance: float
    dimension: float
    is_trained: bool


def try_width(
    width: int,
    model: nn.Module,
    source: Source,
    hints: Hints,
    seed: int,
    groups: list[Hashable] | None,
    rank: int | None,
    trains: bool | None,
) -> Trial:
    """`trains` is None for the first width, whose kernel decides that for all."""

    def reader(batches: Batches) -> Reader:
        return choose_reader(model, None, hints, batches)

    require_measurable(model)
    norms = trained_batch_norms(model)
    observations = Observations(source, reader, seed, Processes(), not norms, groups)
    labels = observations.out_of_fold.labels
    with observations.measuring(observations.norm_statistics(norms)):
        start = observations.outputs()
        residual = on_cpu(observations.residual())
        fit, rank = SketchedKernel(observations).fit(rank or FIRST_RANK, residual, is_first=True)
        outputs = best_left_out_outputs(labels, smoother_of(observations, fit, rank), start)
    if trains is None:
        trains = observations.has_predictions and FirstKernel.of(fit).flatness <= FLAT_SPECTRUM
    if trains and _train_down_to(labels.loss(outputs), observations, hints, seed):
        with observations.measuring(observations.norm_statistics(norms)):
            fit, rank = SketchedKernel(observations).fit(rank, residual)
            outputs = best_left_out_outputs(labels, smoother_of(observations, fit, rank), start)
    blocks = observations.tensor(blocks_of_units(observations, fit))
    form = observations.loss_form
    return Trial(
        width,
        labels.loss(outputs),
        outputs,
        labels,
        blocks,
        figures.mse(labels, outputs) if observations.has_predictions else None,
        figures.loss_of(labels, outputs, form) if form else None,
        figures.standard_error(labels, outputs, form, blocks) if form else None,
        figures.accuracy(labels, outputs),
        float(np.mean(fit.noise_variance)),
        float(fit.noise.dimension),
        trains,
    )


def _train_down_to(floor: float, observations: Observations, hints: Hints, seed: int) -> bool:
    """With Adam. Above the out-of-fold loss `floor`, the features have memorized next to nothing.

    False if training diverged.
    """
    model = observations.model
    place = Predictor(model).place
    optimizer = torch.optim.Adam(observations.parameters, TRIAL_RATE)
    numbers = cycle(range(len(observations.batches)))
    for look in range(TRIAL_STEPS // STEPS_PER_LOOK):
        with own_randomness(seed + look, observations.device, ()), torch.enable_grad():
            for number in islice(numbers, STEPS_PER_LOOK):
                x, y = pair_in(observations.batches.fresh(number)(), hints.unpack)
                prediction = (hints.forward or call_model)(model, place(x))
                optimizer.zero_grad()
                (hints.loss or _squared_error)(prediction, place(y)).mean().backward()
                optimizer.step()
        with observations.measuring({}):
            loss = observations.training_loss()
        if not loss > floor:
            break
    return bool(np.isfinite(loss))


def _squared_error(prediction: Tensor, y: Tensor) -> Tensor:
    return F.mse_loss(prediction, y.reshape(prediction.shape).to(prediction.dtype))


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
