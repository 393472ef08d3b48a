"""Tables of classes and of counts, beside the hold-out."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from sklearn.datasets import load_digits, load_wine
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import parser
from benchmarks.hold_out import WEIGHTS, HoldOut, epochs_of
from benchmarks.public_tables import CLASS_TABLES, COUNT_TABLES, WIDTH_TABLES
from benchmarks.stopping.design import remembered
from benchmarks.stopping.recipes import RECIPES
from benchmarks.summary import finish, record, run_of
from benchmarks.tasks import SMALL_ROWS, TEST_ROWS, split_table
from ntkstop import NTKMonitor

TABLES, EPOCHS = CLASS_TABLES | COUNT_TABLES, 200
# These also run with a share of their training labels flipped.
FLIPPED, FLIPPED_SHARE = ("biopsy", "olives", "tumours", "leaves"), 0.2
# Nearly separable tuning tasks, which scikit-learn ships.
SHIPPED = {"digits": load_digits, "wines": load_wine}


def deviance(f, y):
    return 2 * (f.exp() - y * f - y + torch.xlogy(y, y)).mean()


@cache
def _array(name):
    if name in SHIPPED:
        return np.column_stack(SHIPPED[name](return_X_y=True))
    return (TABLES | WIDTH_TABLES)[name].array()


def task(name, seed):
    """The rows, with their labels as they were, and the recipe that goes with them."""
    name, _, flipped = name.partition(", ")
    table = np.random.default_rng(seed).permutation(_array(name))
    rows = min(SMALL_ROWS, int(0.7 * len(table)))
    split = split_table(_array(name), rows, seed)
    y, classes = torch.tensor(table[: rows + TEST_ROWS, -1]).float(), int(table[:, -1].max()) + 1
    if flipped:
        draws = torch.Generator().manual_seed(seed)
        wrong = torch.randperm(rows, generator=draws)[: int(FLIPPED_SHARE * rows)]
        y[wrong] = (y[wrong] + torch.randint(1, classes, wrong.shape, generator=draws)) % classes
    if name in COUNT_TABLES:
        model = {"loss": deviance}
    elif classes == 2:
        model = {"loss": F.binary_cross_entropy_with_logits}
    else:
        model, y = {"loss": F.cross_entropy, "outputs": classes}, y.long()
    recipe = replace(RECIPES[("adam", "momentum")[seed % 2]], epochs=EPOCHS, **model)
    if name in COUNT_TABLES:  # plain momentum diverges on large counts
        recipe = replace(recipe, optimizer=RECIPES["adam"].optimizer)
    return replace(split, y=y[:rows], y_test=y[rows:]), recipe


def predicted(f):
    return f.argmax(1) if f.ndim == 2 else f > 0


@torch.no_grad()
def scores(model, recipe, x, y):
    """The loss, and the error rate."""
    f = model(x)
    rate = np.nan if recipe.loss is deviance else (predicted(f) != y).float().mean().item()
    return recipe.loss(f, y).item(), rate


def hold_out_run(recipe, split, seed, weights):
    kept = split.kept
    model = recipe.model(split.x.shape[1], seed)
    steps = recipe.train(model, split.x[:kept], split.y[:kept], len(split.x), seed)
    held = partial(scores, recipe=recipe, x=split.x[kept:], y=split.y[kept:])
    hold_out = HoldOut()
    model = hold_out.run(epochs_of(model, steps, weights == "averaged"), lambda m: held(m)[0])
    loss, rate = scores(model, recipe, split.x_test, split.y_test)
    figures = {"loss": loss, "true loss": loss, "estimate": hold_out.best_loss}
    return figures | {"epochs": hold_out.epochs, "rate off by": held(model)[1] - rate}


def monitored(recipe, x, y, seed):
    model = recipe.model(x.shape[1], seed)
    loader = DataLoader(TensorDataset(x, y), recipe.batch_size(len(x)))

    def loss(model, batch):
        return recipe.loss(model(batch[0]), batch[1])

    monitor = NTKMonitor.from_loss(model, loader, loss, verbose=False)
    for _ in recipe.train(model, x, y, len(x), seed):
        if monitor.step():
            break
    monitor.finish()
    return model, monitor.report, len(loader)


def compare(name, seed, folder, quick):
    split, recipe = task(name, seed)
    recipe = replace(recipe, epochs=5) if quick else recipe
    path = folder / f"{'quick-' * quick}classes-{name}-{seed}.json"
    rivals = remembered(path, lambda: {w: hold_out_run(recipe, split, seed, w) for w in WEIGHTS})
    model, report, epoch_steps = monitored(recipe, split.x, split.y, seed)
    loss, rate = scores(model, recipe, split.x_test, split.y_test)
    ours = run_of(report, epoch_steps, loss)
    ours["rate off by"] = 1 - (report.estimated_accuracy or np.nan) - rate
    if name.endswith("flipped"):  # the estimates are for new rows that are labelled as badly
        for run in (ours, *rivals.values()):
            run |= {"true loss": np.nan, "rate off by": np.nan}
    return record("counts" if name in COUNT_TABLES else "classes", name, ours, rivals)


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=3)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    names = [name for name, table in TABLES.items() if table.final != arguments.tuning]
    names += list(SHIPPED) * arguments.tuning
    names += [f"{name}, flipped" for name in FLIPPED if name in names]
    planned = [(name, seed) for seed in range(arguments.seeds) for name in names]
    run = partial(compare, folder=arguments.out / "curves", quick=arguments.quick)
    finish(arguments, "classes", [run(*pair) for pair in planned[: 1 if arguments.quick else None]])


if __name__ == "__main__":
    main()
