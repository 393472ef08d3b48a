"""The advised width when it is trained with Adam, beside training every width and a fixed one."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import geometric_mean

import pandas as pd
import torch
from torch import nn
from torch.nn import functional as F

import ntkstop
from benchmarks import classes
from benchmarks.common import parser, print_table, save, timed
from benchmarks.deep import jobs
from benchmarks.public_tables import CLASS_TABLES, WIDTH_TABLES
from benchmarks.stopping.design import remembered, tasks
from benchmarks.stopping.recipes import LARGE, RECIPES
from ntkstop.width.advice import default_widths

FIXED = 128
# A width within so much of the best one's test loss is as good.
AS_GOOD = 1.03
# These final tables prompted a change in the advice, so here they are tuning tasks.
PROMPTED = ("leaves", "tumours", "species")


@dataclass(frozen=True)
class Task:
    """`job` has the loss and the schedule, and `network` makes a model of a width."""

    job: jobs.Job
    network: Callable
    training: tuple
    test: tuple
    widths: list[int]
    fixed: int = FIXED


def of_table(split, recipe):
    def network(width):
        return replace(recipe, width=width).model(split.x.shape[1], torch.initial_seed())

    job = jobs.Job(None, None, recipe.loss, rate=1e-3, epochs=300)
    rows = (split.x, split.y), (split.x_test, split.y_test)
    return Task(job, network, *rows, default_widths(1, None))


def of_pictures(job):
    training, test = job.split(0)
    side = -(-training[0].shape[-1] // 4)
    outputs = int(training[1].max()) + 1

    def network(width):
        layers = [nn.Conv2d(1, width, 3, 2, 1), nn.ReLU(), nn.Conv2d(width, width, 3, 2, 1)]
        return nn.Sequential(*layers, nn.ReLU(), nn.Flatten(), nn.Linear(width * side**2, outputs))

    return Task(job, network, training, test, [4, 8, 16, 32, 64, 128], fixed=64)


def all_tasks(final, folder):
    found = {}
    for name, task in tasks("tables", final, folder).items():
        if len((split := task(0)).x) < LARGE:
            found["regression", name] = of_table(split, RECIPES["adam"])
    for name, table in (CLASS_TABLES | WIDTH_TABLES).items():
        if (table.final and name not in PROMPTED) == final:
            found["classes", name] = of_table(*classes.task(name, 0))
    pictures = jobs.FINAL if final else jobs.TUNING
    for name in ("MNIST", "MNIST, wrong labels") if final else ("digits", "digits, wrong labels"):
        found["CNN", name] = of_pictures(pictures[name])
    return found


def trained_loss(task, width, seed):
    """Stopped by the monitor, on averaged weights, so that jitter does not pick the best width."""
    job = replace(task.job, network=partial(task.network, width))
    model, _ = job.monitored_fit(task.training, seed)
    with torch.no_grad():
        return job.loss(model(task.test[0]), task.test[1]).item()


def sweep(task, seeds):
    """The test loss of each width, and the seconds for one seed."""
    seconds, losses = timed(
        lambda: [
            geometric_mean(trained_loss(task, w, s) for s in range(seeds)) for w in task.widths
        ]
    )
    return losses, seconds / seeds


def compare(task, losses, sweep_seconds):
    loss = None if task.job.loss is F.mse_loss else task.job.loss
    options = {"model": task.network, "loss": loss, "widths": task.widths}
    seconds, advice = timed(lambda: ntkstop.recommend_width(*task.training, **options))
    by_width = dict(zip(task.widths, losses, strict=True))
    best = min(losses)
    narrowest = min(width for width in by_width if by_width[width] <= AS_GOOD * best)
    return {
        "advised": advice.width,
        "narrowest as good": narrowest,
        "loss / best": by_width[advice.width] / best,
        "width / narrowest": advice.width / narrowest,
        "time / sweep": seconds / sweep_seconds,
        "fixed: loss / best": by_width[task.fixed] / best,
        "fixed: width / narrowest": task.fixed / narrowest,
    }


def summary(kind, runs):
    means = {column: geometric_mean(runs[column]) for column in runs if "/" in column}
    worst = {"worst": runs["loss / best"].max(), "fixed: worst": runs["fixed: loss / best"].max()}
    return {"kind": kind, "tasks": len(runs)} | means | worst


def main():
    options = parser(__doc__, tuning=True)
    options.add_argument("--seeds", type=int, default=2)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop")
    planned = all_tasks(not (arguments.tuning or arguments.quick), arguments.data)
    found = []
    for (kind, name), task in list(planned.items())[: 1 if arguments.quick else None]:
        if arguments.quick:
            task = replace(task, job=replace(task.job, epochs=2), widths=[8, 16], fixed=16)
        path = arguments.out / "curves" / f"{'quick-' * arguments.quick}widths-{name}.json"
        swept = remembered(path, partial(sweep, task, arguments.seeds))
        found.append({"kind": kind, "task": name} | compare(task, *swept))
    results = pd.DataFrame(found)
    print_table(found)
    print_table([summary(*pair) for pair in [*results.groupby("kind"), ("all", results)]])
    save(arguments.out, "width_adam" + "-tuning" * arguments.tuning, {"results": found})


if __name__ == "__main__":
    main()
