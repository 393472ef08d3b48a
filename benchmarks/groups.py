"""Tables whose rows come in groups, tested on new groups, beside hold-outs by group and by row."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import torch

from benchmarks.common import parser, print_table, save
from benchmarks.hold_out import WEIGHTS
from benchmarks.public_tables import GROUPED_TABLES
from benchmarks.stopping.design import remembered
from benchmarks.stopping.ours import monitored_run
from benchmarks.stopping.recipes import RECIPES
from benchmarks.stopping.rivals import both_curves, error_curves, rivals
from benchmarks.stopping.summary import ratio, records, summarize
from benchmarks.tasks import SMALL_ROWS, standardized_split


@cache
def _array(name):
    return GROUPED_TABLES[name].array()


def grouped_task(name, seed):
    """Whole groups in a random order: 70% of the rows, or about 1000, and the rest to test on."""
    table = _array(name)
    groups = np.random.default_rng(seed).permutation(int(table[:, 0].max()) + 1)
    groups = groups[table[:, 0].astype(int)]
    table, groups = table[groups.argsort(kind="stable")], np.sort(groups)
    rows = int((groups < groups[min(SMALL_ROWS, int(0.7 * len(table)))]).sum())
    return replace(standardized_split(table[:, 1:-1], table[:, -1], rows), groups=groups[:rows])


def without_groups(split, seed):
    order = np.random.default_rng(seed).permutation(len(split.x))
    return replace(split, x=split.x[order], y=split.y[order], groups=None)


def rival_curves(recipe, split, seed):
    by_row = error_curves(recipe, without_groups(split, seed), seed, hold_out=True)
    return both_curves(recipe, split, seed) | {"by row": by_row}


def compare(name, recipe, seed, path):
    split = grouped_task(name, seed)
    curves = remembered(path, partial(rival_curves, recipe, split, seed))
    ours = {}
    for weights in WEIGHTS:
        run = partial(monitored_run, recipe, seed=seed, average=weights == "averaged")
        blind, by_row = run(replace(split, groups=None)), curves["by row"][weights]
        others = {"by row": rivals(curves["whole"][weights], by_row)["patience"]}
        ours[weights] = run(split) | others | {"blind": blind["test_mse"]}
        ours[weights]["blind estimate"] = blind["estimate"]
    labels = {"kind": "groups", "task": name, "rows": len(split.x), "schedule": "constant"}
    return records(labels, curves, ours)


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=4)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    names = [name for name, table in GROUPED_TABLES.items() if table.final != arguments.tuning]
    planned, found = [(name, seed) for seed in range(arguments.seeds) for name in names], []
    for name, seed in planned[:1] if arguments.quick else planned:
        recipe = RECIPES[("adam", "momentum")[seed % 2]]
        recipe = replace(recipe, epochs=10) if arguments.quick else recipe
        path = arguments.out / "curves" / f"{'quick-' * arguments.quick}groups-{name}-{seed}.json"
        found += compare(name, recipe, seed, path)
    pairs = [("test_mse", "by row"), ("test_mse", "blind"), ("blind estimate", "blind")]
    others = [
        {"weights": weights} | {f"{a} / {b}": ratio(runs, a, b) for a, b in pairs}
        for weights, runs in pd.DataFrame(found).groupby("weights")
    ]
    summary = summarize(found) | {"others": others}
    for rows in summary.values():
        print_table(rows)
    save(arguments.out, "groups" + "-tuning" * arguments.tuning, summary | {"results": found})


if __name__ == "__main__":
    main()
