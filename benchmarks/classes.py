"""Classifiers and counts: ntkstop beside hold-outs and Label Wave, and the cost of many classes.

Label Wave is by Yuan, Feng and Liu (ICLR 2025). It stops at the first local minimum of the smoothed
number of training predictions that change from one epoch to the next.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits, load_wine
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import best_time, parser, print_table, save, timed
from benchmarks.hold_out import Curves, patience_stop
from benchmarks.public_tables import CLASS_TABLES, COUNT_TABLES, WIDTH_TABLES
from benchmarks.stopping.design import remembered
from benchmarks.stopping.recipes import RECIPES
from benchmarks.stopping.rivals import label_wave
from benchmarks.stopping.summary import ratio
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
    """The loss, the error rate, and the mean square of y − mean."""
    f, is_count = model(x), recipe.loss is deviance
    if f.ndim == 2:
        square = (F.one_hot(y, f.shape[1]) - f.softmax(1)).square().sum(1).mean()
    else:
        square = (y - (f.exp() if is_count else f.sigmoid())).square().mean()
    rate = np.nan if is_count else (predicted(f) != y).float().mean().item()
    return [recipe.loss(f, y).item(), rate, square.item()]


def curves(recipe, split, seed, kept):
    x = split.x[:kept]
    last_predictions = {}

    def changes(model):
        now = predicted(model(x))
        before = last_predictions.get(model, now)
        last_predictions[model] = now
        return int((now != before).sum())

    measures = {"test": partial(scores, recipe=recipe, x=split.x_test, y=split.y_test)}
    if kept < len(split.x):
        measures["held"] = partial(scores, recipe=recipe, x=split.x[kept:], y=split.y[kept:])
    else:
        measures["changes"] = changes
    model = recipe.model(x.shape[1], seed)
    return Curves(measures).of(model, recipe.train(model, x, split.y[:kept], len(split.x), seed))


def rivals(whole, held):
    test, validation = np.array(whole["test"]), np.nan_to_num(np.array(held["held"]), nan=np.inf)
    patient = patience_stop(validation[:, 0])[1]
    picks = {
        "hold-out": held["test"][patient],
        "refit": test[patient],
        "label wave": test[label_wave(whole["changes"])],
        "never": test[-1],
        "best": test[np.nanargmin(test[:, 0])],
    }
    found = {name: score[0] for name, score in picks.items()}
    estimate = {"its estimate / test": validation[patient, 2] / held["test"][patient][2]}
    return found | {f"{name} rate": score[1] for name, score in picks.items()} | estimate


def monitored(recipe, x, y, seed, **options):
    model, loader = recipe.model(x.shape[1], seed), DataLoader(TensorDataset(x, y), 64)

    def loss(model, batch):
        return recipe.loss(model(batch[0]), batch[1])

    seconds, monitor = timed(
        lambda: NTKMonitor.from_loss(model, loader, loss, verbose=False, **options)
    )
    for _ in recipe.train(model, x, y, len(x), seed):
        more, stops = timed(monitor.step)
        seconds += more
        if stops:
            break
    return model, monitor.report, seconds + timed(monitor.finish)[0]


def compare(name, seed, folder, quick):
    split, recipe = task(name, seed)
    recipe, sizes = replace(recipe, epochs=5) if quick else recipe, (len(split.x), split.kept)
    path = folder / f"{'quick-' * quick}classes-{name}-{seed}.json"
    whole, held = remembered(path, lambda: [curves(recipe, split, seed, kept) for kept in sizes])
    for weights in whole:
        model, report, _ = monitored(recipe, split.x, split.y, seed, average=weights == "averaged")
        loss, rate, square = scores(model, recipe, split.x_test, split.y_test)
        ours = {"ours": loss, "ours rate": rate, "estimate / test": report.estimated_mse / square}
        ours["estimated loss / test"] = (report.estimated_loss or np.nan) / loss
        labels = {"task": name, "weights": weights, "step": report.step, "doubts": report.doubts}
        yield labels | ours | rivals(whole[weights], held[weights])


def summary(key, runs):
    classes = runs[runs["ours rate"].notna()]
    others = {f"ours / {n}": ratio(runs, "ours", n) for n in ("hold-out", "refit", "never", "best")}
    rates = {f"{n} rate": classes[f"{n} rate"].mean() for n in ("ours", "hold-out", "label wave")}
    wave = {"ours / label wave": ratio(classes, "ours", "label wave")}
    return (
        key
        | others
        | wave
        | rates
        | {"estimate / test": float(np.exp(np.log(runs["estimate / test"]).mean()))}
    )


def many_classes(classes):
    """Seconds in the monitor on 3000 generated rows, and the flipped labels that it finds."""
    torch.manual_seed(0)
    y, wrong = torch.arange(3000) % classes, torch.randperm(3000)[:60]
    x = 1.5 * torch.randn(classes, 32)[y] + torch.randn(3000, 32)
    y[wrong] = (y[wrong] + torch.randint(1, classes, (60,))) % classes
    recipe = replace(RECIPES["adam"], outputs=classes, loss=F.cross_entropy, epochs=60)
    _, report, seconds = monitored(recipe, x / x.std(), y, 0)
    found = np.isin(wrong, [row for row, _ in report.worst_rows(120)]).mean()
    return {"classes": classes, "seconds": seconds, "flipped among the worst 4%": float(found)}


def class_cost(classes):
    """Of the first kernel and of one check, on 3000 generated rows."""
    x, y = torch.randn(3000, 32), torch.arange(3000) % classes
    model = replace(RECIPES["adam"], outputs=classes).model(32, 0)
    options = {"loss": F.cross_entropy, "batch_size": 128, "check_every": 1, "verbose": False}
    seconds, monitor = timed(lambda: NTKMonitor(model, x, y, **options))
    return {"classes": classes, "set-up seconds": seconds, "check seconds": best_time(monitor.step)}


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=4)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    names = [name for name, table in TABLES.items() if table.final != arguments.tuning]
    names += list(SHIPPED) * arguments.tuning
    names += [f"{name}, flipped" for name in FLIPPED if name in names]
    planned = [(name, seed) for seed in range(arguments.seeds) for name in names]
    run = partial(compare, folder=arguments.out / "curves", quick=arguments.quick)
    found = [row for pair in planned[: 1 if arguments.quick else None] for row in run(*pair)]
    results = pd.DataFrame(found)
    for by in (["weights", "task"], ["weights"]):
        groups = results.groupby(by, sort=False)
        print_table([summary(dict(zip(by, key, strict=True)), runs) for key, runs in groups])
    cost = [] if arguments.quick or arguments.tuning else [many_classes(10), many_classes(100)]
    if cost:
        print_table(cost)
        print_table([class_cost(classes) for classes in (2, 10, 1000)])
    save(arguments.out, "classes" + "-tuning" * arguments.tuning, {"results": found, "cost": cost})


if __name__ == "__main__":
    main()
