"""Choosing among eight configurations: by our estimate, or by five-fold cross-validation.

Each fold stops as the hold-out does. The winner is trained again on all rows, for the mean of its
folds' best epochs. Our winner needs no second fit.
"""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from functools import partial
from itertools import islice, product
from statistics import geometric_mean, mean

import torch
from torch import nn

from benchmarks.common import parser, print_table, save
from benchmarks.deep import jobs
from benchmarks.deep.rivals import epochs
from benchmarks.hold_out import HoldOut
from benchmarks.stopping.design import tasks
from benchmarks.stopping.recipes import LARGE

FOLDS = 5
# Half of all sixteen, so that each pair of settings meets in every way.
CONFIGURATIONS = [
    {"width": (32, 128)[a], "depth": (1, 3)[b], "rate": (1e-3, 5e-3)[c], "dropout": (0, 0.2)[d]}
    for a, b, c, d in product((0, 1), repeat=4)
    if (a + b + c + d) % 2 == 0
]


def network(shape, outputs, width, depth, dropout):
    """Pictures first pass two convolutions."""
    layers = []
    size = shape.numel()
    if len(shape) == 3:
        channels = width // 4
        layers = [nn.Conv2d(1, channels, 3, 2, 1), nn.ReLU()]
        layers += [nn.Conv2d(channels, channels, 3, 2, 1), nn.ReLU(), nn.Flatten()]
        size = channels * (-(-shape[-1] // 4)) ** 2
    for inputs in [size, *[width] * (depth - 1)]:
        layers += [nn.Linear(inputs, width), nn.ReLU(), nn.Dropout(dropout)]
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def configured(job, training, rate, **sizes):
    x, y = training
    outputs = 1 if y.is_floating_point() else int(y.max()) + 1
    return replace(job, network=partial(network, x.shape[1:], outputs, **sizes), rate=rate)


def our_pick(candidates, training, seed):
    fits = [job.monitored_fit(training, seed) for job in candidates]
    return min(fits, key=lambda fit: fit[1].estimated_loss)[0]


def cross_validated(job, training, seed):
    """The mean of the folds' best losses, and of their best epochs."""
    x, y = training
    folds = []
    for fold in range(FOLDS):
        held = torch.arange(len(x)) % FOLDS == fold
        folds.append(HoldOut())
        models = epochs(job, x[~held], y[~held], seed, averaged=False)
        folds[-1].run(models, lambda model, held=held: job.scores(model, x[held], y[held])[0])
    return mean(f.best_loss for f in folds), round(mean(f.best_epoch for f in folds))


def rival_pick(candidates, training, seed):
    scores = [cross_validated(job, training, seed) for job in candidates]
    job = candidates[scores.index(min(scores))]
    return next(islice(epochs(job, *training, seed, averaged=False), min(scores)[1], None))


def compare(job, training, test, configurations, seed=0):
    candidates = [configured(job, training, **settings) for settings in configurations]
    losses = []
    seconds = []
    for pick in (our_pick, rival_pick):
        start = time.process_time()
        model = pick(candidates, training, seed)
        seconds.append(time.process_time() - start)
        losses.append(job.scores(model, *test)[0])
    return {"loss / rival's": losses[0] / losses[1], "time / rival's": seconds[0] / seconds[1]}


def all_tasks(final, folder):
    """Eighty fits of each large table would take most of the time."""
    for name, task in tasks("tables", final, folder).items():
        split = task(0)
        if len(split.x) < LARGE:
            job = jobs.Job(None, None, jobs.squared)
            yield name, job, (split.x, split.y), (split.x_test, split.y_test)
    chosen = jobs.FINAL if final else jobs.TUNING
    for name in ("MNIST", "MNIST angles") if final else ("digits", "shape sizes"):
        yield name, chosen[name], *chosen[name].split(0)


def main():
    arguments = parser(__doc__, tuning=True).parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop")
    planned = all_tasks(not arguments.tuning, arguments.data)
    configurations = CONFIGURATIONS[: 2 if arguments.quick else None]
    found = []
    for name, job, training, test in islice(planned, 1 if arguments.quick else None):
        job = replace(job, epochs=2) if arguments.quick else job
        found.append({"task": name} | compare(job, training, test, configurations))
    means = {name: geometric_mean(row[name] for row in found) for name in list(found[0])[1:]}
    print_table([*found, {"task": "all"} | means])
    save(arguments.out, "choice" + "-tuning" * arguments.tuning, {"results": found})


if __name__ == "__main__":
    main()
