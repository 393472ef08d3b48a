"""Signs that rows share their noise, which the rule would take for signal."""

from __future__ import annotations

import numpy as np
import torch

from ntkstop.monitor.fit import KernelFit
from ntkstop.residuals.grid import on_host

# Of the left-out errors of neighbours in the data set: this, or four times what chance gives.
CORRELATION = 0.3
SAMPLED_ROWS, SEARCHED_ROWS = 128, 2**15
# A twin is this much nearer than the tenth neighbour, in squared distance.
NEIGHBOUR, NEARER = 10, 0.25
# So many rows have twins, whose targets differ by only this share of what the neighbour's do.
TWIN_SHARE, CLOSER = 0.2, 0.05


def errors_follow_the_order(fit: KernelFit) -> bool:
    keys = fit.left_out.keys
    if keys is None or not all(type(key) is int for key in keys):
        return False
    order = np.lexsort((keys, fit.entries.outputs))
    errors, steps = fit.signed_errors[order], np.diff(fit.entries.targets[order])
    # A copy has its original's error. In a table sorted by y, errors follow y.
    distinct = np.diff(errors) != 0
    if distinct.sum() < NEIGHBOUR or max((steps >= 0).mean(), (steps <= 0).mean()) > 0.95:
        return False
    correlation = np.corrcoef(errors[:-1][distinct], errors[1:][distinct])[0, 1]
    return bool(correlation > max(CORRELATION, 4 / np.sqrt(distinct.sum())))


def has_near_copies(fit: KernelFit) -> bool:
    spectrum = fit.kernel.spectrum
    if spectrum.rows <= 2 * NEIGHBOUR:
        return False
    features = spectrum.vectors[:SEARCHED_ROWS] * spectrum.eigenvalues.sqrt().to(
        spectrum.vectors.dtype
    )
    nearest = torch.cdist(features[:SAMPLED_ROWS], features).topk(NEIGHBOUR + 1, largest=False)
    distances, rows = on_host(nearest.values) ** 2, nearest.indices.cpu().numpy()
    targets = fit.entries.targets[fit.kernel.kept.cpu().numpy()][rows]
    twins = distances[:, 1] < NEARER * distances[:, -1]
    gaps = (targets[twins, 1:] - targets[twins, :1]) ** 2
    return bool(twins.mean() > TWIN_SHARE and gaps[:, 0].mean() < CLOSER * gaps[:, -1].mean())
