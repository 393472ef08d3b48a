"""What the manual says in prose, where no test of a single part holds it already."""

import io
import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from skorch import NeuralNetRegressor
from torch.nn import functional as F
from typer.main import get_command

import ntkstop
from ntkstop import NTKEarlyStopping, read_table
from ntkstop.cli.app import app
from ntkstop.sklearn import KernelRegressor
from ntkstop.width.search import Candidate
from tests.cli.test_commands import command  # noqa: F401
from tests.data import mlp, regression
from tests.project import Custom, Regressor, X, Y, fit, loader, same_weights

DOCS = Path(__file__).parents[1] / "docs"
CLASSES = (Y > 0).long()


def report_of(module=None, data=None, epochs=300, **options):
    fit(stop := NTKEarlyStopping(**options), module, data, max_epochs=epochs)
    return stop.report


def trained(callbacks, **options):
    fit(callbacks, module := Regressor(**options), max_epochs=6)
    return module


def test_a_smaller_c_stops_later():
    assert report_of().step < report_of(c=0.7).step


def test_a_schedule_free_optimizer_is_not_averaged():
    class ScheduleFree(torch.optim.Adam):
        def eval(self):
            pass

    with pytest.warns(UserWarning, match="second copy"):
        watched = trained([NTKEarlyStopping(c=1e-3)], optimizer=ScheduleFree)
    assert same_weights(watched, trained([], optimizer=ScheduleFree))
    assert not same_weights(trained([NTKEarlyStopping(c=1e-3)]), trained([]))


def test_after_any_other_exception_the_weights_stay_as_they_are():
    class Failing(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.current_epoch == 5:
                raise OSError

    with pytest.raises(OSError):
        fit([NTKEarlyStopping(c=1e-3), Failing()], module := Regressor())
    assert same_weights(module, trained([]))


@pytest.mark.parametrize(("batch_size", "copies"), [(40, 3), (120, 4)])
def test_the_state_holds_three_copies_of_the_weights_and_a_fourth_with_full_batches(
    batch_size, copies
):
    stop = NTKEarlyStopping(c=1e-3)
    fit(stop, Regressor(mlp(width=37)), loader(batch_size=batch_size), max_epochs=3)
    leaves = torch.utils._pytree.tree_leaves(stop.state_dict())
    assert sum(getattr(leaf, "shape", None) == (37, 37) for leaf in leaves) == copies


def test_skorch_counts_epochs_from_one_and_lightning_from_zero(capsys):
    stop = ntkstop.skorch.NTKEarlyStopping()
    net = NeuralNetRegressor(mlp(), max_epochs=2, train_split=None, callbacks=[stop], verbose=0)
    net.fit(X, Y[:, None])
    assert capsys.readouterr().out == ""
    assert (stop.report.epoch, report_of(epochs=2).epoch) == (2, 1)


def test_a_group_for_each_row_switches_off_the_search_for_near_copies():
    x, y = regression(60)
    data = loader(x.repeat(4, 1) + 1e-2 * torch.randn(240, 3), y.repeat(4), 40, shuffle=True)
    found = report_of(data=data, epochs=30)
    told = report_of(data=data, epochs=30, groups=range(240))
    assert told.estimated_mse < found.estimated_mse / 2


def penalized(net, x, y):
    return F.cross_entropy(net(x), y) + 0.1 * net[0].weight.square().sum()


def poisson(net, x, y):
    return F.poisson_nll_loss(net(x)[:, 0], y.float() + (x[:, 0] > 1))


@pytest.mark.parametrize("step", [penalized, poisson])
def test_a_penalized_classifier_and_counts_lack_only_the_loss(step):
    report = report_of(Custom(step, mlp(outputs=2)), loader(X, CLASSES, 40), epochs=5)
    assert (report.estimated_loss, report.standard_error) == (None, None)
    assert report.estimated_mse > 0
    assert len(report.left_out_predictions.outputs) == len(X)


def test_a_custom_loss_has_no_estimate_and_still_finds_a_wrong_label():
    def quantile(net, x, y):
        errors = y - net(x)[:, 0]
        return (0.3 * errors.relu().square() + errors.neg().relu().square()).mean()

    report = report_of(Custom(quantile), loader(X, Y - 9 * (torch.arange(120) == 7), 40), 10)
    assert (report.estimated_mse, report.error_bound(), report.left_out_predictions) == (None,) * 3
    assert report.worst_rows(1)[0][0] == 7


@pytest.mark.parametrize("loss", [F.l1_loss, F.huber_loss])
def test_under_l1_and_huber_the_squared_error_is_evaluated(loss):
    module = Custom(lambda net, x, y: loss(net(x)[:, 0], y))
    last = report_of(module, epochs=3, average=False).history[-1]
    assert last.training_mse == pytest.approx(F.mse_loss(module.net(X)[:, 0], Y).item())


def test_the_kernel_of_several_outputs_is_the_sum_of_theirs():
    model = mlp(outputs=3)
    each = [ntkstop.empirical_ntk(model, X, forward=lambda m, x, k=k: m(x)[:, k]) for k in range(3)]
    torch.testing.assert_close(ntkstop.empirical_ntk(model, X), sum(each))


def test_the_default_widths_double_from_8_to_512():
    advice = ntkstop.recommend_width(X, CLASSES, loss=F.cross_entropy)
    assert [candidate.width for candidate in advice.candidates] == [8, 16, 32, 64, 128, 256, 512]
    assert sum(isinstance(layer, torch.nn.Linear) for layer in advice.build_model().modules()) == 3


def test_the_default_gamma_is_one_over_the_inputs_if_they_are_standardized():
    x = ((X - X.mean(0)) / X.std(0, correction=0)).numpy()
    default, given = (KernelRegressor(gamma=g).fit(x, Y.numpy()).predict(x) for g in (None, 1 / 3))
    np.testing.assert_allclose(default, given, atol=1e-4)


def names_in_table(page, heading):
    table = (DOCS / page).read_text("utf-8").split(heading)[1].split("\n\n")[0]
    cells = "".join(line.split("|")[1] for line in table.splitlines()[2:])
    return set(re.findall(r"`([\w-]+)`", cells))


def test_each_flag_in_the_manual_exists():
    options = get_command(app).commands["width"].params
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    listed = names_in_table("cli.md", "| Flag |")
    assert flags - listed == {"file", "--model", "--save", "--json", "--plot"}
    assert listed <= flags


@pytest.mark.parametrize("model", ["net", "rff"])
def test_the_json_has_the_keys_that_the_manual_lists(command, model):  # noqa: F811
    found = json.loads(command("width", "t.csv", "--json", "--model", model)[1].out)
    assert set(found) == names_in_table("cli.md", "| Key |")
    assert set(found["candidates"][0]) == {field.name for field in fields(Candidate)}
    assert found["steps"] > 0 and found["noise_sd"] > 0


def frame():
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})


def test_a_column_that_is_over_half_missing_is_left_out():
    frame().assign(b=X[:, 1].where(torch.arange(120) < 59, torch.nan)).to_csv("t.csv", index=False)
    assert read_table("t.csv").x.shape == (120, 1)


@pytest.mark.parametrize("mark", ["#", "%", "//"])
def test_comments(mark):
    lines = frame().to_csv(index=False).splitlines()
    Path("t.csv").write_text("\n".join([*lines[:50], f"{mark} 1,2,3", *lines[50:]]))
    assert len(read_table("t.csv").y) == 120


def test_nothing_is_unpickled():
    class Trap:
        def __reduce__(self):
            return io.open, ("sprung", "w")

    np.save("t.npy", np.array([[Trap()] * 3] * 30, dtype=object))
    with pytest.raises(ValueError):
        read_table("t.npy")
    assert not Path("sprung").exists()
