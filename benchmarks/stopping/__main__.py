"""Test MSE of ntkstop and of its rivals on tables, and how well the report foretells it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from benchmarks.common import parser
from benchmarks.stopping.design import KINDS, remembered, runs
from benchmarks.stopping.ours import monitored_run
from benchmarks.stopping.rivals import error_curves, hold_outs
from benchmarks.summary import finish, record


def main():
    options = parser(__doc__, tuning=True)
    options.add_argument("--seeds", type=int, default=1)
    options.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    planned = runs(not arguments.tuning, arguments.seeds, arguments.data, arguments.kinds)
    found = []
    for run in planned[:1] if arguments.quick else planned:
        recipe = replace(run.recipe, epochs=30) if arguments.quick else run.recipe
        split = run.task(run.seed)
        # The rival's runs take longest, and do not depend on ntkstop.
        path = arguments.out / "curves" / f"{'quick-' * arguments.quick}tables-{run.name}.json"
        curves = remembered(path, partial(error_curves, recipe, split, run.seed))
        ours = monitored_run(recipe, split, run.seed)
        found.append(record(run.kind, run.task_name, ours, hold_outs(curves)))
    finish(arguments, "stopping", found)


if __name__ == "__main__":
    main()
