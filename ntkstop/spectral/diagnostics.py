"""Two things make an estimate worthless: targets with no signal, and a model that has fitted them.

Both show in the leave-one-out error of a ridge fit on the kernel. It is no better than the targets'
variance in the first case. In the second, the model's own residual is easier to predict than y.
"""

from __future__ import annotations

import numpy as np

from ntkstop.runtime.rows import Array
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.entries import means_by
from ntkstop.spectral.ridge import by_fit

# By chance, a kernel explains up to this many rows' worth of the variance, or this fraction of it.
CHANCE_ROWS = 10
MAX_CHANCE = 0.1
# A start with less than this fraction of the kernel's out-of-fold error has seen the labels.
FITTED_FRACTION = 0.9


def finds_signal(first_explained: float, later: NetworkFit) -> bool:
    """A later kernel has seen the labels, so chance may give it the whole of `MAX_CHANCE`."""
    chance = min(CHANCE_ROWS / later.kernel.blocks.distinct, MAX_CHANCE)
    return first_explained > chance or later.explained > MAX_CHANCE


def has_fitted_the_rows(fit: NetworkFit) -> bool:
    """Whether the model knows more of each label than its kernel can tell from the other rows.

    The candidates of `fit` are y and the model's residual. A random start explains little of y.
    """
    of_y = fit.left_out[0]
    of_residual = fit.left_out[-1]
    squares = by_fit(fit.kernel.values.square().mean(0), fit.entries.columns)
    total, left = squares[[0, -1]].tolist()
    return bool(of_residual < FITTED_FRACTION * of_y and left < (total + of_y) / 2)


def relative_errors(fit: NetworkFit) -> Array:
    """The size of each entry's out-of-fold error, over the root of their weighted mean square."""
    entries = fit.entries
    # An output may be seen through several entries.
    cells = np.unique(entries.rows * entries.output_count + entries.outputs, return_inverse=True)[1]
    squares = means_by(cells, (fit.errors**2).mean(1) / entries.scale**2)[cells]
    errors = np.sqrt(squares) + np.finfo(np.float32).tiny
    return np.asarray(errors / np.sqrt(np.mean(entries.weights * errors**2)), np.float32)
