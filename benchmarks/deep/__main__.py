"""Jobs that are no tables, beside the hold-out."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from benchmarks.common import parser
from benchmarks.deep import hidden_signals, jobs, late, losses, many_outputs
from benchmarks.deep.rivals import both_hold_outs
from benchmarks.stopping.design import remembered
from benchmarks.summary import finish, record, run_of

KINDS = {
    "deep": jobs,
    "outputs": many_outputs,
    "hidden": hidden_signals,
    "late": late,
    "losses": losses,
}


def compare(job, seed, path):
    training, test = job.split(seed)
    # An estimate is for new rows that are labelled as badly as the training rows.
    alike = test[0], job.mislabelled(test[1])
    rivals = remembered(path, partial(both_hold_outs, job, training, test, alike, seed))
    model, report = job.monitored_fit(training, seed)
    true_loss, true_rate = job.scores(model, *alike)
    ours = run_of(report, len(job.loader(*training)), job.scores(model, *test)[0], true_loss)
    return ours | {"rate off by": 1 - (report.estimated_accuracy or np.nan) - true_rate}, rivals


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS)[:4])
    arguments = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop")
    chosen = "tuning" if arguments.tuning or arguments.quick else "final"
    planned = [
        (kind, name, seed, replace(job, epochs=3) if arguments.quick else job)
        for seed in range(arguments.seeds)
        for kind in arguments.kinds
        for name, job in getattr(KINDS[kind], chosen.upper(), {}).items()
    ]
    if not planned:
        options.error("That kind has no final jobs. Add --tuning.")
    found = []
    for kind, name, seed, job in planned[: 1 if arguments.quick else None]:
        file = f"{'quick-' * arguments.quick}deep-{chosen}-{name}-{seed}.json"
        found.append(record(kind, name, *compare(job, seed, arguments.out / "curves" / file)))
    finish(arguments, "deep", found)


if __name__ == "__main__":
    main()
