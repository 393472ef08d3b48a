"""The advised width for a model of two hidden layers, when it is then trained with Adam."""

from __future__ import annotations

from dataclasses import replace
from statistics import geometric_mean

import torch

import ntkstop
from benchmarks.common import parser, print_table, save
from benchmarks.stopping.design import tasks
from benchmarks.stopping.ours import monitored_fit
from benchmarks.stopping.recipes import LARGE, RECIPES, mse

GRID = (2, 7, 20, 54, 148, 403)  # the search's own, ⌊eʲ⌋


def trained_mse(width, split, seeds):
    """Stopped by the monitor, on averaged weights, so that jitter does not pick the best width."""
    recipe = replace(RECIPES["adam"], width=width)
    models = (monitored_fit(recipe, split.x, split.y, seed, average=True)[0] for seed in seeds)
    return geometric_mean(mse(model, split.x_test, split.y_test) for model in models)


def compare(name, split, grid, seeds):
    def model(width):
        return replace(RECIPES["adam"], width=width).model(split.x.shape[1], 0)

    advised = ntkstop.recommend_width(split.x, split.y, model=model, max_width=grid[-1]).width
    errors = {width: trained_mse(width, split, seeds) for width in {*grid, advised}}
    best = min(errors.values())
    narrowest = min(width for width, error in errors.items() if error <= 1.05 * best)
    widths = {"advised": advised, "narrowest within 5%": narrowest, "wider by": advised / narrowest}
    return {"table": name, **widths, "MSE / best": errors[advised] / best}


def main():
    arguments = parser(__doc__, tuning=True).parse_args()
    torch.set_num_threads(1)
    splits = {
        name: task(0)
        for name, task in tasks("tables", not arguments.tuning, arguments.data).items()
    }
    small = [(name, split) for name, split in splits.items() if len(split.x) < LARGE]
    if arguments.quick:
        rows = [compare(*small[0], GRID[1:3], range(1))]
    else:
        rows = [compare(name, split, GRID, range(2)) for name, split in small]
    summary = {key: geometric_mean(row[key] for row in rows) for key in ("wider by", "MSE / best")}
    print_table(rows)
    print_table([summary])
    save(arguments.out, "width_adam", summary | {"results": rows})


if __name__ == "__main__":
    main()
