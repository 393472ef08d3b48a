"""A figure in the report is right, or it is None."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping
from ntkstop.reporting.doubts import Doubt
from tests.data import mlp, regression, signal
from tests.front_ends.kit import Job, loop
from tests.project import Custom, Regressor, fit, loader, mse_of

X, Y = regression(200)


def estimate_over_truth(x, y, rows, **settings):
    job = Job(mlp(x.shape[1], 64), x[:rows], y[:rows], **settings)
    report = loop(job).report
    return report.estimated_loss / mse_of(job.net, x[rows:], y[rows:]), report


@pytest.mark.parametrize("seed", range(3))
def test_learned_features_are_credited(seed):
    """Five of the eight inputs are idle, which the kernel at initialization cannot know."""
    x, _ = regression(2400, 8, seed=seed)
    y = signal(x) + 0.5 * x[:, 1].square() + 0.05 * torch.randn(2400)
    ratio, report = estimate_over_truth(x, y, 400)
    assert 0.6 < ratio < 2
    assert report.doubts == []


def test_near_copies_are_left_out_together():
    samples, y = regression(700, 6, noise=0.7)
    x = samples.repeat_interleave(4, 0) + 0.08 * torch.randn(2800, 6)
    y = y.repeat_interleave(4) + 0.1 * torch.randn(2800)
    order = torch.cat([torch.randperm(360), torch.arange(360, 2800)])
    assert 0.6 < estimate_over_truth(x[order], y[order], 360)[0] < 1.6


def test_neighbours_in_a_series_are_left_out_together():
    def drifting(columns):
        return F.avg_pool1d(torch.randn(columns, 6009), 10, 1).T * 10**0.5

    x = drifting(6)
    y = x[:, 0] + 0.7 * drifting(1)[:, 0]
    assert 0.6 < estimate_over_truth(x, y, 600)[0] < 1.6


def test_squared_gradients_of_a_quantile_loss_are_not_given_as_an_mse(capsys):
    def pinball(net, x, y):
        errors = y - 50 * net(x)[:, 0]
        return torch.maximum(0.8 * errors, -0.2 * errors).mean()

    stop = NTKEarlyStopping()
    trainer = fit(stop, Custom(pinball), loader(X, 50 * Y, 50), max_epochs=5)
    assert stop.report.estimated_mse is None
    assert stop.report.error_bound(0.9) is None
    assert not [key for key in trainer.callback_metrics if "estimated" in key]
    assert "Estimated" not in capsys.readouterr().out


def test_a_step_that_carries_a_state_gets_no_estimate():
    class Recurrent(Regressor):
        def training_step(self, batch, batch_idx):
            outputs, state = self.net(batch[0], self.state if batch_idx else None)
            self.state = state.detach()
            return F.mse_loss(outputs[..., 0], batch[1])

    stop = NTKEarlyStopping()
    rows = loader(torch.randn(64, 4, 1), torch.randn(64, 4), 8)
    fit(stop, Recurrent(nn.GRU(1, 4, batch_first=True)), rows, max_epochs=2)
    assert stop.report.estimated_loss is None
    assert Doubt.CARRIED_STATE.value in stop.report.doubts


@pytest.mark.filterwarnings("ignore")
def test_observers_of_fake_quantization_are_not_taken_for_augmentation():
    net = nn.Sequential(torch.ao.quantization.FakeQuantize(), mlp())
    stop = NTKEarlyStopping()
    fit(stop, Regressor(net), loader(X, Y, 50), max_epochs=2)
    assert stop.report.doubts == []
    assert np.isfinite(stop.report.estimated_loss)


@pytest.mark.parametrize("has_signal", [True, False])
def test_many_rare_labels_are_doubted_only_if_they_have_no_signal(has_signal):
    x = torch.randn(400, 6)
    logits = 3 * x @ torch.randn(6, 100) / 6**0.5 - 6
    y = torch.bernoulli(logits.sigmoid())
    y = y if has_signal else y[torch.randperm(400)]
    module = Custom(
        lambda net, x, y: F.binary_cross_entropy_with_logits(net(x), y), mlp(6, 64, 100)
    )
    fit(stop := NTKEarlyStopping(), module, loader(x, y, 50, shuffle=True), max_epochs=15)
    assert stop.report.doubts == [Doubt.NO_SIGNAL.value] * (not has_signal)
