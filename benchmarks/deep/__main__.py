"""Jobs that are no tables: ntkstop beside a 20% hold-out with the same kind of weights."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from benchmarks.common import parser, print_table, save
from benchmarks.deep import hidden_signals, jobs, losses, many_outputs
from benchmarks.deep.rivals import gradient_test_loss, hold_out_run
from benchmarks.hold_out import WEIGHTS
from benchmarks.split import time_split
from ntkstop import NTKMonitor

KINDS = {"deep": jobs, "outputs": many_outputs, "hidden": hidden_signals, "losses": losses}


def our_run(job, training, test, seed, averaged):
    start = time.perf_counter()
    model = job.model(seed)
    loader = job.loader(*training)
    monitor = NTKMonitor.from_loss(model, loader, job.step, average=averaged, verbose=False)
    for _ in job.train(model, loader):
        if monitor.step():
            break
    monitor.finish()
    seconds = time.perf_counter() - start
    report = monitor.report
    loss, rate = job.scores(model, *test)
    accuracy = report.estimated_accuracy
    return {
        "ours": loss,
        "rate": rate,
        "estimate": report.estimated_loss or np.nan,
        "estimated rate": np.nan if accuracy is None else 1 - accuracy,
        "epochs": report.step / len(loader),
        "stopped": report.stopped,
        "went back": report.delivered_step != report.step,
        "doubts": report.doubts,
        "seconds": seconds,
        "our model": model,
    }


def compare(job, seed, weights):
    training, test = job.split(seed)
    # An estimate is for new rows that are labelled as badly as the training rows.
    alike = test[0], job.mislabelled(test[1])
    averaged = weights == "averaged"
    with time_split() as shares:
        run = our_run(job, training, test, seed, averaged)
    run |= hold_out_run(job, training, test, seed, averaged)
    for side in ("our", "hold-out"):
        truth = job.scores(run.pop(f"{side} model"), *alike)
        run[f"{side} truth"], run[f"{side} true rate"] = truth
    run["gradient test"] = gradient_test_loss(job, training, test, seed) if averaged else np.nan
    return run | shares


def _logs(runs, top, bottom):
    return np.log(runs[top] / runs[bottom])


def _ratio(runs, top, bottom):
    return float(np.exp(_logs(runs, top, bottom).mean()))


def _points(runs, top, bottom):
    return 100 * (runs[top] - runs[bottom])


def quality(runs):
    """Ratios are geometric means, and error rates are in points."""
    return {
        "loss / hold-out": _ratio(runs, "ours", "hold-out"),
        "worst": float((runs["ours"] / runs["hold-out"]).max()),
        "/ gradient test": _ratio(runs, "ours", "gradient test"),
        "error rate, less hold-out's": _points(runs, "rate", "hold-out rate").mean(),
        "epochs": runs["epochs"].mean(),
        "hold-out epochs": runs["hold-out epochs"].mean(),
        "stopped": runs["stopped"].mean(),
        "went back": runs["went back"].mean(),
        "time / hold-out": _ratio(runs, "seconds", "hold-out seconds"),
    }


def estimates(runs):
    runs = runs[runs["estimate"].notna()]
    held_rates = _points(runs, "hold-out estimated rate", "hold-out true rate")
    return {
        "estimate / test": _ratio(runs, "estimate", "our truth"),
        "mean abs log": _logs(runs, "estimate", "our truth").abs().mean(),
        "hold-out's": _logs(runs, "hold-out estimate", "hold-out truth").abs().mean(),
        "lowest": float((runs["estimate"] / runs["our truth"]).min()),
        "accuracy off by": _points(runs, "estimated rate", "our true rate").abs().mean(),
        "hold-out's by": held_rates.abs().mean(),
    }


def print_results(results):
    for (kind, weights), runs in results.groupby(["kind", "weights"], sort=False):
        print(f"{kind}, {weights} weights")
        by_job = [*runs.groupby("job", sort=False), ("all", runs)]
        for summary in (quality, estimates):
            print_table([{"job": name} | summary(own) for name, own in by_job])
        print_table([runs.loc[:, "training":].mean().to_dict()])


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS)[:3])
    options.add_argument("--weights", nargs="+", choices=WEIGHTS, default=WEIGHTS[::-1])
    arguments = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop")
    chosen = "TUNING" if arguments.tuning or arguments.quick else "FINAL"
    planned = [
        ({"kind": kind, "job": name, "seed": seed, "weights": weights}, job)
        for seed in arguments.seeds
        for kind in arguments.kinds
        for name, job in getattr(KINDS[kind], chosen, {}).items()
        for weights in arguments.weights
    ]
    if not planned:
        options.error("That kind has no final jobs. Add --tuning.")
    labels, first = planned[0]
    if arguments.quick:
        planned = [(labels, replace(first, epochs=3))]
    else:
        compare(replace(first, epochs=1), 0, "raw")  # first calls would be charged to the first job
    found = []
    for labels, job in planned:
        found.append(labels | compare(job, labels["seed"], labels["weights"]))
        print(labels, f"{found[-1]['ours'] / found[-1]['hold-out']:.2f}", flush=True)
    print_results(pd.DataFrame(found))
    save(arguments.out, "deep" + "-tuning" * arguments.tuning, {"results": found})


if __name__ == "__main__":
    main()
