"""What a validation set would tell, as plain functions of the out-of-fold outputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntkstop.left_out.families import BERNOULLI, CATEGORICAL
from ntkstop.left_out.labels import Labels
from ntkstop.runtime.rows import Array, on_cpu

# The class of a missing label, as torch's losses ignore it.
NO_CLASS = -100


class LeftOutPredictions(NamedTuple):
    """Approximate out-of-fold predictions of the model that training left you.

    Attributes:
        indices: Those of the rows in the data set, in ascending order. None if they have none.
        targets: Class numbers, or values. A missing one is -100, or NaN.
        outputs: Logits for a classifier, and otherwise predictions in the report's units.
    """

    indices: Any
    targets: Tensor
    outputs: Tensor


@dataclass(frozen=True)
class LossForm:
    """The user's loss is `total` of the weighted mean of `each` of the labels' squared errors.

    For a classifier, `each` is given the labels' log losses instead.
    """

    each: Callable[[Tensor], Tensor]
    total: Callable[[float], float | None]
    has_own_weights: bool = True


def squared_errors(labels: Labels, outputs: Tensor) -> Tensor:
    """Of each label, against the mean that its outputs give. For a classifier, the Brier score."""
    squares = (labels.plain_targets - labels.family.mean(outputs)).square()
    if labels.family is not CATEGORICAL:
        # The columns of a loss's gradient are one label.
        squares = squares.unflatten(0, (len(labels.weights), -1)).mean(1)
        return torch.where(labels.weights > 0, squares, 0)
    # Each of the classes that were merged has next to no probability.
    return squares[: -1 if labels.merges_classes else None].sum(0, keepdim=True)


def mse(labels: Labels, outputs: Tensor) -> float:
    return float((labels.weights * squared_errors(labels, outputs)).sum() / labels.weights.sum())


def mse_of_the_means(labels: Labels) -> float:
    """That of predicting each column by its mean, where each column is one output of a row."""
    weights = labels.weights
    means = (weights * labels.plain_targets).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    return float((weights * (labels.plain_targets - means).square()).sum() / weights.sum())


def accuracy(labels: Labels, outputs: Tensor) -> float | None:
    if labels.classes is None or labels.merges_classes:
        return None
    guesses = outputs > 0 if labels.family is BERNOULLI else outputs.max(0).indices
    is_known = labels.weights > 0
    return float(((guesses == labels.classes) & is_known).sum().double() / is_known.sum())


def _terms(labels: Labels, outputs: Tensor, form: LossForm) -> tuple[Tensor, Tensor]:
    """Each label's term of the user's loss, and its fraction of the weight."""
    if labels.family in (CATEGORICAL, BERNOULLI):
        values = form.each(labels.family.losses(outputs, labels.targets))
    else:
        values = form.each(squared_errors(labels, outputs))
    weights = labels.loss_weights if form.has_own_weights else labels.weights
    return values, weights / weights.sum()


def loss_of(labels: Labels, outputs: Tensor, form: LossForm) -> float | None:
    values, fractions = _terms(labels, outputs, form)
    mean = float((fractions * values).sum())
    return form.total(mean) if math.isfinite(mean) else None


def standard_error(labels: Labels, outputs: Tensor, form: LossForm, blocks: Tensor) -> float | None:
    """Of the loss, over draws of the blocks. `blocks` has the number of each unit's."""
    values, fractions = _terms(labels, outputs, form)
    mean = float((fractions * values).sum())
    spread = _spread_of_mean(values, fractions, blocks)
    loss = form.total(mean)
    higher = form.total(mean + spread)
    return None if loss is None or higher is None else abs(higher - loss)


def error_of_difference(labels: Labels, outputs: Tensor, others: Tensor, blocks: Tensor) -> float:
    """The standard error of `labels.loss(outputs) - labels.loss(others)`."""
    losses = labels.family.losses
    differences = losses(outputs, labels.targets) - losses(others, labels.targets)
    return _spread_of_mean(differences, labels.importance / labels.importance.sum(), blocks)


def _spread_of_mean(values: Tensor, fractions: Tensor, blocks: Tensor) -> float:
    """The cluster-robust standard error of a weighted mean m (Liang and Zeger, 1986).

    Its square is B / (B − 1) · Σ_b (Σ_{i in b} w_i (v_i − m))², over the blocks b = 0 … B − 1.
    """
    deviations = (fractions * (values - (fractions * values).sum())).sum(0)
    by_block = torch.zeros_like(deviations).index_add_(0, blocks, deviations)
    count = (blocks.max() + 1).clamp_min(2)
    return float((by_block.square().sum() * count / (count - 1)).sqrt())


def predictions(labels: Labels, outputs: Tensor, by_row: bool) -> LeftOutPredictions | None:
    """By row and then by output, or else label by label."""
    if labels.merges_classes:
        return None
    is_classifier = labels.family in (CATEGORICAL, BERNOULLI)
    values = on_cpu(outputs if is_classifier else labels.family.mean(outputs))
    targets = (labels.targets if labels.classes is None else labels.classes).cpu().numpy()
    known = labels.is_known
    units = known.nonzero()[1]
    if labels.family is CATEGORICAL:
        values = values.T[units]
        targets = targets.T[units] if labels.classes is None else targets[known]
    else:
        values = values[known]
        targets = targets[known]
    if by_row:
        _, firsts, rows = np.unique(labels.rows[known], return_index=True, return_inverse=True)
        units = units[firsts]
        targets = _by_row(targets, rows, labels.outputs[known], labels.output_count)
        values = _by_row(values, rows, labels.outputs[known], labels.output_count)
    keys = None if labels.keys is None else [labels.keys[unit] for unit in units]
    indices: Any = keys
    if keys is not None and all(type(key) is int for key in keys):
        order = np.argsort(keys, kind="stable")
        indices = torch.from_numpy(np.array(keys, np.int64)[order])
        targets = targets[order]
        values = values[order]
    return LeftOutPredictions(indices, _tensor(targets), _tensor(values))


def _by_row(values: Array, rows: Array, columns: Array, width: int) -> Array:
    shape = (rows.max() + 1, width, *values.shape[1:])
    table = np.full(shape, NO_CLASS if values.dtype.kind == "i" else np.nan, values.dtype)
    table[rows, columns] = values
    return table[:, 0] if width == 1 else table


def _tensor(values: Array) -> Tensor:
    return torch.from_numpy(values if values.dtype.kind == "i" else values.astype(np.float32))
