"""Excess risk against n, for targets of known smoothness r and kernels of known capacity b."""

from __future__ import annotations

import math

import numpy as np
import torch

from benchmarks.paper.setting import BOTH_RULES, KernelPath

TERMS = 2000
NOISE_SD = 0.5
SETTINGS = [(0.5, 0.5), (1.0, 0.5), (0.5, 0.25)]


def _excess_risks(rows, r, b, seed):
    """K = Σ λ_j e_j e_j with λ_j = j^(−1/b) and cosines e_j; the target is Σ ±λ_j^r e_j / √j."""
    generator = torch.Generator().manual_seed(seed)
    order = torch.arange(1, TERMS + 1, dtype=torch.float64)
    eigenvalues, signs = order ** (-1 / b), torch.randn(TERMS, generator=generator).sign()
    target = signs * eigenvalues**r / order.sqrt()
    x = torch.rand(rows, 1, generator=generator, dtype=torch.float64)
    basis = math.sqrt(2) * torch.cos(math.pi * order * x)
    y = basis @ target + NOISE_SD * torch.randn(rows, generator=generator)
    # The basis is orthonormal, so the error is summed exactly over coefficients.
    coefficients = (basis * eigenvalues).T
    path = KernelPath(basis @ coefficients, y, coefficients, target, NOISE_SD**2)
    return [TERMS * path.stop(rule)[1] for rule in BOTH_RULES]


def run(figure, quick):
    sizes, seeds = ([30, 60], 2) if quick else ([100, 200, 400, 800, 1600], 20)
    rows = []
    for panel, (r, b) in zip(figure.subplots(1, 3), SETTINGS, strict=True):
        risks = [[_excess_risks(n, r, b, n + seed) for seed in range(seeds)] for n in sizes]
        logs, theory = np.log(risks), -2 * r / (2 * r + b)
        row = {"r": r, "b": b, "theory": theory}
        for index, rule in enumerate(BOTH_RULES):
            slopes = np.polyfit(np.log(sizes), logs[..., index], 1)[0]
            row[rule] = f"{slopes.mean():.2f} ± {slopes.std(ddof=1) / seeds**0.5:.2f}"
            panel.loglog(sizes, np.exp(logs[..., index].mean(1)), f"C{index + 1}o-", label=rule)
        line = np.exp(logs[0].mean()) * (np.array(sizes) / sizes[0]) ** theory
        panel.loglog(sizes, line, "k:", label="slope −2r/(2r+b)")
        panel.set(xlabel="rows n", ylabel="excess risk", title=f"r = {r}, b = {b}")
        rows.append(row)
    return rows
