import pickle
import re

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import Checkpoint
from skorch.dataset import ValidSplit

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
    unwatched = regressor([], stop.report.delivered_step // 4).fit(X, Y[:, None])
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
    assert re.search("not stopped by step 4, in epoch 2.*Why: max_epochs", capsys.readouterr().out)


GROUPS = np.arange(200) // 10
GROUPED = X[GROUPS] + 0.05 * X, (Y[GROUPS] + 0.1 * Y)[:, None]


def noise_found(net):
    return dict(net.callbacks_)["stop"].report.noise_variance


def grouped_net(groups=None):
    return regressor([("stop", ntkstop.skorch.NTKEarlyStopping(groups=groups))], epochs=1)


@pytest.mark.parametrize("split", [None, ValidSplit(GroupKFold(4))])
def test_groups_given_to_fit_reach_the_rule_and_not_the_module(split):
    labels = np.array([f"patient {group}" for group in GROUPS])
    found = grouped_net().set_params(train_split=split).fit(*GROUPED, groups=labels)
    rows = next(GroupKFold(4).split(X, groups=labels))[0] if split else slice(None)
    expected = grouped_net(GROUPS[rows]).fit(*(part[rows] for part in GROUPED))
    assert noise_found(found) == pytest.approx(noise_found(expected), rel=1e-3)
    assert noise_found(found) > 3 * noise_found(grouped_net(range(200)).fit(*GROUPED))


@pytest.mark.parametrize("way", ["search", "callback", "parameters", "validation"])
def test_each_fold_gets_the_groups_of_its_own_rows(way):
    folds, net = list(GroupKFold(2).split(X, groups=GROUPS)), grouped_net()
    expected = [noise_found(grouped_net(GROUPS[f]).fit(*(p[f] for p in GROUPED))) for f, _ in folds]
    options = {
        "cv": GroupKFold(2),
        "scoring": lambda net, *_: noise_found(net),
        "error_score": "raise",
    }
    if way == "search":
        search = GridSearchCV(net, {"lr": [0.01]}, **options).fit(*GROUPED, groups=GROUPS)
        found = [search.cv_results_[f"split{fold}_test_score"][0] for fold in (0, 1)]
        assert noise_found(search.best_estimator_) == noise_found(grouped_net(GROUPS).fit(*GROUPED))
    else:
        net = grouped_net(GROUPS) if way == "callback" else net
        told = {"groups": GROUPS} if way == "validation" else {}
        options |= {"params": {"groups": GROUPS}} if way == "parameters" else {}
        found = cross_val_score(net, *GROUPED, **told, **options | ({} if told else {"cv": folds}))
    assert list(found) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", [str, object])
def test_labels_that_are_strings(kind):
    class Naming(NeuralNetClassifier):
        def get_loss(self, y_pred, y_true, *args, **kwargs):
            codes = torch.tensor(np.searchsorted(self.classes_, y_true))
            return super().get_loss(y_pred, codes, *args, **kwargs)

        def get_dataset(self, x, y=None):
            return list(zip(x, map(str, y), strict=True))

    stop, model = ntkstop.skorch.NTKEarlyStopping(), mlp(outputs=2).append(torch.nn.Softmax(1))
    net = Naming(model, train_split=None, max_epochs=200, lr=0.5, callbacks=[stop], verbose=0)
    net.fit(X, np.where(Y > 0, "high", "low").astype(kind))
    assert (stop.report.stopped, stop.report.doubts) == (True, [])
    assert 0.6 < stop.report.estimated_accuracy < 0.85


@pytest.mark.parametrize("order", [1, -1])
def test_a_checkpoint_that_loads_its_best_stands_and_is_doubted(order):
    stop = ntkstop.skorch.NTKEarlyStopping(average=True)
    saver = Checkpoint(monitor=lambda net: len(net.history) == 1, load_best=True)
    with pytest.warns(UserWarning, match="loads its own best weights"):
        net = regressor([stop, saver][::order], epochs=3).fit(X, Y[:, None])
    assert error(net) == error(regressor([], epochs=1).fit(X, Y[:, None]))


def test_a_checkpoint_at_max_epochs_holds_the_weights_that_stay():
    callbacks = [Checkpoint(monitor=None), ntkstop.skorch.NTKEarlyStopping()]
    net = regressor(callbacks, epochs=3).fit(X, Y[:, None])
    torch.testing.assert_close(torch.load("params.pt"), net.module_.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("claimed_length", [None, 500])
@pytest.mark.filterwarnings("ignore:.*Length of IterableDataset")
def test_a_stream_is_stopped_whatever_its_length_says(claimed_length):
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return zip(X, Y[:, None], strict=True)

    if claimed_length:
        Stream.__len__ = lambda self: claimed_length
    stop = ntkstop.skorch.NTKEarlyStopping()
    net = regressor([stop]).fit(Stream(), None)
    assert stop.report.step == 4 * len(net.history) < 600
    assert error(net) < 0.7
