"""Whole fits on each real device, as `make gpu` runs them."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping
from tests.data import mlp, regression
from tests.project import Custom, fit, loader, same_weights

X, Y = regression(600)
NEW_X, NEW_Y = regression(3000, seed=1)
TASKS = {
    "regression": (lambda f, y: F.mse_loss(f[:, 0].float(), y), 1, lambda y: y),
    "classes": (F.cross_entropy, 2, lambda y: (y > 0).long()),
}


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("task", TASKS)
def test_a_default_fit_stops_with_a_true_estimate_and_saves_its_weights(task, precision, device):
    loss, outputs, labels = TASKS[task]
    net = nn.Sequential(nn.BatchNorm1d(3), mlp(outputs=outputs))
    module = Custom(lambda net, x, y: loss(net(x), y), net)
    stop = NTKEarlyStopping(checkpoint="stop.ckpt")
    rows = loader(X, labels(Y), 50, shuffle=True, pin_memory=device.type == "cuda")
    fit(stop, module, rows, accelerator=device.type, devices=1, precision=precision)
    assert stop.report.stopped
    tested = loss(net.cpu().eval()(NEW_X), labels(NEW_Y)).item()
    assert stop.report.estimated_loss == pytest.approx(tested, rel=0.2)
    assert same_weights(module, torch.load("stop.ckpt", "cpu", weights_only=True)["state_dict"])
