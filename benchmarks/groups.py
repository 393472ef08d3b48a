"""Tables whose rows come in groups, tested on new groups, beside a hold-out of whole groups."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch

from benchmarks.common import parser
from benchmarks.public_tables import GROUPED_TABLES
from benchmarks.stopping.design import remembered
from benchmarks.stopping.ours import monitored_run
from benchmarks.stopping.recipes import RECIPES
from benchmarks.stopping.rivals import error_curves, hold_outs
from benchmarks.summary import finish, record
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


def compare(name, recipe, seed, path):
    split = grouped_task(name, seed)
    rivals = hold_outs(remembered(path, partial(error_curves, recipe, split, seed)))
    yield record("groups", name, monitored_run(recipe, split, seed), rivals)
    untold = monitored_run(recipe, replace(split, groups=None), seed)
    yield record("groups, not named", f"{name}, not named", untold, rivals)


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=3)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    names = [name for name, table in GROUPED_TABLES.items() if table.final != arguments.tuning]
    planned, found = [(name, seed) for seed in range(arguments.seeds) for name in names], []
    for name, seed in planned[:1] if arguments.quick else planned:
        recipe = RECIPES[("adam", "momentum")[seed % 2]]
        recipe = replace(recipe, epochs=10) if arguments.quick else recipe
        path = arguments.out / "curves" / f"{'quick-' * arguments.quick}groups-{name}-{seed}.json"
        found += compare(name, recipe, seed, path)
    finish(arguments, "groups", found)


if __name__ == "__main__":
    main()
