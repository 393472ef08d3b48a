import pickle

import pytest
import torch
from sklearn.base import clone
from skorch import NeuralNetRegressor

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
