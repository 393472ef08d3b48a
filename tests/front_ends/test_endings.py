"""However a run ends, on any front end, it leaves good weights, and everyone gets the same."""

import copy
from contextlib import suppress
from importlib.util import find_spec

import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytorch_lightning.callbacks import ModelCheckpoint

from ntkstop import NTKEarlyStopping
from tests.data import mlp, regression
from tests.front_ends.kit import FRONT_ENDS, Job
from tests.project import Regressor, fit, loader, mse_of, same_weights

X, Y = regression(120)
NEW = regression(2000, seed=1)
# A few epochs give a test MSE of 0.5 to 0.65, and an untrained network has 1.0.
GOOD = 0.7
ACCIDENTS = ("NaN", "explosion", "Ctrl-C")
HOSTS = [
    run for run in FRONT_ENDS if run.__name__ in ("lightning", "loop") or find_spec(run.__name__)
]


def optimizer_with(ending, at_step):
    class Unlucky(torch.optim.Adam):
        steps = 0

        def step(self, closure=None):
            self.steps += 1
            is_accident = self.steps == at_step and ending in ACCIDENTS
            if is_accident:
                self.param_groups[0]["lr"] = torch.nan if ending == "NaN" else 30.0
            loss = super().step(closure)
            if is_accident and ending == "Ctrl-C":
                raise KeyboardInterrupt
            return loss

    return Unlucky


@pytest.mark.parametrize("run", HOSTS)
@settings(max_examples=8)
@given(st.sampled_from(ACCIDENTS), st.integers(25, 44), st.sampled_from([None, False]))
def test_an_accident_leaves_the_best_weights(run, accident, at_step, average):
    job = Job(mlp(), X, Y, epochs=11, optimizer=optimizer_with(accident, at_step))
    with suppress(KeyboardInterrupt, SystemExit):
        run(job, c=1e-6, average=average, verbose=False)
    assert mse_of(job.net, *NEW) < GOOD


class Export(pl.Callback):
    def on_train_end(self, trainer, module):
        self.weights = copy.deepcopy(module.state_dict())

    def on_exception(self, trainer, module, exception):
        self.on_train_end(trainer, module)


@given(
    ending=st.sampled_from(("stop", "limit", *ACCIDENTS)),
    order=st.permutations(range(3)),
    average=st.sampled_from([None, False]),
    at_step=st.integers(25, 44),
)
def test_the_module_the_files_and_other_callbacks_get_the_same_weights(
    tmp_path_factory, ending, order, average, at_step
):
    stop = NTKEarlyStopping(c=1 if ending == "stop" else 1e-6, average=average, verbose=False)
    saver = ModelCheckpoint(tmp_path_factory.mktemp("saved"), save_last=True)
    export = Export()
    net = torch.nn.Sequential(torch.nn.BatchNorm1d(3), mlp())
    module = Regressor(net, lambda weights: optimizer_with(ending, at_step)(weights, 0.01))
    callbacks = [(stop, saver, export)[place] for place in order]
    limit = 300 if ending == "stop" else 11
    with suppress(SystemExit):
        fit(callbacks, module, loader(X, Y, 30), max_epochs=limit, enable_checkpointing=True)
    assert mse_of(net, *NEW) < GOOD
    assert same_weights(module, export.weights)
    for path in (stop.checkpoint_path or saver.best_model_path, saver.last_model_path):
        assert same_weights(module, torch.load(path, weights_only=True)["state_dict"])
    assert stop.report.stopped or ending != "stop"


def test_frozen_parameters_that_change_are_restored_with_the_rest():
    class Counting(Regressor):
        def on_train_batch_start(self, *_):
            self.steps.data += 1

    module = Counting(optimizer=lambda weights: optimizer_with("NaN", 30)(weights, 0.01))
    module.steps = torch.nn.Parameter(torch.zeros(()), requires_grad=False)
    stop = NTKEarlyStopping(c=1e-6)
    fit(stop, module, loader(X, Y, 30))
    assert module.steps == stop.report.delivered_step < 30
