"""A run that has gone too far delivers its best weights, on every front end."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping
from ntkstop.monitor.storage.state import report_in
from tests.data import mlp, regression
from tests.front_ends.kit import FRONT_ENDS, Job
from tests.project import Custom, fit, loader, same_weights

X, Y = regression(240, 6, noise=1.0)
NEW_X, NEW_Y = regression(3000, 6, noise=1.0, seed=1)


def error(net):
    return F.mse_loss(net(NEW_X)[:, 0], NEW_Y).item()


def squared(net, x, y):
    return F.mse_loss(net(x)[:, 0], y)


def steady(parameters, lr):
    """At the full rate, raw weights jump about too much for harm to show."""
    return torch.optim.Adam(parameters, 0.7 * lr)


class Snapshots(pl.Callback):
    def __init__(self):
        self.by_step = {}

    def on_train_batch_end(self, trainer, module, *_):
        self.by_step[trainer.global_step] = copy.deepcopy(module.state_dict())


def held(callbacks, module=None, **options):
    """`min_epochs` keeps the run going until it has memorized the rows."""
    module = Custom(squared, mlp(6)) if module is None else module
    fit(callbacks, module, loader(X, Y, 60), **{"min_epochs": 50} | options)
    return module


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("run", FRONT_ENDS)
def test_a_run_whose_ratio_never_passes_ends_and_goes_back(run, average):
    optimizer = torch.optim.Adam if average else steady
    last = mlp(6)
    kept = run(
        Job(last, X, Y, batch_size=60, optimizer=optimizer),
        c=1e-9,
        check_every=4,
        average=average,
        restore_best=False,
    ).report
    best = mlp(6)
    report = run(
        Job(best, X, Y, batch_size=60, optimizer=optimizer), c=1e-9, check_every=4, average=average
    ).report
    assert report.stopped
    assert report.delivered_step < report.step == kept.step == kept.delivered_step
    assert error(best) < 0.98 * error(last)
    assert report.estimated_loss == pytest.approx(error(best), rel=0.25)


def test_the_module_the_checkpoint_and_the_closing_line_are_about_the_best_weights(capsys):
    stop = NTKEarlyStopping(checkpoint="stop.ckpt", average=False)
    snapshots = Snapshots()
    module = held([snapshots, stop], Custom(squared, mlp(6), rate=0.007))
    report = stop.report
    stored = torch.load("stop.ckpt", weights_only=True)
    assert report.delivered_step < 50 < 200 <= report.step
    assert same_weights(module, snapshots.by_step[report.delivered_step])
    assert same_weights(module, stored["state_dict"])
    assert report_in(stored["callbacks"][stop.state_key]).estimated_loss == report.estimated_loss
    assert f"restored the better weights of step {report.delivered_step}." in (
        capsys.readouterr().out
    )


def test_a_run_that_its_limit_ends_goes_back_too():
    stop = NTKEarlyStopping()
    module = held([stop], max_epochs=50, min_epochs=60)
    assert stop.report.delivered_step < stop.report.step == 200
    assert error(module.net) < 0.8 * error(held([], max_epochs=50).net)


def test_a_resumed_run_goes_back_to_weights_from_before_its_checkpoint():
    unbroken = NTKEarlyStopping()
    saving = pl.callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=100, save_top_k=-1)
    expected = held([unbroken, saving], enable_checkpointing=True)
    resumed = NTKEarlyStopping()
    module = held([resumed], ckpt_path="step=100.ckpt")
    assert resumed.report.delivered_step == unbroken.report.delivered_step < 100
    assert same_weights(module, expected)


def test_a_given_noise_variance_never_goes_back():
    stop = NTKEarlyStopping(noise_variance=1.0)
    held([stop])
    assert stop.report.delivered_step == stop.report.step >= 200


def test_a_feature_that_the_first_kernel_hardly_sees_is_not_taken_for_overfitting():
    x = torch.randn(4000, 30)
    y = x[:, 0] * x[:, 1] + 0.5 * torch.randn(4000)
    module = Custom(squared, mlp(30, 64), rate=3e-3)
    stop = NTKEarlyStopping()
    fit(stop, module, loader(x[:1000], y[:1000], 64, shuffle=True), max_epochs=60)
    error = squared(module.net, x[1000:], y[1000:]).item()
    assert error < 0.45 * y.var()
    assert 0.6 < stop.report.estimated_mse / error < 2.5
