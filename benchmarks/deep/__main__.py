"""Jobs that are no tables: ntkstop beside a 20% hold-out, both with averaged weights."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from benchmarks.common import parser, print_table, save
from benchmarks.deep.hold_out import hold_out_run
from benchmarks.deep.jobs import FINAL, TUNING
from benchmarks.split import time_split
from ntkstop import NTKMonitor


def our_run(job, training, test, seed):
    start, model, loader = time.perf_counter(), job.model(seed), job.loader(*training)
    monitor = NTKMonitor.from_loss(model, loader, job.step, average=True, verbose=False)
    for _ in job.train(model, loader):
        if monitor.step():
            break
    monitor.finish()
    seconds, report, (loss, rate) = (
        time.perf_counter() - start,
        monitor.report,
        job.scores(model, *test),
    )
    accuracy = report.estimated_accuracy
    return {
        "ours": loss,
        "rate": rate,
        "estimate": report.estimated_loss or np.nan,
        "estimated rate": np.nan if accuracy is None else 1 - accuracy,
        "epochs": report.step / len(loader),
        "stopped": report.stopped,
        "seconds": seconds,
    }


def summary(runs):
    """Ratios are geometric means, and error rates are in points."""

    def ratio(top, bottom):
        return float(np.exp(np.log(runs[top] / runs[bottom]).mean()))

    def points(top, bottom):
        return 100 * float((runs[top] - runs[bottom]).mean())

    return {
        "loss / hold-out": ratio("ours", "hold-out"),
        "error rate": 100 * float(runs["rate"].mean()),
        "less hold-out's": points("rate", "hold-out rate"),
        "less that of one on the rate": points("rate", "rate, watching the rate"),
        "epochs": float(runs["epochs"].mean()),
        "hold-out epochs": float(runs["hold-out epochs"].mean()),
        "stopped": float(runs["stopped"].mean()),
        "time / hold-out": ratio("seconds", "hold-out seconds"),
        "estimate / test": ratio("estimate", "ours"),
        "hold-out's": ratio("hold-out estimate", "hold-out"),
        "estimated less true rate": points("estimated rate", "rate"),
    }


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=2)
    arguments, found = options.parse_args(), []
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop: The training rows change")
    jobs = TUNING if arguments.tuning or arguments.quick else FINAL
    planned = [(name, seed) for seed in range(arguments.seeds) for name in jobs]
    first = replace(jobs[planned[0][0]], epochs=1)
    our_run(first, *first.split(0), 0)  # first calls would be charged to whichever came first
    for name, seed in planned[: 1 if arguments.quick else None]:
        job = replace(jobs[name], epochs=3) if arguments.quick else jobs[name]
        rows = job.split(seed)
        with time_split() as shares:
            ours = our_run(job, *rows, seed)
        found.append({"job": name} | ours | hold_out_run(job, *rows, seed) | shares)
    results = pd.DataFrame(found)
    by_job = [*results.groupby("job", sort=False), ("all", results)]
    print_table([{"job": name} | summary(runs) for name, runs in by_job])
    print_table([results.loc[:, "training":].mean().to_dict()])
    save(arguments.out, "deep" + "-tuning" * arguments.tuning, {"results": found})


if __name__ == "__main__":
    main()
