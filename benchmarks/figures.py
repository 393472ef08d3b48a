"""The manual's two pictures: `python -m benchmarks figures --out docs/figures`."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure

from benchmarks.common import parser
from benchmarks.hold_out import epochs_of, patience_stop
from benchmarks.stopping.ours import monitored_fit
from benchmarks.stopping.recipes import RECIPES, mse
from benchmarks.stopping.rivals import error_curves
from benchmarks.tasks import public_task

RECIPE, TABLE, SEED, EPOCHS = RECIPES["adam"], "windsor", 0, 120


def averaged_errors(split):
    """The training and the test MSE after each epoch, on all rows."""
    model = RECIPE.model(split.x.shape[1], SEED)
    steps = RECIPE.train(model, split.x, split.y, len(split.x), SEED)
    parts = (split.x, split.y), (split.x_test, split.y_test)
    errors = [[mse(average, *part) for part in parts] for average in epochs_of(model, steps, True)]
    return zip(*errors[:EPOCHS], strict=True)


def main():
    folder, split = parser(__doc__, tables=False).parse_args().out, public_task(TABLE, SEED)
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    model, report = monitored_fit(RECIPE, split.x, split.y, SEED)
    report.plot(folder / "report.png")
    (training, test), epochs = averaged_errors(split), range(1, EPOCHS + 1)
    held = error_curves(RECIPE, split, SEED)["averaged"]
    best, steps = patience_stop(held["validation"])[1], -(-len(split.x) // 64)
    ours = mse(model, split.x_test, split.y_test)

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(epochs, training, color="gray", label="training error")
    axes.plot(epochs, test, color="tab:red", label="test error, trained on all rows")
    axes.plot(
        epochs, held["test"][:EPOCHS], "--", color="tab:blue", label="test error, trained on 80%"
    )
    axes.plot(
        report.delivered_step / steps,
        ours,
        "o",
        color="tab:red",
        ms=9,
        label=f"ntkstop's stop: {ours:.3f}",
    )
    theirs = held["test"][best]
    axes.plot(best + 1, theirs, "s", color="tab:blue", ms=8, label=f"the hold-out's: {theirs:.3f}")
    title = f"House prices in Windsor, {len(split.x)} rows"
    axes.set(xscale="log", xlabel="epoch", ylabel="mean squared error", title=title, ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.legend(fontsize="small", loc="lower left")
    figure.savefig(folder / "stop.png", dpi=130)


if __name__ == "__main__":
    main()
