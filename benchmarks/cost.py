"""CPU time of a Lightning fit with the callback, beside one with `EarlyStopping` and a hold-out."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from functools import partial
from statistics import geometric_mean

import pandas as pd
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import ntkstop
from benchmarks.common import parser, print_table, save
from benchmarks.deep import jobs, many_outputs
from benchmarks.hold_out import kept_rows
from benchmarks.lightning_fit import early_stopping, fit
from benchmarks.stopping.design import tasks
from benchmarks.stopping.recipes import RECIPES
from ntkstop.reporting.phases import timing_phases

RECIPE = RECIPES["adam"]
KINDS = ("tables", "deep", "outputs")


def costs(watched_fit, hold_out_fit):
    """`watched_fit(callbacks)` and `hold_out_fit()` each give their trainer."""
    stop = ntkstop.NTKEarlyStopping(verbose=False)
    with timing_phases() as seconds:
        ours = watched_fit([stop])
        _ = stop.report.left_out_predictions
    start = time.process_time()
    rival = hold_out_fit()
    rival_seconds = time.process_time() - start
    total = sum(seconds.values())
    return {
        "seconds": total,
        "time / hold-out": total / rival_seconds,
        "epochs": ours.current_epoch,
        "hold-out epochs": rival.current_epoch,
        "phases": {name: own / total for name, own in seconds.items()},
    }


def print_costs(found):
    results = pd.DataFrame(found)
    print_table(results.drop(columns="phases").to_dict("records"))
    phases = pd.DataFrame(list(results["phases"])).fillna(0)
    summaries = []
    for kind, runs in [*results.groupby("kind", sort=False), ("all", results)]:
        ratios = runs["time / hold-out"]
        times = {"kind": kind, "time / hold-out": geometric_mean(ratios), "worst": ratios.max()}
        summaries.append(times | phases.loc[runs.index].mean().to_dict())
    print_table(summaries)


def compare(job, loader, rows):
    """The held-out rows are never augmented."""
    kept = kept_rows(len(rows[0]))
    training = loader(*(part[:kept] for part in rows))
    held_out = DataLoader(TensorDataset(*(part[kept:] for part in rows)), training.batch_size)
    limit = {"max_epochs": job.epochs}
    return costs(
        lambda callbacks: fit(job, job.model(0), loader(*rows), None, callbacks, **limit),
        lambda: fit(job, job.model(0), training, held_out, [early_stopping()], **limit),
    )


def of_table(task):
    split = task(0)
    rows = len(split.x)
    network = partial(RECIPE.model, split.x.shape[1], 0)
    job = jobs.Job(None, network, F.mse_loss, rate=1e-3, epochs=RECIPE.budget(rows))

    def loader(x, y):
        return DataLoader(TensorDataset(x, y), RECIPE.batch_size(rows), shuffle=True)

    return job, loader, (split.x, split.y)


def of_job(job):
    return job, job.loader, job.split(0)[0]


def planned(kind, final, folder):
    if kind == "tables":
        return {name: partial(of_table, t) for name, t in tasks("tables", final, folder).items()}
    module = jobs if kind == "deep" else many_outputs
    chosen = module.FINAL if final else module.TUNING
    return {name: partial(of_job, job) for name, job in chosen.items()}


def main():
    options = parser(__doc__, tuning=True)
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop")
    runs = [
        ({"kind": kind, "job": name}, make)
        for kind in arguments.kinds
        for name, make in planned(kind, not arguments.tuning, arguments.data).items()
    ]
    job, *rows = runs[0][1]()
    # Imports and first calls would be charged to the first job.
    found = [runs[0][0] | compare(replace(job, epochs=2), *rows)]
    if not arguments.quick:
        found = [labels | compare(*make()) for labels, make in runs]
    print_costs(found)
    save(arguments.out, "cost" + "-tuning" * arguments.tuning, {"results": found})


if __name__ == "__main__":
    main()
