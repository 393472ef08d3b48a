"""The decision, and what the user is told of it."""

import lightning.pytorch
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import CSVLogger

from ntkstop import NTKEarlyStopping, NTKMonitor, TwoLayerNet, empirical_ntk
from tests import reference
from tests.data import descend, mlp, regression
from tests.project import QUIET, Regressor, Steps, X, Y, adam, fit, loader


def plain_loop_stop():
    model = mlp()
    optimizer, monitor = adam(model.parameters()), NTKMonitor(model, X, Y)
    for _ in range(300):
        descend(model, optimizer, X, Y)
        if monitor.step():
            return monitor.report.step


def test_stops_where_a_plain_loop_does_and_says_why_in_one_line(capsys, device):
    stop = NTKEarlyStopping()
    trainer = fit(stop, accelerator=device.type, devices=1)
    assert stop.report.stopped
    assert trainer.global_step == stop.report.step
    assert stop.report.step == pytest.approx(plain_loop_stop(), abs=2 * (device.type != "cpu"))
    assert [check.step for check in stop.report.history] == list(range(1, stop.report.step + 1))
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith(f"ntkstop: stopped at step {stop.report.step}, in epoch")
    assert f"Estimated test MSE {stop.report.estimated_mse:.3g} +- " in line.partition("Why:")[0]
    assert "Why: the residual looks like noise" in line


def test_works_under_the_lightning_package():
    class Module(Steps, lightning.pytorch.LightningModule):
        pass

    stop = NTKEarlyStopping()
    lightning.pytorch.Trainer(callbacks=[stop], max_epochs=300, **QUIET).fit(Module(), loader())
    assert stop.report.step == plain_loop_stop()


class Configured(Regressor):
    def __init__(self):
        super().__init__()

    def train_dataloader(self):
        return loader()


def test_works_from_a_lightning_cli_config(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train"])
    (tmp_path / "run.yaml").write_text(
        "trainer:\n  max_epochs: 300\n  callbacks:\n    - class_path: ntkstop.NTKEarlyStopping\n"
        "      init_args: {noise_variance: 0.5, rule: adaptive, max_rows: 100}\n"
    )
    cli = LightningCLI(Configured, args=["fit", "-c", "run.yaml"], trainer_defaults=dict(QUIET))
    report = cli.trainer.callbacks[0].report
    assert (report.stopped, report.noise_variance) == (True, 0.5)


@pytest.mark.parametrize(
    ("limit", "named"),
    [({"max_epochs": 3}, "max_epochs=3"), ({"max_steps": 3}, "max_steps=3")],
)
def test_says_when_the_trainers_limit_came_first(limit, named, capsys):
    stop = NTKEarlyStopping()
    fit(stop, **limit)
    printed = capsys.readouterr().out
    assert (stop.report.stopped, stop.report.step) == (False, 3)
    assert named in printed
    assert f"the ratio is {stop.report.history[-1].ratio:.3g} and must fall to 1" in printed


def test_logs_to_the_trainers_logger(tmp_path):
    stop, logger = NTKEarlyStopping(), CSVLogger(tmp_path)
    fit(stop, logger=logger)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    for name in ("ratio", "noise_variance", "effective_dimension"):
        expected = [getattr(check, name) for check in stop.report.history]
        assert logged[f"ntk/{name}"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"noise_variance": 1e-6}, [4, 8, 16, 32]),  # the ratio is far from one
        ({"noise_variance": 1e-6, "check_every": 1}, list(range(1, 34))),
    ],
)
def test_mini_batch_checks_are_spaced_unless_forced(options, steps):
    stop = NTKEarlyStopping(**options)
    fit(stop, data=loader(batch_size=30), max_steps=33)
    assert [check.step for check in stop.report.history] == steps


def test_one_instance_serves_two_fits():
    stop = NTKEarlyStopping()
    fit(stop, data=loader(*regression(80, noise=2.0, seed=5)))
    first = stop.report
    fit(stop)
    assert first.noise_variance > 2
    assert stop.report.step == plain_loop_stop()


def sgd(rate=0.1, **options):
    return lambda parameters: torch.optim.SGD(parameters, rate, **options)


def paper_module(optimizer=None):
    return Regressor(TwoLayerNet(3, 400, "tanh", seed=0), optimizer or sgd())


@pytest.mark.parametrize(("residual", "slack"), [("kernel", 0), ("network", 2)])
def test_paper_rule_stops_at_the_dense_time(residual, slack):
    stop, module = NTKEarlyStopping(0.7, "paper", residual=residual), paper_module()
    gram = empirical_ntk(module, X).double().numpy()
    expected = reference.paper_time(gram, Y.double().numpy(), 0.7, 0.2, cap=120)
    assert 3 < expected < 120
    assert abs(fit(stop, module).global_step - expected) <= slack


@pytest.mark.parametrize(
    ("optimizer", "options", "message"),
    [
        (adam, {}, "Adam"),
        (sgd(momentum=0.9), {}, "momentum"),
        (sgd(weight_decay=0.1), {}, "weight_decay"),
        (sgd(), {"data": loader(batch_size=30)}, "mini-batches"),
        (sgd(), {"gradient_clip_val": 1}, "clipping"),
    ],
)
def test_paper_rule_refuses_anything_but_plain_descent(optimizer, options, message):
    with pytest.raises(ValueError, match=f"plain full-batch gradient descent.*{message}"):
        fit(NTKEarlyStopping(rule="paper"), paper_module(optimizer), **options)


def test_paper_rule_refuses_another_loss():
    class Halved(Regressor):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) / 2

    with pytest.raises(ValueError, match="Remove any factor"):
        fit(NTKEarlyStopping(rule="paper"), Halved(optimizer=sgd(0.01)))


def test_width_advice_comes_before_the_first_step(capsys):
    class Witness(pl.Callback):
        def on_before_optimizer_step(self, *_):
            self.printed = capsys.readouterr().out

    stop, witness = NTKEarlyStopping(width_advice=True), Witness()
    fit([stop, witness], max_steps=1)
    assert f"recommended width {stop.advice.width}" in witness.printed
    assert "the width in use is 32" in witness.printed
