"""Train once and store the trajectory, so that stopping rules are compared by replay."""

from __future__ import annotations

import math

import torch
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector

SNAPSHOT_STEPS = 16


def build(recipe, split, seed):
    torch.manual_seed(seed)
    return recipe.model(split.x.shape[1])


@torch.no_grad()
def mse(model, x, y):
    model.eval()
    value = F.mse_loss(model(x).reshape(-1), y).item()
    model.train()
    return value


def train(model, recipe, x, y, task_rows, seed):
    """Train for the recipe's whole budget; yield (step, whether an epoch ended) each step."""
    batch_size, epochs = recipe.batch_size(task_rows), recipe.budget(task_rows)
    steps_per_epoch = math.ceil(len(x) / batch_size)
    optimizer = recipe.optimizer(model, x)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    shuffle = torch.Generator().manual_seed(seed)
    step = 0
    for _ in range(epochs):
        for rows in torch.randperm(len(x), generator=shuffle).split(batch_size):
            optimizer.zero_grad()
            F.mse_loss(model(x[rows]).reshape(-1), y[rows]).backward()
            optimizer.step()
            step += 1
            yield step, step % steps_per_epoch == 0
        if recipe.cosine:
            schedule.step()


def patience_stop(validation, patience):
    """(last epoch, best epoch) under Lightning's `EarlyStopping`; None if it has not fired."""
    best = 0
    for epoch, loss in enumerate(validation):
        if loss < validation[best]:
            best = epoch
        elif epoch - best >= patience:
            return epoch, best
    return None


def hold_out(recipe, split, seed):
    """Test MSE of early stopping on a 20% hold-out, with patience 3 and with patience 20."""
    model = build(recipe, split, seed)
    kept = int(0.8 * len(split.x))
    validation, test, best = [], [], 0
    for _, epoch_ended in train(model, recipe, split.x[:kept], split.y[:kept], len(split.x), seed):
        if epoch_ended:
            validation.append(mse(model, split.x[kept:], split.y[kept:]))
            test.append(mse(model, split.x_test, split.y_test))
            if validation[-1] < validation[best]:
                best = len(validation) - 1
            if len(validation) - 1 - best >= 20:
                break
    impatient = patience_stop(validation, 3)
    return {
        "hold_out_default": test[impatient[0] if impatient else -1],
        "hold_out_20": test[best],
        "hold_out_epochs": len(validation),
    }


def record(recipe, split, seed):
    """Weights and errors along a run on all rows, and the hold-out rivals on the same seed."""
    model = build(recipe, split, seed)
    steps, weights, test_mse, epoch_test_mse = [], [], [], []
    for step, epoch_ended in train(model, recipe, split.x, split.y, len(split.x), seed):
        snapshot = step % SNAPSHOT_STEPS == 0
        if snapshot or (epoch_ended and not recipe.full_batch):
            test = mse(model, split.x_test, split.y_test)
            if epoch_ended:
                epoch_test_mse.append(test)
        if snapshot:
            steps.append(step)
            weights.append(parameters_to_vector(model.parameters()).detach())
            test_mse.append(test)
    return {
        "steps": steps,
        "weights": torch.stack(weights),
        "test_mse": test_mse,
        "epoch_test_mse": epoch_test_mse,
        **hold_out(recipe, split, seed),
    }
