"""What a validation set would tell, as plain functions of the left-out outputs."""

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
from ntkstop.runtime.rows import Array

# The class of a missing label, as torch's losses ignore it.
NO_CLASS = -100


class LeftOutPredictions(NamedTuple):
    """What the delivered model would give for each row, had it been left out of training.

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

    each: Callable[[Array], Array]
    total: Callable[[float], float | None]
    has_own_weights: bool = True


def squared_errors(labels: Labels, outputs: Array) -> Array:
    """Of each label, against the mean that its outputs give. For a classifier, the Brier score."""
    with np.errstate(over="ignore"):
        squares = (labels.plain_targets - labels.family.mean(outputs)) ** 2
    if labels.family is not CATEGORICAL:
        # The columns of a slope are one label.
        squares = squares.reshape(len(labels.weights), -1, squares.shape[1]).mean(1)
        return np.where(labels.is_known, squares, 0)
    # Each of the classes that were merged has next to no probability.
    return np.asarray(squares[: -1 if labels.merges_classes else None].sum(0, keepdims=True))


def accuracy(labels: Labels, outputs: Array) -> float | None:
    if labels.classes is None or labels.merges_classes:
        return None
    guesses = outputs > 0 if labels.family is BERNOULLI else outputs.argmax(0)
    return float((guesses == labels.classes)[labels.is_known].mean())


def _terms(labels: Labels, outputs: Array, form: LossForm) -> tuple[Array, Array]:
    """Each label's term of the user's loss, and its share of the weight."""
    if labels.family in (CATEGORICAL, BERNOULLI):
        values = form.each(labels.family.losses(outputs, labels.targets))
    else:
        values = form.each(squared_errors(labels, outputs))
    weights = labels.loss_weights if form.has_own_weights else labels.weights
    return values, weights / weights.sum()


def loss_of(labels: Labels, outputs: Array, form: LossForm) -> float | None:
    values, shares = _terms(labels, outputs, form)
    mean = float((shares * values).sum())
    return form.total(mean) if math.isfinite(mean) else None


def standard_error(labels: Labels, outputs: Array, form: LossForm, blocks: Array) -> float | None:
    """Of the loss, over draws of the blocks. `blocks` has the number of each unit's."""
    values, shares = _terms(labels, outputs, form)
    mean = float((shares * values).sum())
    spread = _spread_of_mean(values, shares, blocks)
    loss = form.total(mean)
    higher = form.total(mean + spread)
    return None if loss is None or higher is None else abs(higher - loss)


def error_of_difference(labels: Labels, outputs: Array, others: Array, blocks: Array) -> float:
    """The standard error of `labels.loss(outputs) - labels.loss(others)`."""
    losses = labels.family.losses
    differences = losses(outputs, labels.targets) - losses(others, labels.targets)
    return _spread_of_mean(differences, labels.importance / labels.importance.sum(), blocks)


def _spread_of_mean(values: Array, shares: Array, blocks: Array) -> float:
    deviations = values - (shares * values).sum()
    by_block = np.bincount(blocks, (shares * deviations).sum(0))
    count = max(2, len(np.unique(blocks)))
    return math.sqrt(by_block @ by_block * count / (count - 1))


def predictions(labels: Labels, outputs: Array, by_row: bool) -> LeftOutPredictions | None:
    """By row and then by output, or else label by label."""
    if labels.merges_classes:
        return None
    if labels.family not in (CATEGORICAL, BERNOULLI):
        outputs = labels.family.mean(outputs)
    known = labels.is_known
    units = known.nonzero()[1]
    targets = labels.targets if labels.classes is None else labels.classes
    if labels.family is CATEGORICAL:
        outputs = outputs.T[units]
        targets = targets.T[units] if labels.classes is None else targets[known]
    else:
        outputs = outputs[known]
        targets = targets[known]
    rows = labels.rows[known]
    if by_row:
        _, firsts, rows = np.unique(rows, return_index=True, return_inverse=True)
        columns = np.unique(labels.outputs[known], return_inverse=True)[1]
        units = units[firsts]
        targets = _by_row(targets, rows, columns)
        outputs = _by_row(outputs, rows, columns)
    keys = None if labels.keys is None else [labels.keys[unit] for unit in units]
    indices: Any = keys
    if keys is not None and all(type(key) is int for key in keys):
        order = np.argsort(keys, kind="stable")
        indices = torch.from_numpy(np.array(keys, np.int64)[order])
        targets = targets[order]
        outputs = outputs[order]
    return LeftOutPredictions(indices, _tensor(targets), _tensor(outputs))


def _by_row(values: Array, rows: Array, columns: Array) -> Array:
    shape = (rows.max() + 1, columns.max() + 1, *values.shape[1:])
    table = np.full(shape, NO_CLASS if values.dtype.kind == "i" else np.nan, values.dtype)
    table[rows, columns] = values
    return table[:, 0] if shape[1] == 1 else table


def _tensor(values: Array) -> Tensor:
    return torch.from_numpy(values if values.dtype.kind == "i" else values.astype(np.float32))
