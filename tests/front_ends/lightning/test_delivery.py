"""The weights that the user gets: averages, unfreezinged layers, and their checkpoints."""

import contextlib
import copy
import os
import signal

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping
from tests.data import mlp, regression
from tests.project import Regressor, X, Y, adam, delivered_check, fit, loader, same_weights

FRESH = regression(2000, noise=0.7, seed=1)
WeightAveraging = getattr(callbacks, "WeightAveraging", None)


def error(module, rows=FRESH):
    return F.mse_loss(module.eval()(rows[0])[:, 0], rows[1]).item()


def stored(path):
    # On torch 2.6, the scheduler of Lightning's SWA stores a method.
    return torch.load(path, weights_only=False)["state_dict"]


def normalized():
    torch.manual_seed(0)
    return Regressor(
        nn.Sequential(nn.Linear(3, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 1))
    )


class Trajectory(pl.Callback):
    def __init__(self):
        self.steps = []

    def on_train_batch_end(self, trainer, module, *_):
        self.steps.append(nn.utils.parameters_to_vector(module.parameters()).detach())


@pytest.mark.parametrize("limit", [20, 2000])
@pytest.mark.parametrize("weights_only", [False, True])
def test_our_average_is_delivered_and_training_is_undisturbed(limit, weights_only, tmp_path):
    stop, module, watched, plain = (
        NTKEarlyStopping(average=True),
        normalized(),
        Trajectory(),
        Trajectory(),
    )
    saver = callbacks.ModelCheckpoint(tmp_path, save_last=True, save_weights_only=weights_only)
    fit(
        [stop, watched, saver],
        module,
        loader(batch_size=30),
        max_steps=limit,
        enable_checkpointing=True,
    )
    fit(plain, normalized(), loader(batch_size=30), max_steps=stop.report.step)
    assert stop.report.stopped == (limit > 20)
    assert torch.equal(torch.stack(watched.steps), torch.stack(plain.steps))
    average = 0
    for step, weights in enumerate(plain.steps[: stop.report.delivered_step], 1):
        average = average + 9 / (step + 8) * (weights - average)
    torch.testing.assert_close(nn.utils.parameters_to_vector(module.parameters()), average)
    torch.testing.assert_close(module.net[1].running_mean, module.net[0](X).mean(0))
    assert same_weights(stored(stop.checkpoint_path), module)
    assert same_weights(stored(saver.last_model_path), module)


@pytest.mark.parametrize("after_the_fit", [False, True])
def test_an_averaged_run_resumes_from_its_own_weights(after_the_fit, tmp_path):
    whole, resumed, modules = (
        NTKEarlyStopping(average=True),
        NTKEarlyStopping(average=True),
        [normalized() for _ in range(3)],
    )
    fit(whole, modules[0])
    saver = callbacks.ModelCheckpoint(tmp_path)
    early = [NTKEarlyStopping(average=True, checkpoint=False), saver]
    fit(
        early, modules[1], max_epochs=whole.report.delivered_step // 2, enable_checkpointing=True
    ).save_checkpoint("a.ckpt")
    path = "a.ckpt" if after_the_fit else saver.best_model_path
    assert same_weights(stored(path), modules[1])
    fit(resumed, modules[2], ckpt_path=path)
    assert resumed.report.step == whole.report.step
    assert same_weights(modules[0], modules[2])


@pytest.mark.skipif(WeightAveraging is None, reason="needs Lightning 2.6")
class TestWeightAveraging:
    def test_its_average_is_what_is_judged(self):
        averaging = WeightAveraging(multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.99))
        stop, alone, module = NTKEarlyStopping(), NTKEarlyStopping(), Regressor()
        fit([stop, averaging], module, loader(batch_size=30))
        fit(alone, data=loader(batch_size=30))
        assert stop.report.step > 2 * alone.report.step
        assert delivered_check(stop.report).training_mse == pytest.approx(
            error(module, (X, Y)), 0.01
        )
        assert error(module) < 0.8

    def test_before_it_begins_the_trained_weights_are_kept(self):
        class Late(WeightAveraging):
            def should_update(self, step_idx=None, epoch_idx=None):
                return (step_idx or 0) > 1000

        module, alone = Regressor(), Regressor()
        fit([NTKEarlyStopping(), Late()], module)
        fit(NTKEarlyStopping(average=False), alone)
        assert same_weights(module, alone)


def test_a_stochastic_average_is_delivered(tmp_path):
    stop, module, seen = NTKEarlyStopping(), normalized(), Trajectory()
    averaging = callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=2)
    saver = callbacks.ModelCheckpoint(tmp_path)
    fit([stop, averaging, seen, saver], module, loader(batch_size=30), enable_checkpointing=True)
    # It takes the weights at the start of each epoch, from the second on.
    average = torch.stack(seen.steps[3 : stop.report.delivered_step - 1 : 4]).mean(0)
    assert stop.report.stopped
    torch.testing.assert_close(nn.utils.parameters_to_vector(module.parameters()), average)
    torch.testing.assert_close(module.net[1].running_mean, module.net[0](X).mean(0))
    assert same_weights(stored(stop.checkpoint_path), module)


def test_two_averages_are_refused():
    with pytest.raises(ValueError, match="each keep an average"):
        fit([NTKEarlyStopping(average=True), callbacks.StochasticWeightAveraging(0.01)])


class Transfer(Regressor):
    def __init__(self):
        super().__init__(mlp(width=8), lambda ps: adam(p for p in ps if p.requires_grad))
        self.backbone = self.net[:4]


class Thaw(pl.Callback):
    """No `BaseFinetuning`, so it cannot be foreseen."""

    def on_train_epoch_start(self, trainer, module):
        module.backbone.requires_grad_(trainer.current_epoch >= 2)


def test_no_stop_ahead_of_a_scheduled_unfreezing():
    rows = regression(300, noise=0.3)
    frozen, stop, modules = (
        NTKEarlyStopping(c=8, average=False),
        NTKEarlyStopping(c=8, average=False),
        [Transfer() for _ in range(3)],
    )
    modules[0].backbone.requires_grad_(False)
    fit(frozen, modules[0], loader(*rows, 50))
    unfreezing = callbacks.BackboneFinetuning(
        frozen.report.step // 6 + 20, backbone_initial_ratio_lr=1
    )
    fit([stop, copy.deepcopy(unfreezing)], modules[1], loader(*rows, 50))
    fit([unfreezing], modules[2], loader(*rows, 50), max_steps=stop.report.delivered_step)
    assert stop.report.stopped
    assert same_weights(modules[1], modules[2])
    fresh = regression(2000, noise=0.3, seed=1)
    assert error(modules[1], fresh) < 0.65 * error(modules[0], fresh)


def test_an_unscheduled_unfreezing_is_noticed():
    stop, module = NTKEarlyStopping(), Transfer()
    module.make_optimizer = adam
    fit([stop, Thaw()], module, loader(*regression(300, noise=0.3)), max_steps=3)
    before, _, after = (check.noise_variance for check in stop.report.history)
    assert after < 0.6 * before


@pytest.mark.parametrize(
    "saving", [{"every_n_train_steps": 5}, {"monitor": "ntk/training_mse", "mode": "max"}, {}]
)
def test_a_linked_last_checkpoint_holds_the_stop_and_spoils_no_other(saving, tmp_path):
    stop, module = NTKEarlyStopping(check_every=7), Regressor()
    saver = callbacks.ModelCheckpoint(tmp_path, save_last="link", **saving)
    fit([stop, saver], module, loader(batch_size=11), enable_checkpointing=True)
    assert same_weights(stored(tmp_path / "last.ckpt"), module)
    assert same_weights(stored(stop.checkpoint_path), module)
    best = torch.load(saver.best_model_path, weights_only=True)
    assert f"step={best['global_step']}" in os.path.basename(saver.best_model_path)


def test_a_scheduler_sees_a_new_value_after_every_epoch():
    seen = []

    class Plateau(torch.optim.lr_scheduler.ReduceLROnPlateau):
        def step(self, metrics):
            seen.append(float(metrics))

    def scheduled(parameters):
        optimizer = torch.optim.Adam(parameters, 1e-4)
        scheduler = Plateau(optimizer)
        return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "ntk/estimated_loss"}

    stop = NTKEarlyStopping()
    fit(stop, Regressor(optimizer=scheduled), loader(batch_size=60), max_epochs=30)
    assert len(stop.report.history) < 10
    assert len(set(seen)) == 30


@pytest.mark.parametrize("name", ["ratio", "estimated_mse"])
def test_our_metrics_can_be_monitored_from_the_first_epoch(name, tmp_path):
    def scheduled(parameters):
        optimizer = adam(parameters)
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=50)
        return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": f"ntk/{name}"}

    stop, saver = NTKEarlyStopping(), callbacks.ModelCheckpoint(tmp_path, monitor=f"ntk/{name}")
    trainer = fit(
        [stop, saver],
        Regressor(optimizer=scheduled),
        loader(batch_size=60),
        enable_checkpointing=True,
    )
    # The values are also brought up to date in the epochs between checks.
    lowest = min(getattr(check, name) for check in stop.report.history)
    assert 0.98 * lowest < float(saver.best_model_score) <= lowest * (1 + 1e-6)
    assert float(trainer.callback_metrics["ntk/estimated_mse"]) == pytest.approx(
        stop.report.estimated_mse
    )


@pytest.mark.parametrize("checkpoint", [True, "own.ckpt"])
@pytest.mark.parametrize("saving", [{"every_n_train_steps": 5}, {"every_n_epochs": 1000}, {}])
def test_the_best_checkpoint_is_the_stop_and_testing_changes_nothing(saving, checkpoint, tmp_path):
    class Tested(Regressor):
        def test_step(self, batch, batch_idx):
            pass

    stop, module = NTKEarlyStopping(check_every=7, checkpoint=checkpoint), Tested()
    saver = callbacks.ModelCheckpoint(tmp_path, **saving)
    trainer = fit([stop, saver], module, loader(batch_size=11), enable_checkpointing=True)
    before, report, path = copy.deepcopy(module.state_dict()), stop.report, stop.checkpoint_path
    trainer.test(ckpt_path="best", dataloaders=loader(), verbose=False)
    assert same_weights(module, before)
    assert (stop.report is report, stop.checkpoint_path) == (True, path)


def test_ctrl_c_delivers_the_average():
    class Interrupt(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 10:
                raise KeyboardInterrupt

    handler, modules = signal.getsignal(signal.SIGINT), (normalized(), normalized())
    with contextlib.suppress(SystemExit):
        fit([NTKEarlyStopping(average=True), Interrupt()], modules[0], loader(batch_size=30))
    signal.signal(signal.SIGINT, handler)
    fit(NTKEarlyStopping(average=True), modules[1], loader(batch_size=30), max_steps=10)
    assert same_weights(*modules)


@pytest.mark.parametrize("home", ["module", "list", "callback", "anchor"])
def test_a_moving_average_of_the_users_own_is_warned_of(home, recwarn):
    module = Regressor()
    twin = copy.deepcopy(module.net)

    class Follow(pl.Callback):
        def on_train_batch_end(self, *_):
            for slow, fast in zip(twin.parameters(), module.net.parameters(), strict=True):
                slow.data.lerp_(fast, 0.01 * (home != "anchor"))

    follow = Follow()
    owner = follow if home == "callback" else module
    owner.twin = [p.data for p in twin.parameters()] if home == "list" else twin
    fit([NTKEarlyStopping(), follow], module)
    assert any("moving average" in str(w.message) for w in recwarn) == (home != "anchor")
