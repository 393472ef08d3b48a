"""Resuming, and keeping the weights at the stop."""

from dataclasses import fields
from enum import Enum

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from ntkstop import NTKEarlyStopping
from tests.data import regression
from tests.project import Regressor, fit, loader, same_weights


def stored_state(path):
    return torch.load(path, weights_only=True)["callbacks"]["NTKEarlyStopping"]


def assert_same_report(found, expected):
    """The scale of the user's loss is measured again on resuming, with float32's rounding."""
    rounded = ("estimated_loss", "training_loss", "standard_error")
    for one, other in zip([found, *found.history], [expected, *expected.history], strict=True):
        for name in {field.name for field in fields(one)} - {"history"}:
            value = getattr(other, name)
            assert getattr(one, name) == (pytest.approx(value) if name in rounded else value)


def gradient_descent(parameters):
    return torch.optim.SGD(parameters, 0.05)


@pytest.mark.parametrize("share", [0.2, 0.95])
@pytest.mark.parametrize(
    ("rule", "options"), [("adaptive", {}), ("paper", {"optimizer": gradient_descent})]
)
def test_a_resumed_run_stops_on_the_same_step(rule, options, share):
    batches = loader(*regression(120, noise=0.3 if rule == "adaptive" else 1.0))
    whole, resumed = NTKEarlyStopping(rule=rule), NTKEarlyStopping(rule=rule)
    modules = [Regressor(**options) for _ in range(3)]
    fit(whole, modules[0], batches)
    steps = int(share * whole.report.step)
    fit(NTKEarlyStopping(rule=rule), modules[1], batches, max_epochs=steps).save_checkpoint(
        "a.ckpt"
    )
    assert stored_state("a.ckpt")["version"] == 6
    fit(resumed, modules[2], batches, ckpt_path="a.ckpt")
    assert whole.report.stopped
    assert_same_report(resumed.report, whole.report)
    assert same_weights(modules[0], modules[2])


@pytest.mark.parametrize("batch_size", [None, 17])
def test_resuming_a_stopped_run_trains_no_further(batch_size):
    first, again, module, restored = (
        NTKEarlyStopping(),
        NTKEarlyStopping(),
        Regressor(),
        Regressor(),
    )
    fit(first, module, loader(batch_size=batch_size)).save_checkpoint("a.ckpt")
    trainer = fit(again, restored, loader(batch_size=batch_size), ckpt_path="a.ckpt")
    assert trainer.global_step == first.report.step
    assert again.report == first.report
    assert same_weights(module, restored)


def test_a_mini_batch_run_resumes_from_a_small_state():
    batches, stop = loader(*regression(600, noise=0.3), batch_size=50), NTKEarlyStopping()
    fit(NTKEarlyStopping(), data=batches, max_epochs=3).save_checkpoint("a.ckpt")
    torch.save(stored_state("a.ckpt"), "state.pt")
    with open("state.pt", "rb") as file:
        # The left-out shifts take about 200 bytes a row, and the best weights 5 kB.
        assert len(file.read()) < 200_000
    fit(stop, data=batches, ckpt_path="a.ckpt")
    assert stop.report.stopped
    assert stop.report.history[0].step < 36


def test_numpy_scalars_and_enums_among_the_options_do_not_reach_the_state():
    rule = Enum("Rule", {"ADAPTIVE": "adaptive"}, type=str).ADAPTIVE
    counts = {name: np.int64(50) for name in ("check_every", "max_rows", "seed")}
    stop = NTKEarlyStopping(np.float32(1e-3), rule, c=np.float64(1), **counts)
    fit(stop, max_epochs=51).save_checkpoint("a.ckpt")
    assert stored_state("a.ckpt")["next_check"] == 100


class Scored(Regressor):
    def on_train_epoch_end(self):
        self.log("worse", float(self.current_epoch))


@pytest.mark.parametrize(
    "saving",
    [{}, {"every_n_train_steps": 7, "save_last": True}, {"monitor": "worse", "save_last": True}],
)
def test_the_weights_at_the_stop_reach_a_file(saving, tmp_path):
    stop, saver, module = (
        NTKEarlyStopping(check_every=13),
        ModelCheckpoint(tmp_path, **saving),
        Scored(),
    )
    fit([stop, saver], module, loader(batch_size=17), enable_checkpointing=True)
    assert stop.report.step % 7
    for path in filter(None, [stop.checkpoint_path, saver.last_model_path]):
        assert same_weights(torch.load(path, weights_only=True)["state_dict"], module)
        assert stored_state(path)["report"]["status"] == "criterion"
    assert stop.checkpoint_path


def test_a_path_of_ones_own(tmp_path):
    module = Regressor()
    fit(NTKEarlyStopping(checkpoint="kept.ckpt"), module)
    assert [path.name for path in tmp_path.iterdir()] == ["kept.ckpt"]
    assert same_weights(torch.load("kept.ckpt", weights_only=True)["state_dict"], module)


def test_added_on_resume_it_has_no_estimate_and_says_why(capsys):
    fit([], max_epochs=100).save_checkpoint("a.ckpt")
    trainer = fit(stop := NTKEarlyStopping(), ckpt_path="a.ckpt")
    assert stop.report.estimated_mse is None
    assert "ntk/estimated_mse" not in trainer.callback_metrics
    assert "No estimate of the test loss: the model seems to have fitted" in capsys.readouterr().out
