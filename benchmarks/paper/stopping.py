"""Error and τ against the smoothing parameter T, and the test-error curve with the stops."""

from __future__ import annotations

import numpy as np

from benchmarks.paper.setting import BOTH_RULES, KernelPath, real, synthetic

SCALES = np.logspace(0, 5, 11)
TIMES = np.logspace(0, 6, 49)
COLORS = {"paper": "C1", "adaptive": "C2", "celisse-wahl": "C3", "discrepancy": "C4"}


def _repeat(draw, rows, repetitions):
    curves, by_scale, by_rule = [], [], []
    for seed in range(repetitions):
        path = KernelPath.gaussian(*draw(rows, seed))
        curves.append(path.curve(TIMES))
        by_scale.append([path.stop("celisse-wahl", float(scale)) for scale in SCALES])
        by_rule.append([path.stop(rule) for rule in COLORS])
    return np.array(curves), np.array(by_scale), np.array(by_rule)


def _band(panel, x, values, label):
    panel.plot(x, np.median(values, 0), label=label)
    panel.fill_between(x, *np.quantile(values, [0.1, 0.9], 0), alpha=0.2)
    panel.set(xscale="log", yscale="log")


def _draw(panels, name, curves, by_scale, by_rule):
    for panel, column, label in ((panels[0], 1, "test MSE"), (panels[1], 0, "stopping time ατ")):
        _band(panel, SCALES, by_scale[..., column], "one scale T")
        for index, rule in enumerate(BOTH_RULES):
            panel.axhline(np.median(by_rule[:, index, column]), color=COLORS[rule], label=rule)
        panel.set(xlabel="smoothing parameter T", ylabel=label, title=name)
    _band(panels[2], TIMES, curves, "gradient descent")
    for index, (rule, color) in enumerate(COLORS.items()):
        panels[2].axvline(np.median(by_rule[:, index, 0]), color=color, label=rule)
    panels[2].set(xlabel="time αt", ylabel="test MSE", title=name)


def run(figure, quick):
    plans = {"synthetic": (synthetic, 1000, 200), "Concrete": (real, 800, 50)}
    rows = []
    for panels, (name, (draw, size, repetitions)) in zip(
        figure.subplots(2, 3), plans.items(), strict=True
    ):
        curves, by_scale, by_rule = _repeat(draw, *((100, 3) if quick else (size, repetitions)))
        _draw(panels, name, curves, by_scale, by_rule)
        for index, rule in enumerate(COLORS):
            times, errors = by_rule[:, index].T
            rows.append(
                {
                    "data": name,
                    "rule": rule,
                    "median ατ": np.median(times),
                    "s.d. of log τ": np.log(times).std(),
                    "test MSE / best": np.mean(errors / curves.min(1)),
                    "its s.d.": np.std(errors / curves.min(1)),
                }
            )
    return rows
