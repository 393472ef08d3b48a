"""`marglik_training` from laplace-torch on the small final-test tables, beside the other rivals."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import torch
from laplace import marglik_training
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import parser, print_table, save, timed
from benchmarks.stopping.design import remembered, runs
from benchmarks.stopping.ours import monitored_run
from benchmarks.stopping.recipes import LARGE, mse
from benchmarks.stopping.rivals import both_curves, rivals


def marglik_mse(recipe, split, seed, epochs):
    """With its defaults, Adam at 0.001 among them, but for updating its prior every fifth epoch."""
    model, rows = recipe.model(split.x.shape[1], seed), TensorDataset(split.x, split.y[:, None])
    loader = DataLoader(rows, recipe.batch_size(len(rows)), shuffle=True)
    marglik_training(model[:-1], loader, "regression", n_epochs=epochs, marglik_frequency=5)
    return mse(model, split.x_test, split.y_test)


def main():
    arguments, rows = parser(__doc__, tables=False).parse_args(), []
    torch.set_num_threads(1)
    for run in runs(final=True, seeds=1, kinds=["tables"]):
        split, recipe = run.task(run.seed), run.recipe
        if run.recipe_name != "adam" or len(split.x) >= LARGE:
            continue
        path = arguments.out / "curves" / f"{run.name}.json"
        curves = remembered(path, partial(both_curves, recipe, split, run.seed))
        held = rivals(curves["whole"]["raw"], curves["held"]["raw"])["patience"]
        epochs = 5 if arguments.quick else recipe.epochs
        seconds, theirs = timed(partial(marglik_mse, recipe, split, run.seed, epochs))
        our_seconds, ours = timed(partial(monitored_run, recipe, split, run.seed, False))
        found = {"marglik / hold-out": theirs / held, "ours / hold-out": ours["test_mse"] / held}
        rows.append({"table": run.task_name, **found, "time / ours": seconds / our_seconds})
    summary = {key: geometric_mean(row[key] for row in rows) for key in list(rows[0])[1:]}
    print_table(rows)
    print_table([summary])
    save(arguments.out, "marglik", summary | {"results": rows})


if __name__ == "__main__":
    main()
