"""The second test: the level that it must reach, and how it spaces the checks."""

import pytest
import torch
from torch.nn import functional as F

from ntkstop import NTKMonitor
from tests.data import descend, mlp, regression

X, Y = regression(200)


def history(monitor, model, x, y, steps, rate=0.01):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        descend(model, optimizer, x, y)
        if monitor.step():
            break
    return monitor.report.history


@pytest.mark.filterwarnings("ignore:.*random augmentation")
@pytest.mark.parametrize(("shake", "level"), [(0.0, 1.0), (0.02, 0.9)])
def test_only_augmented_regression_must_show_harm(shake, level):
    def loss(model, batch):
        x = batch[0] + shake * torch.randn_like(batch[0]) if shake else batch[0]
        return F.mse_loss(model(x)[:, 0], batch[1])

    (x, y), model = regression(60, 15, 0.1), mlp(15)
    monitor = NTKMonitor.from_loss(model, [(x, y)], loss)
    last = history(monitor, model, x, y, 300)[-1]
    assert monitor.report.stopped
    assert level - 0.1 < last.agreement - 0.015 / last.ratio <= level


def test_checks_are_far_apart_while_the_agreement_is_far_from_a_pass():
    monitor = NTKMonitor(model := mlp(), X, Y, c=30, batch_size=50)
    checks = history(monitor, model, X, Y, 64, rate=1e-5)
    assert max(check.ratio for check in checks) < 1
    assert [check.step for check in checks] == [4, 8, 16, 32, 64]
