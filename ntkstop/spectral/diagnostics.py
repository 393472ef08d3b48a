"""Signs that a verdict may be wrong. They raise doubts, and do not move the stop."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.rows import Array, on_host, random_like
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.entries import means_by
from ntkstop.spectral.ridge import by_fit

# A σ² below this share of the variance is no estimate, but rounding.
COLLAPSED_SHARE = 1e-5
# By chance, a kernel explains up to this many rows' worth of the variance, or this share of it.
CHANCE_ROWS = 10
MAX_CHANCE = 0.1
# A start that leaves less than this share of the kernel's own left-out error has seen the labels.
FITTED_SHARE = 0.9
MIN_ALIGNMENT = 0.5
ALIGNED_ROWS = 256
# Of the left-out errors of neighbours in the data set: this, or four times what chance gives.
CORRELATION = 0.3
SAMPLED_ROWS = 128
SEARCHED_ROWS = 2**15
# A twin is this much nearer than the tenth neighbour, in squared distance.
NEIGHBOUR = 10
NEARER = 0.25
# So many rows have twins, whose targets differ by only this share of what the neighbour's do.
TWIN_SHARE = 0.2
CLOSER = 0.05


def has_collapsed(fit: NetworkFit) -> bool:
    rounding = COLLAPSED_SHARE * float(fit.values.square().mean())
    return bool(fit.noise.at_limit) or float(fit.noise.variance) <= rounding


def finds_signal(fit: NetworkFit) -> bool:
    return fit.explained > min(CHANCE_ROWS / fit.kernel.blocks.distinct, MAX_CHANCE)


def has_fitted_the_rows(fit: NetworkFit) -> bool:
    """Whether the model knows more of each label than its kernel can tell from the other rows.

    The candidates of `fit` are y and the model's residual. A random start explains little of y.
    """
    of_y = fit.left_out[0]
    of_residual = fit.left_out[-1]
    squares = by_fit(fit.kernel.values.square().mean(0), fit.entries.columns)
    total, left = squares[[0, -1]].tolist()
    return bool(of_residual < FITTED_SHARE * of_y and left < (total + of_y) / 2)


def signature(fit: NetworkFit) -> Tensor:
    """Products with the centered kernel. The cosine of two such is the kernels' alignment."""
    spectrum = fit.kernel.spectrum
    vectors = spectrum.vectors[:ALIGNED_ROWS].double()
    vectors = vectors - vectors.mean(0)
    products = (vectors * spectrum.eigenvalues) @ (
        vectors.T @ random_like(vectors.new_empty(len(vectors), 4))
    )
    return (products / products.norm()).float().cpu()


def has_moved(fit: NetworkFit, first_signature: Tensor) -> bool:
    return float((signature(fit) * first_signature.cpu()).sum()) < MIN_ALIGNMENT


def relative_errors(fit: NetworkFit) -> Array:
    """The size of each entry's left-out error, over the root of their weighted mean square."""
    entries = fit.entries
    # An output may be seen through several entries.
    cells = np.unique(entries.rows * entries.output_count + entries.outputs, return_inverse=True)[1]
    squares = means_by(cells, (fit.errors**2).mean(1) / entries.scale**2)[cells]
    errors = np.sqrt(squares) + np.finfo(np.float32).tiny
    return np.asarray(errors / np.sqrt(np.mean(entries.weights * errors**2)), np.float32)


def errors_follow_the_order(fit: NetworkFit, keys: list[Any] | None) -> bool:
    """Whether neighbours in the data set, of different blocks, have like errors."""
    if keys is None or not all(type(key) is int for key in keys):
        return False
    order = np.lexsort((keys, fit.entries.outputs))
    errors = fit.errors[order]
    steps = np.diff(fit.entries.targets[order], axis=0)
    apart = np.diff(fit.kernel.blocks.numbers[order]) != 0
    # In a table sorted by y, errors follow y.
    if (
        apart.sum() < NEIGHBOUR
        or max((steps >= 0).all(1).mean(), (steps <= 0).all(1).mean()) > 0.95
    ):
        return False
    correlation = np.corrcoef(errors[:-1][apart].ravel(), errors[1:][apart].ravel())[0, 1]
    return bool(correlation > max(CORRELATION, 4 / np.sqrt(apart.sum())))


def has_near_copies(fit: NetworkFit) -> bool:
    """Whether many entries have a twin outside their block."""
    spectrum = fit.kernel.spectrum
    blocks = fit.kernel.blocks.numbers[:SEARCHED_ROWS]
    if len(blocks) <= 2 * NEIGHBOUR:
        return False
    features = spectrum.vectors[:SEARCHED_ROWS] * spectrum.eigenvalues.sqrt().to(spectrum.vectors)
    # Weights that follow the label would put rows of one class near each other.
    features = features / torch.from_numpy(fit.entries.scale[:SEARCHED_ROWS, None]).to(features)
    distances = on_host(torch.cdist(features[:SAMPLED_ROWS], features)) ** 2
    distances[blocks[:SAMPLED_ROWS, None] == blocks] = np.inf
    nearest = distances.argpartition((0, NEIGHBOUR - 1))[:, [0, NEIGHBOUR - 1]]
    first, tenth = np.take_along_axis(distances, nearest, 1).T
    twins = first < NEARER * tenth
    targets = fit.entries.targets
    gaps = (targets[nearest] - targets[: len(nearest), None])[twins] ** 2
    return bool(twins.mean() > TWIN_SHARE and gaps[:, 0].mean() < CLOSER * gaps[:, 1].mean())
