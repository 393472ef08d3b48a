"""What the report is good for: choosing among configurations, and finding wrong labels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import product
from statistics import geometric_mean, mean

import numpy as np
import torch

from benchmarks.common import parser, print_table, save
from benchmarks.hold_out import HoldOut, epochs_of, kept_rows
from benchmarks.stopping.design import tasks
from benchmarks.stopping.ours import monitored_fit
from benchmarks.stopping.recipes import LARGE, RECIPES, adam, mse

CONFIGURATIONS = [
    replace(RECIPES["adam"], width=width, optimizer=partial(adam, rate=rate, decay=decay))
    for width, rate, decay in product((16, 64, 256), (1e-3, 1e-2), (0.0, 0.3))
]
SHIFTED, SHIFT, SEARCHED = 0.02, 5, 0.04


def held_out_fit(recipe, split, seed):
    """The hold-out's MSE and the test MSE at the best epoch, with patience 20."""
    kept = kept_rows(len(split.x))
    model = recipe.model(split.x.shape[1], seed)
    steps = recipe.train(model, split.x[:kept], split.y[:kept], len(split.x), seed)
    hold_out = HoldOut()
    hold_out.run(epochs_of(model, steps), partial(mse, x=split.x[kept:], y=split.y[kept:]))
    return hold_out.best_loss, mse(model, split.x_test, split.y_test)


def estimated_fit(recipe, split, seed):
    model, report = monitored_fit(recipe, split.x, split.y, seed)
    return report.estimated_mse, mse(model, split.x_test, split.y_test)


def choice(split, seed, configurations):
    """The test MSE of our pick, over that of the hold-out's."""
    ours = min(estimated_fit(recipe, split, seed) for recipe in configurations)
    return ours[1] / min(held_out_fit(recipe, split, seed) for recipe in configurations)[1]


def wrong_labels_found(split, seed):
    """The noise deviation is taken to be the hold-out model's test RMSE, which is no smaller."""
    rows, draws = len(split.y), np.random.default_rng(seed)
    shifted = draws.choice(rows, round(SHIFTED * rows), replace=False)
    deviation, y = held_out_fit(RECIPES["adam"], split, seed)[1] ** 0.5, split.y.clone()
    y[shifted] += torch.tensor(draws.choice([-SHIFT, SHIFT], len(shifted)) * deviation).float()
    worst = monitored_fit(RECIPES["adam"], split.x, y, seed)[1].worst_rows(round(SEARCHED * rows))
    return float(np.isin(shifted, [index for index, _ in worst]).mean())


def main():
    arguments = parser(__doc__, tuning=True).parse_args()
    torch.set_num_threads(1)
    tables = tasks("tables", not arguments.tuning, arguments.data)
    configurations, rows = CONFIGURATIONS[: 2 if arguments.quick else None], []
    for name, task in list(tables.items())[: 1 if arguments.quick else None]:
        split = task(0)
        # Two dozen fits of a large table would take most of the time.
        ratio = choice(split, 0, configurations) if len(split.x) < LARGE else None
        rows.append(
            {"table": name, "ours / hold-out": ratio, "found": wrong_labels_found(split, 0)}
        )
        print(rows[-1], flush=True)
    summary = {
        "ours / hold-out": geometric_mean(filter(None, (row["ours / hold-out"] for row in rows))),
        "found": mean(row["found"] for row in rows),
    }
    print_table([summary])
    save(arguments.out, "report", summary | {"results": rows})


if __name__ == "__main__":
    main()
