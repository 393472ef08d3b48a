import pickle
import re

import pytest
import torch
from sklearn.base import clone
from skorch import NeuralNetRegressor
from skorch.callbacks import Checkpoint

import ntkstop
from tests.data import mlp, regression

X, Y = (part.numpy() for part in regression(200, noise=0.7))
FRESH = [part.numpy() for part in regression(2000, noise=0.7, seed=1)]


def regressor(callbacks, epochs=150):
    options = {"optimizer": torch.optim.Adam, "lr": 0.01, "batch_size": 50, "verbose": 0}
    return NeuralNetRegressor(
        mlp(), train_split=None, max_epochs=epochs, callbacks=callbacks, **options
    )


def error(net):
    return ((net.predict(FRESH[0])[:, 0] - FRESH[1]) ** 2).mean()


@pytest.mark.parametrize("average", [False, True])
def test_it_stops_with_a_better_model_than_the_last(average):
    stop = ntkstop.skorch.NTKEarlyStopping(average=average)
    net = regressor([stop]).fit(X, Y[:, None])
    assert (stop.report.status, stop.report.step) == ("criterion", 4 * len(net.history))
    assert net.history[-1, "ntk_ratio"] <= 1
    assert error(net) < 0.85 * error(regressor([]).fit(X, Y[:, None]))
    assert 0.9 < stop.report.estimated_mse / error(net) < 1.35
    unwatched = regressor([], len(net.history)).fit(X, Y[:, None])
    assert (error(net) == error(unwatched)) != average


def test_it_can_be_cloned_and_pickled():
    net = clone(regressor([("stop", ntkstop.skorch.NTKEarlyStopping())]))
    net.set_params(callbacks__stop__noise_variance=0.6).fit(X, Y[:, None])
    report = dict(pickle.loads(pickle.dumps(net)).callbacks_)["stop"].report
    assert (report.stopped, report.noise_variance) == (True, 0.6)


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("pickled", [False, True])
def test_partial_fit_goes_on_where_it_was(average, pickled):
    whole = regressor([ntkstop.skorch.NTKEarlyStopping(average=average)]).fit(X, Y[:, None])
    net = regressor([("stop", ntkstop.skorch.NTKEarlyStopping(average=average))], epochs=1)
    for call in range(len(whole.history) + 2):
        net.partial_fit(X, Y[:, None])
        net = pickle.loads(pickle.dumps(net)) if pickled and call == 0 else net
    report = dict(net.callbacks_)["stop"].report
    assert (report.stopped, report.epoch) == (True, len(net.history))
    assert len(net.history) == pytest.approx(len(whole.history), rel=0.25 * pickled)
    assert error(net) == pytest.approx(error(whole), rel=0.1 * pickled)
    net.partial_fit(FRESH[0][:100], FRESH[1][:100, None])
    assert len(net.history) == report.epoch + 1


def test_later_callbacks_see_the_last_epoch():
    saver = Checkpoint(monitor=None)
    net = regressor([ntkstop.skorch.NTKEarlyStopping(average=True), saver]).fit(X, Y[:, None])
    before = error(net)
    net.load_params(checkpoint=saver)
    assert error(net) == before


def test_an_overridden_step_and_fit_params_are_judged_and_leave_no_trace(capsys):
    class Shifted(torch.nn.Sequential):
        def forward(self, x, shift):
            return super().forward(x) + shift

    class Scaling(NeuralNetRegressor):
        def train_step_single(self, batch, **fit_params):
            self.history.record("calls", self.history[-1].get("calls", 0) + 1)
            return super().train_step_single((batch[0], 10 * batch[1]), **fit_params)

    stop, model = ntkstop.skorch.NTKEarlyStopping(), Shifted(torch.nn.BatchNorm1d(3), mlp())
    net = Scaling(model, train_split=None, max_epochs=2, lr=1e-4, callbacks=[stop])
    net.fit(X, Y[:, None], shift=3.0)
    expected = (model.eval()(torch.tensor(X), 3.0)[:, 0] - 10 * torch.tensor(Y)).square().mean()
    assert stop.report.history[-1].training_mse == pytest.approx(expected.item(), rel=1e-4)
    assert net.history[:, "calls"] == [2, 2]
    assert re.search("not stopped by step 4: max_epochs.*in epoch 2", capsys.readouterr().out)
