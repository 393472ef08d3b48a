"""A network trained as advised, beside a 4096-wide NTK estimator; and the cost of the advice."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch
from torch.nn import functional as F

import ntkstop
from benchmarks.common import parser, print_table, save, timed
from benchmarks.hold_out import HoldOut
from benchmarks.tasks import concrete, table_tasks

REFERENCE_WIDTH = 4096
# The hold-out search validates this often.
VALIDATION_STEPS = 50


def descend(model, rate, x, y, steps):
    optimizer = torch.optim.SGD(model.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        F.mse_loss(model(x)[:, 0], y).backward()
        optimizer.step()


@torch.no_grad()
def mse(model, x, y):
    return F.mse_loss(model(x)[:, 0], y).item()


def best_kernel_mse(split, seed, bias_scale):
    """The lowest test MSE along the path of gradient flow on the wide network's kernel."""
    net = ntkstop.TwoLayerNet(split.x.shape[1], REFERENCE_WIDTH, bias_scale=bias_scale, seed=seed)
    values, vectors = torch.linalg.eigh(ntkstop.empirical_ntk(net, split.x).double())
    kept = values > 1e-7 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    times = torch.logspace(0, 8, 200, dtype=torch.float64)[:, None] / values[-1]
    dual = -torch.expm1(-times * values) / values * (split.y.double() @ vectors)
    predictions = dual @ (ntkstop.empirical_ntk(net, split.x_test, split.x).double() @ vectors).T
    return (predictions - split.y_test).square().mean(1).min().item()


def quality(name, split, seed, **options):
    advice = ntkstop.recommend_width(split.x, split.y, seed=seed, **options)
    model = advice.build_model()
    descend(model, advice.learning_rate, split.x, split.y, advice.steps)
    error = mse(model, split.x_test, split.y_test)
    # The better of the paper's initialization and the one that the adaptive rule advises.
    reference = min(best_kernel_mse(split, seed, bias_scale) for bias_scale in (0, 1))
    found = {"width": advice.width, "steps": advice.steps, "ratio": error / reference}
    print(name, found, flush=True)
    return {"table": name, **found}


def hold_out_search(table, candidates, max_steps):
    """Train each width until its hold-out error stalls, or for `max_steps`."""
    table = torch.tensor((table - table.mean(0)) / table.std(0)).float()
    table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))]
    training, held = table[len(table) // 5 :], table[: len(table) // 5]
    for candidate in candidates:
        model = ntkstop.TwoLayerNet(table.shape[1] - 1, candidate.width, bias_scale=1, seed=0)
        hold_out = HoldOut()
        for _ in range(max_steps // VALIDATION_STEPS):
            rows = (training[:, :-1], training[:, -1])
            descend(model, candidate.learning_rate, *rows, VALIDATION_STEPS)
            if hold_out.stops(mse(model, held[:, :-1], held[:, -1])):
                break


def speed(max_steps):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "concrete.csv")
        np.savetxt(path, concrete(), delimiter=",")
        command = [sys.executable, "-m", "ntkstop", "width", str(path), "--model=net", "--json"]
        whole, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
        table = ntkstop.read_table(path)
    search, advice = timed(lambda: ntkstop.recommend_width(table.x, table.y))
    rival, _ = timed(lambda: hold_out_search(concrete(), advice.candidates, max_steps))
    seconds = {"command seconds": whole, "search seconds": search, "hold-out seconds": rival}
    return seconds | {"command speed-up": rival / whole, "search speed-up": rival / search}


def main():
    options = parser(__doc__)
    options.add_argument("--only", choices=["quality", "speed"])
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--activation", default="relu")
    arguments = options.parse_args()
    if arguments.only != "speed":
        limits = {"max_width": 60 if arguments.quick else None, "activation": arguments.activation}
        rows = [
            quality(name, task(arguments.seed), arguments.seed, **limits)
            for name, task in table_tasks(arguments.data).items()
        ]
        ratios = [row["ratio"] for row in rows]
        summary = {"geometric mean": geometric_mean(ratios), "worst": max(ratios)}
        print_table(rows)
        print_table([summary])
        save(arguments.out, "width", summary | {"tables": rows})
    if arguments.only != "quality":
        found = speed(max_steps=50 if arguments.quick else 20_000)
        print_table([found])
        save(arguments.out, "width_speed", found)


if __name__ == "__main__":
    main()
