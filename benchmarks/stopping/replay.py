"""Running the monitor over a stored trajectory, and reading off each rival's test MSE."""

from __future__ import annotations

import torch
from torch.nn.utils import vector_to_parameters

import ntkstop
from benchmarks.stopping.recipes import RECIPES
from benchmarks.stopping.record import SNAPSHOT_STEPS, build

# Test MSE at the budget's end, over the best, above which the curve "clearly turned upward".
UPTURN = 1.15
# It is "still falling" if the last quarter of the run beat the first half by this factor.
STILL_FALLING = 1.05


def _discrepancy_stop(model, split, trajectory, noise_variance):
    """The first snapshot whose training MSE is at most σ², as estimated before training."""
    model.eval()
    for index, weights in enumerate(trajectory["weights"]):
        vector_to_parameters(weights.clone(), model.parameters())
        with torch.no_grad():
            if (model(split.x[:1000])[:, 0] - split.y[:1000]).square().mean() <= noise_variance:
                return index
    return -1


def _shape(errors):
    quarter = max(1, len(errors) // 4)
    if min(errors[-max(1, quarter // 5) :]) > UPTURN * min(errors):
        return "turns upward"
    return "still falls" if min(errors[: 2 * quarter]) > STILL_FALLING * min(errors) else "flat"


def replay(run, store):
    trajectory, split, recipe = run.trajectory(store), run.task(run.seed), RECIPES[run.recipe_name]
    model = build(recipe, split, run.seed)
    # Mini-batch checks fall on snapshots by themselves; full-batch ones are thinned to them.
    spacing = SNAPSHOT_STEPS if recipe.full_batch else None
    batch_size = recipe.batch_size(len(split.x))
    monitor = ntkstop.NTKMonitor(
        model, split.x, split.y, batch_size=batch_size, check_every=spacing
    )
    first_noise, errors = monitor.report.noise_variance, trajectory["epoch_test_mse"]
    ours = errors[-1]
    for weights, test_mse in zip(trajectory["weights"], trajectory["test_mse"], strict=True):
        vector_to_parameters(weights.clone(), model.parameters())
        if any(monitor.step() for _ in range(SNAPSHOT_STEPS)):
            ours = test_mse
            break
    plain = _discrepancy_stop(model, split, trajectory, first_noise)
    return {
        "task": run.task_name,
        "recipe": run.recipe_name,
        "seed": run.seed,
        "tuning": run.tuning,
        "stopped": monitor.report.stopped,
        "step": monitor.report.step,
        "shape": _shape(errors),
        "doubts": len(monitor.report.doubts),
        "noise_variance": monitor.report.noise_variance,
        "true_noise_variance": split.noise_variance,
        "ntkstop": ours,
        "hold_out_20": trajectory["hold_out_20"],
        "hold_out_default": trajectory["hold_out_default"],
        "discrepancy": trajectory["test_mse"][plain],
        "never": errors[-1],
        "best": min(errors),
    }
