"""The report's figures for one set of weights. A figure that we cannot vouch for is None."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from ntkstop.left_out import figures
from ntkstop.left_out.labels import Labels
from ntkstop.monitor.report import LeftOut, PerRow
from ntkstop.monitor.rules.estimator import OutOfFoldEstimator
from ntkstop.observations.kernel import blocks_of_units
from ntkstop.observations.observations import Observations
from ntkstop.reporting.doubts import NO_ESTIMATE, Doubt
from ntkstop.runtime.rows import on_cpu
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.diagnostics import relative_errors


@dataclass(frozen=True)
class Estimates:
    """`per_row` gives what takes a copy from the device, and so waits until it is read.

    `left_out_loss` is the one that the decision follows. It exists where the others are withheld.
    """

    per_row: Callable[[], PerRow] = PerRow
    left_out_loss: float | None = None
    mse: float | None = None
    loss: float | None = None
    standard_error: float | None = None
    accuracy: float | None = None
    training_loss: float | None = None


def estimates_of(
    observations: Observations,
    estimator: OutOfFoldEstimator,
    fit: NetworkFit,
    doubts: list[Doubt],
    fall: float = 1,
) -> Estimates:
    """`fit` is of the kernel in use, and `fall` is how many times its σ² is below the first."""
    if not math.isfinite(observations.training_loss()):
        return Estimates()
    if not estimator.stages:
        return _without_predictions(observations, estimator, fit, fall)
    labels = observations.out_of_fold.labels
    left_out = estimator.left_out(observations)
    loss = labels.loss(left_out)
    estimates = Estimates(partial(_per_row, labels, left_out, None))
    if not (observations.has_predictions and 0 < loss < math.inf):
        return estimates
    estimates = replace(estimates, left_out_loss=loss)
    if NO_ESTIMATE.keys() & {*doubts, *observations.doubts}:
        return estimates
    estimates = replace(
        estimates,
        per_row=partial(_per_row, labels, left_out, observations.has_whole_rows),
        mse=figures.mse(labels, left_out),
        accuracy=figures.accuracy(labels, left_out),
    )
    form = observations.loss_form
    if form is None:
        return estimates
    blocks = observations.tensor(blocks_of_units(observations, fit))
    return replace(
        estimates,
        loss=figures.loss_of(labels, left_out, form),
        standard_error=figures.standard_error(labels, left_out, form, blocks),
        training_loss=figures.loss_of(labels, observations.outputs(), form),
    )


def _per_row(labels: Labels, left_out: Tensor, by_row: bool | None) -> PerRow:
    """Without `by_row` there are no predictions. The errors still tell which rows are the worst."""
    known = labels.is_known
    squares = on_cpu(figures.squared_errors(labels, left_out))[known]
    errors = np.sqrt(squares / max(figures.mse(labels, left_out), 1e-300)).astype(np.float32)
    keys = labels.keys and list(map(labels.keys.__getitem__, known.nonzero()[1].tolist()))
    predictions = None if by_row is None else figures.predictions(labels, left_out, by_row)
    return PerRow(LeftOut(errors, labels.pools[known], keys), predictions)


def _without_predictions(
    observations: Observations, estimator: OutOfFoldEstimator, fit: NetworkFit, fall: float
) -> Estimates:
    """The ridge fit's errors still tell which rows are the worst."""
    keys = observations.keys
    estimates = Estimates(lambda: PerRow(LeftOut(relative_errors(fit), fit.entries.pools, keys)))
    if estimator.earlier_curve is None:
        return estimates
    squares = on_cpu(observations.residual().square().mean(1))
    mse = estimator.earlier_curve.test_mse(float(np.mean(fit.entries.weights * squares)), fall)
    form = observations.loss_form
    if form is None or observations.out_of_fold.labels.classes is not None:
        return replace(estimates, mse=mse)
    loss = form.total(float(form.each(observations.tensor(np.array([mse])))))
    return replace(estimates, mse=mse, loss=loss)
