"""Train once and store the trajectory, so that stopping rules are compared by replay."""

from __future__ import annotations

import math

import torch
from torch import nn
from torch.nn import functional as F

SNAPSHOT_STEPS = 16
PATIENCE = 20
LIGHTNING_PATIENCE = 3


def build(recipe, split, seed):
    torch.manual_seed(seed)
    return recipe.model(split.x.shape[1])


class Ensemble(nn.Module):
    """Independent models in one pass, which spares Python's overhead: (models, rows) outputs."""

    def __init__(self, models):
        super().__init__()
        self.template = models[0]
        self.names = [name for name, _ in self.template.named_parameters()]
        self.stacked = list(torch.func.stack_module_state(models)[0].values())

    def trained(self):
        """What an optimizer is given."""
        return self.template if len(self.stacked[0]) == 1 else nn.ParameterList(self.stacked)

    def weights(self):
        flat = [p.detach().reshape(len(self.stacked[0]), -1) for p in self.trained().parameters()]
        return torch.cat(flat, 1)

    def forward(self, x):
        if len(x) == 1:
            return self.template(x[0]).reshape(1, -1)

        def one(weights, rows):
            named = dict(zip(self.names, weights, strict=True))
            return torch.func.functional_call(self.template, named, rows).reshape(-1)

        return torch.vmap(one, randomness="different")(self.stacked, x)

    @torch.no_grad()
    def mse(self, x, y):
        self.eval()
        values = (self(x) - y).square().mean(1)
        self.train()
        return values


def ensemble_of(recipe, splits, seeds):
    ensemble = Ensemble([build(recipe, *pair) for pair in zip(splits, seeds, strict=True)])
    ensemble.stacked = [nn.Parameter(weights) for weights in ensemble.stacked]
    return ensemble


def train(ensemble, recipe, x, y, task_rows, seeds):
    """Train for the recipe's whole budget; yield (step, whether an epoch ended) each step."""
    batch_size, epochs = recipe.batch_size(task_rows), recipe.budget(task_rows)
    steps_per_epoch = math.ceil(x.shape[1] / batch_size)
    optimizer = recipe.optimizer(ensemble.trained(), x[0])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    shuffles = [torch.Generator().manual_seed(seed) for seed in seeds]
    member, step = torch.arange(len(seeds))[:, None], 0
    for _ in range(epochs):
        order = torch.stack([torch.randperm(x.shape[1], generator=g) for g in shuffles])
        batches = (part[member, order].split(batch_size, 1) for part in (x, y))
        for inputs, targets in zip(*batches, strict=True):
            optimizer.zero_grad()
            # The sum of the members' own mean squared errors.
            F.mse_loss(ensemble(inputs), targets).mul(len(seeds)).backward()
            optimizer.step()
            step += 1
            yield step, step % steps_per_epoch == 0
        if recipe.cosine:
            schedule.step()


def patience_stop(validation, patience):
    """(last epoch, best epoch) under Lightning's `EarlyStopping`."""
    best = 0
    for epoch, loss in enumerate(validation):
        if loss < validation[best]:
            best = epoch
        elif epoch - best >= patience:
            break
    return epoch, best


def _stacked(splits):
    names = ("x", "y", "x_test", "y_test")
    return [torch.stack([getattr(split, name) for split in splits]) for name in names]


def hold_out(recipe, splits, seeds):
    """Test MSE of early stopping on a 20% hold-out, with Lightning's patience and with ours."""
    ensemble = ensemble_of(recipe, splits, seeds)
    x, y, x_test, y_test = _stacked(splits)
    kept = int(0.8 * x.shape[1])
    validation, test = [], []
    lowest, waited = torch.full((len(seeds),), torch.inf), torch.zeros(len(seeds))
    for _, epoch_ended in train(ensemble, recipe, x[:, :kept], y[:, :kept], x.shape[1], seeds):
        if epoch_ended:
            validation.append(ensemble.mse(x[:, kept:], y[:, kept:]))
            test.append(ensemble.mse(x_test, y_test))
            waited = torch.where((validation[-1] < lowest) & (waited < PATIENCE), 0, waited + 1)
            lowest = lowest.minimum(validation[-1])
            if waited.min() >= PATIENCE:
                break
    curves = zip(torch.stack(validation).T.tolist(), torch.stack(test).T.tolist(), strict=True)
    return [
        {
            "hold_out_default": errors[patience_stop(losses, LIGHTNING_PATIENCE)[0]],
            "hold_out_20": errors[patience_stop(losses, PATIENCE)[1]],
            "hold_out_epochs": patience_stop(losses, PATIENCE)[0] + 1,
        }
        for losses, errors in curves
    ]


def record(recipe, splits, seeds):
    """For each seed: weights and errors along a run on all rows, and the hold-out rivals."""
    # Adam's averages for dead units decay into denormal numbers, which some CPUs take slowly.
    torch.set_flush_denormal(True)
    ensemble = ensemble_of(recipe, splits, seeds)
    x, y, x_test, y_test = _stacked(splits)
    steps, weights, test_mse, epoch_test_mse = [], [], [], []
    for step, epoch_ended in train(ensemble, recipe, x, y, x.shape[1], seeds):
        snapshot = step % SNAPSHOT_STEPS == 0
        if snapshot or (epoch_ended and not recipe.full_batch):
            test = ensemble.mse(x_test, y_test)
            if epoch_ended:
                epoch_test_mse.append(test)
        if snapshot:
            steps.append(step)
            weights.append(ensemble.weights())
            test_mse.append(test)
    return [
        {
            "steps": steps,
            "weights": torch.stack([snapshot[i] for snapshot in weights]),
            "test_mse": torch.stack(test_mse)[:, i].tolist(),
            "epoch_test_mse": torch.stack(epoch_test_mse)[:, i].tolist(),
            **rivals,
        }
        for i, rivals in enumerate(hold_out(recipe, splits, seeds))
    ]
