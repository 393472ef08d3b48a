"""Error and run time against n, and error against the number M of random features."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch

from benchmarks.common import timed
from benchmarks.paper.setting import BOTH_RULES, bandwidth, real, synthetic
from ntkstop.sklearn import KernelRegressor, RandomFeatureRegressor
from ntkstop.spectral.rules import RULES
from ntkstop.spectral.stopping import KernelEstimator
from ntkstop.width.families import RandomFeatures


def _fit(kind, rule, data, seed):
    """(test MSE, seconds, M)."""
    x, y, x_test, y_test = (part.numpy() for part in data[:4])
    options = {"random_state": seed} if kind is RandomFeatureRegressor else {}
    model = kind(gamma=bandwidth(x), noise_variance=data[4], rule=rule, **options)
    seconds, _ = timed(partial(model.fit, x, y))
    error = np.mean((model.predict(x_test) - y_test) ** 2)
    return error, seconds, getattr(model, "n_components_", math.nan)


def against_rows(figure, quick):
    plans = {"synthetic": (synthetic, [250, 500, 1000, 2000]), "Concrete": (real, [200, 400, 800])}
    kinds, rows = {"kernel": KernelRegressor, "features": RandomFeatureRegressor}, []
    for panels, (name, (draw, sizes)) in zip(figure.subplots(2, 3), plans.items(), strict=True):
        sizes, seeds = ([40, 80], range(1)) if quick else (sizes, range(5))
        guide = draw(10, 0)[0].shape[1] * np.sqrt(sizes)
        panels[2].plot(sizes, guide, "k:", label="d√n")
        for color, rule in enumerate(BOTH_RULES, 1):
            found = {
                label: np.median(
                    [[_fit(kind, rule, draw(n, s), s) for s in seeds] for n in sizes], 1
                )
                for label, kind in kinds.items()
            }
            for label, style in zip(kinds, ("o-", "s--"), strict=True):
                for panel, values in zip(panels, found[label].T, strict=True):
                    if np.isfinite(values).all():
                        panel.loglog(sizes, values, f"C{color}{style}", label=f"{label}, {rule}")
            error, seconds, count = found["features"][-1]
            rows.append(
                {
                    "data": f"{name}, n = {sizes[-1]}",
                    "rule": rule,
                    "M / d√n": count / guide[-1],
                    "MSE / kernel's": error / found["kernel"][-1, 0],
                    "time / kernel's": seconds / found["kernel"][-1, 1],
                }
            )
        for panel, label in zip(panels, ("test MSE", "seconds", "chosen M"), strict=True):
            panel.set(xlabel="rows n", ylabel=label, title=name)
            panel.set_xticks(sizes, map(str, sizes))
            panel.set_xticks([], minor=True)
    return rows


def _errors_by_count(data, seed, counts):
    """Test MSE under each rule, for each fixed M; τ is not capped at M."""
    x, y, x_test, y_test, noise = data
    family = RandomFeatures(x, (y - y.mean())[:, None], seed, torch.device("cpu"), bandwidth(x))
    problems = [family.problem(count) for count in counts]
    noise = [noise] if noise else problems[-1].noise.variance.tolist()
    for count, problem in zip(counts, problems, strict=True):
        directions = family.features(count)(x_test) @ family.bases[count]
        weights = [
            KernelEstimator(RULES[rule]).solve(problem, noise).weights() for rule in BOTH_RULES
        ]
        fits = torch.stack(weights) * problem.targets.coefficients[:, 0] @ directions.T
        yield (fits + y.mean() - y_test).square().mean(1).tolist()


def against_count(figure, quick):
    plans, rows = {"synthetic": (synthetic, 1000), "Concrete": (real, 800)}, []
    for panel, (name, (draw, size)) in zip(figure.subplots(1, 2), plans.items(), strict=True):
        size, seeds, powers = (60, range(1), 5) if quick else (size, range(10), 9)
        counts = [int(math.exp(power)) for power in range(1, powers)]
        errors = np.mean([list(_errors_by_count(draw(size, s), s, counts)) for s in seeds], 0)
        for index, rule in enumerate(BOTH_RULES):
            fits = [_fit(RandomFeatureRegressor, rule, draw(size, s), s) for s in seeds]
            chosen = sorted(count for _, _, count in fits)[len(fits) // 2]
            panel.loglog(counts, errors[:, index], f"C{index + 1}o-", label=rule)
            panel.axvline(chosen, color=f"C{index + 1}", linestyle="--", label=f"M, {rule}")
            past = errors[min(np.searchsorted(counts, chosen), len(counts) - 1) :, index]
            found = {"median M": chosen, "MSE there / best beyond": past[0] / past.min()}
            rows.append({"data": name, "rule": rule, **found})
        panel.set(xlabel="random features M", ylabel="test MSE", title=name)
    return rows
