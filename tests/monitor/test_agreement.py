"""The second test: the level that it must reach, and what it does to the ratio."""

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


def test_harm_lowers_the_ratio_only_of_weights_that_jitter():
    def checks(**options):
        monitor = NTKMonitor(model := mlp(), X, Y, c=0.01, check_every=1, **options)
        return history(monitor, model, X, Y, 100)[1:]

    steady, jittering = checks(), checks(batch_size=50)
    assert min(check.agreement for check in steady) < 0.7
    expected = [check.ratio * min(1, check.agreement) for check in steady]
    assert [check.ratio for check in jittering] == pytest.approx(expected, rel=1e-3)
