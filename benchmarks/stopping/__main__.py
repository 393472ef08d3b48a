"""Test MSE of ntkstop and of its rivals on tables, and how well the report foretells it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from benchmarks.common import parser, print_table, save
from benchmarks.hold_out import WEIGHTS
from benchmarks.stopping.design import KINDS, remembered, runs
from benchmarks.stopping.ours import monitored_run
from benchmarks.stopping.rivals import both_curves
from benchmarks.stopping.summary import records, summarize


def main():
    options = parser(__doc__, tuning=True)
    options.add_argument("--seeds", type=int)
    options.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    planned = runs(not arguments.tuning, arguments.seeds, arguments.data, arguments.kinds)
    found = []
    for run in planned[:1] if arguments.quick else planned:
        recipe = replace(run.recipe, epochs=30) if arguments.quick else run.recipe
        split, work = run.task(run.seed), partial(both_curves, recipe)
        # The rivals' runs take longest, and do not depend on ntkstop.
        path = arguments.out / "curves" / f"{'quick-' * arguments.quick}{run.name}.json"
        curves = remembered(path, partial(work, split, run.seed))
        ours = {w: monitored_run(recipe, split, run.seed, w == "averaged") for w in WEIGHTS}
        labels = {"kind": run.kind, "task": run.task_name, "rows": len(split.x)}
        schedule = "cosine" if recipe.cosine else "constant"
        found += records(labels | {"schedule": schedule}, curves, ours)
    summary = summarize(found)
    for rows in summary.values():
        print_table(rows)
    save(arguments.out, "tuning" if arguments.tuning else "stopping", summary | {"results": found})


if __name__ == "__main__":
    main()
