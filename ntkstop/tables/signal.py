"""Whether a column that looks like a counter or like free text tells something of the target.

The other inputs are fitted first, by least squares. The column has signal if what they leave of the
target differs between its categories, or along it, by more than chance allows.
"""

import numpy as np
from scipy import stats

# The chance that a column with no signal is kept.
LEVEL = 0.002
# A counter is cut into so many stretches, so that a season shows as well as a trend.
STRETCHES = 10
# The other inputs explain a column if they leave less than this fraction of its variance.
EXPLAINED = 1e-3
ROWS_PER_INPUT = 10
MOST_INPUTS = 200


def unexplained(values: np.ndarray, inputs: list[np.ndarray]) -> np.ndarray:
    used = inputs[: min(MOST_INPUTS, len(values) // ROWS_PER_INPUT)]
    design = np.column_stack([np.ones(len(values)), *used])
    return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])


def differs_between(categories: np.ndarray, residuals: np.ndarray) -> bool:
    """One-way analysis of variance, for each column of `residuals`."""
    codes = np.unique(categories, return_inverse=True)[1]
    counts = np.bincount(codes)
    means = np.stack([np.bincount(codes, column) / counts for column in residuals.T], 1)
    between = counts @ means**2 / (len(counts) - 1)
    within = ((residuals - means[codes]) ** 2).sum(0) / (len(codes) - len(counts))
    critical = stats.f.isf(LEVEL / len(between), len(counts) - 1, len(codes) - len(counts))
    return bool((between > critical * within).any())


def follows(counter: np.ndarray, y: np.ndarray, inputs: list[np.ndarray]) -> bool:
    """Whether the targets `y` follow a counter, beyond what the other inputs tell."""
    if unexplained(counter, inputs).var() < EXPLAINED * counter.var():
        return False
    residuals = unexplained(y, inputs)
    ranks = stats.rankdata(counter, "ordinal") - 1
    cuts = (2, min(STRETCHES, len(ranks) // 3))
    return any(differs_between(ranks * count // len(ranks), residuals) for count in cuts)


def is_sorted_by(counter: np.ndarray, y: np.ndarray) -> bool:
    """The counter of a table that was sorted by its target gives the target away."""
    steps = np.diff(y[counter.argsort()], axis=0)
    is_monotone = ((steps >= 0).all(0) | (steps <= 0).all(0)).any()
    return bool(is_monotone or steps.any(1).sum() < len(np.unique(y, axis=0)) < len(y) / 2)
