"""The Trainer's options, and the callbacks beside this one."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.strategies import FSDPStrategy
from pytorch_lightning.tuner import Tuner

from ntkstop import NTKEarlyStopping
from tests.project import (
    QUIET,
    Regressor,
    X,
    Y,
    adam,
    delivered_check,
    fit,
    loader,
    same_weights,
)


def stop_step(*arguments, **options):
    stop = NTKEarlyStopping()
    trainer = fit(stop, *arguments, **options)
    assert (stop.report.status, stop.report.step) == ("criterion", trainer.global_step)
    return stop.report.step


def test_accumulated_batches_count_as_one_step():
    assert stop_step(data=loader(batch_size=30), accumulate_grad_batches=4) == stop_step()


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_precision(precision):
    assert stop_step(precision=precision) == pytest.approx(stop_step(), rel=0.25)


def scheduled(parameters):
    optimizer = adam(parameters)
    return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 100)]


@pytest.mark.parametrize("optimizer", [scheduled, lambda p: torch.optim.LBFGS(p, 0.5, max_iter=2)])
def test_other_optimizers(optimizer):
    module, unwatched = Regressor(optimizer=optimizer), Regressor(optimizer=optimizer)
    fit(stop := NTKEarlyStopping(average=False), module)
    fit([], unwatched, max_steps=stop.report.delivered_step)
    assert stop.report.stopped
    assert same_weights(module, unwatched)


def test_a_compiled_module():
    assert stop_step(torch.compile(Regressor(), backend="eager")) == stop_step()


def test_true_bfloat16():
    class Cast(Regressor):
        def training_step(self, batch, batch_idx):
            return (self(batch[0])[:, 0] - batch[1]).square().mean()

    assert stop_step(Cast(), precision="bf16-true") == pytest.approx(stop_step(), rel=0.4)


@pytest.mark.parametrize("wrapped", [True, False])
def test_manual_optimization(wrapped):
    class Manual(Regressor):
        def training_step(self, batch, batch_idx):
            optimizer = self.optimizers(use_pl_optimizer=wrapped)
            optimizer.zero_grad()
            self.manual_backward(super().training_step(batch, batch_idx))
            optimizer.step()

    module, stop = Manual(), NTKEarlyStopping()
    module.automatic_optimization = False
    fit(stop, module)
    assert stop.report.step == stop_step()


@pytest.mark.parametrize(("minimum", "step"), [("min_steps", 151), ("min_epochs", 453)])
def test_the_rule_does_not_conclude_before_a_minimum(minimum, step):
    module = Regressor()
    fit(stop := NTKEarlyStopping(), module, loader(batch_size=40), **{minimum: 151})
    assert stop_step(data=loader(batch_size=40)) < stop.report.step == step
    assert (stop.report.stopped, module.trainer.global_step) == (True, step)
    error = (module(X)[:, 0] - Y).square().mean().item()
    assert delivered_check(stop.report).training_mse == pytest.approx(error, rel=1e-4)


def test_fast_dev_run(capsys):
    assert fit(NTKEarlyStopping(), data=loader(batch_size=8), fast_dev_run=True).global_step == 1
    assert "fast_dev_run ended training first" in capsys.readouterr().out


def test_a_learning_rate_search_leaves_no_trace():
    class Tunable(Regressor):
        lr = 0.01

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), self.lr)

    stop, module = NTKEarlyStopping(), Tunable()
    trainer = pl.Trainer(callbacks=[stop], max_epochs=300, **QUIET)
    Tuner(trainer).lr_find(module, loader(), num_training=15, update_attr=False)
    trainer.fit(module, loader())
    assert stop.report.step == trainer.global_step == stop_step()


class Validated(Regressor):
    def validation_step(self, batch, batch_idx):
        self.log("stuck", 1.0)


@pytest.mark.parametrize(("patience", "ours"), [(1000, True), (2, False)])
def test_beside_a_validation_loop_and_early_stopping(patience, ours):
    stop = NTKEarlyStopping()
    callbacks = [stop, EarlyStopping("stuck", patience=patience)]
    trainer = fit(callbacks, Validated(), validation=loader())
    assert stop.report.stopped == ours
    assert trainer.global_step == (stop_step() if ours else 3)
    assert ours or "another callback" in stop.report.reason


@pytest.mark.parametrize("has_validation", [False, True])
def test_rows_that_are_only_validated_on_are_pointed_out_once(has_validation, capsys):
    fit(NTKEarlyStopping(), Validated(), validation=loader() if has_validation else None)
    assert capsys.readouterr().out.count("also has validation rows") == has_validation


@pytest.mark.parametrize("batch_size", [None, 30])
def test_a_diverging_run_stops_with_that_reason(batch_size):
    stop, module = NTKEarlyStopping(), Regressor(optimizer=lambda p: torch.optim.SGD(p, 50))
    assert fit(stop, module, loader(batch_size=batch_size)).global_step <= 16
    assert stop.report.status == "diverged"
    assert "lower the learning rate" in stop.report.reason


def test_sharding_is_refused_before_training():
    class Sharded:
        strategy = FSDPStrategy()

    with pytest.raises(ValueError, match="FSDPStrategy shards it"):
        NTKEarlyStopping().setup(Sharded, Regressor(), "fit")
