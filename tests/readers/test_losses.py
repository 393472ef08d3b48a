"""The loss as written: each form is judged as its plain equivalent is."""

import logging
from functools import cache

import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from ntkstop import NTKEarlyStopping
from ntkstop.reporting.doubts import Doubt
from tests.data import mlp, regression, signal
from tests.project import Custom, X, Y, fit, loader, same_weights


def first(step, *tensors, net=None, forward=None, batches=None, **options):
    """The report after one step at a learning rate of zero."""
    stop, module = NTKEarlyStopping(check_every=1, **options), Custom(step, net, forward, rate=0)
    batches = batches or DataLoader(TensorDataset(*(tensors or (X, Y))), 32)
    fit(stop, module, batches, max_steps=1)
    return stop.report


def numbers(report, unit=1.0):
    check = report.history[0]
    errors = (check.training_mse, check.noise_variance, check.estimated_mse)
    return pytest.approx((check.ratio, *(value / unit**2 for value in errors)), rel=2e-3)


def on_error(loss):
    return lambda net, x, y: loss(net(x)[:, 0] - y)


@cache
def plain():
    return numbers(first(lambda net, x, y: F.mse_loss(net(x)[:, 0], y))).expected


def in_place(net, x, y):
    error = net(x)[:, 0].clone()
    error -= y
    return error.square().mean()


def anchored(net, x, y):
    weight = net[2].weight
    drift = (weight - torch.full_like(weight, 0.1)).square().sum()
    skew = (weight @ weight.T - torch.eye(32)).square().sum()
    return F.mse_loss(net(x)[:, 0], y) + 1e-3 * (drift + skew + weight.square().sum())


def normal(net, x, y):
    mean = net(x)[:, 0]
    return -torch.distributions.Normal(mean, F.softplus(net[:2](x).mean(1))).log_prob(y).mean()


SAME_RESIDUAL = {
    "power": on_error(lambda d: (d**2).mean()),
    "product": on_error(lambda d: (d * d).sum()),
    "dot": on_error(lambda d: d @ d / 2),
    "norm": on_error(torch.linalg.vector_norm),
    "root": on_error(lambda d: d.abs().pow(2).mean().sqrt()),
    "against_zero": on_error(lambda d: F.mse_loss(d, torch.zeros_like(d))),
    "log_cosh": on_error(lambda d: d.cosh().log().mean()),
    "reversed": lambda net, x, y: (y[:, None] - net(x)).square().mean(),
    "keywords": lambda net, x, y: torch.sub(input=y, other=net(x).squeeze()).square().mean(),
    "module": lambda net, x, y: nn.MSELoss(reduction="none")(net(x).flatten(), y).mean(),
    "metric": lambda net, x, y: torchmetrics.functional.mean_squared_error(net(x)[:, 0], y),
    "double": lambda net, x, y: F.mse_loss(net(x)[:, 0].double(), y.double()),
    "dict": lambda net, x, y: {"loss": F.mse_loss(net(x)[:, 0], y), "rows": len(y)},
    "huber": lambda net, x, y: F.huber_loss(net(x)[:, 0], y, delta=0.1),
    "l1": lambda net, x, y: F.l1_loss(net(x)[:, 0], y),
    "likelihood": lambda net, x, y: F.gaussian_nll_loss(net(x)[:, 0], y, net[:2](x).mean(1).exp()),
    "dropout": lambda net, x, y: F.mse_loss(net(F.dropout(x, 0.5))[:, 0], y),
    "ensemble": lambda net, x, y: F.mse_loss(
        (net(x) + torch.tensor([-1, 1])).flatten(), y.repeat_interleave(2)
    ),
    "in_place": in_place,
    "penalties": anchored,
    "normal": normal,
}


@pytest.mark.parametrize("name", SAME_RESIDUAL)
def test_every_way_to_write_it_gives_the_same_residual(name):
    report = first(SAME_RESIDUAL[name])
    assert plain() == numbers(report)
    assert report.doubts == []


def test_transforms_inside_the_step_give_the_units_of_the_loss():
    def step(net, x, y):
        return F.mse_loss(net(x / 100)[:, 0], y.log())

    assert plain() == numbers(first(step, 100 * X, Y.exp(), forward=lambda net, x: net(x)))


def test_a_forward_that_unscales_gives_the_units_of_y():
    class Unscaling(nn.Module):
        def forward(self, values):
            return values if self.training else 1000 * values + 50

    def step(net, x, y):
        return F.mse_loss(net(x)[:, 0], (y - 50) / 1000)

    options = {"net": nn.Sequential(mlp(), Unscaling()), "forward": lambda net, x: net(x)}
    assert plain() == numbers(first(step, X, 1000 * Y + 50, **options), unit=1000)


def test_a_random_layer_of_ones_own_is_switched_off_beside_one_that_unscales():
    class Jitter(nn.Module):
        def forward(self, values):
            return values + 0.1 * torch.randn_like(values) if self.training else values

    class Shift(nn.Module):
        def forward(self, values):
            return values + 0.2 * (not self.training)

    report = first(SAME_RESIDUAL["power"], net=nn.Sequential(Jitter(), mlp(), Shift()))
    assert plain() == numbers(report)


WEIGHTED = {
    "mean": lambda net, x, y, w: (w * (net(x)[:, 0] - y) ** 2).mean(),
    "sum": lambda net, x, y, w: (w * F.mse_loss(net(x)[:, 0], y, reduction="none")).sum(),
    "divided": lambda net, x, y, w: ((net(x)[:, 0] - y) / w.rsqrt()).square().mean().sqrt(),
}


@pytest.mark.parametrize("name", ["mean", "sum"])
def test_sample_weights_weigh_the_residual(name):
    weights = torch.rand(120) + 0.1
    expected = (weights * (mlp()(X)[:, 0] - Y) ** 2).sum() / weights.sum()
    found = first(WEIGHTED[name], X, Y, weights).history[0].training_mse
    assert found == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize("name", WEIGHTED)
def test_a_weighted_run_stops_near_its_best_step(name):
    x, fresh = regression(300, noise=0)[0], regression(1000, seed=1)[0]
    spread = torch.where(torch.arange(300) < 150, 0.3, 2.0)
    rows = TensorDataset(x, signal(x) + spread * torch.randn(300), spread**-2)
    errors, stop = [], NTKEarlyStopping(average=False)

    class Watch(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            errors.append(F.mse_loss(module.net(fresh)[:, 0], signal(fresh)).item() + 0.09)

    fit(stop, Custom(WEIGHTED[name]), DataLoader(rows, 300), max_steps=150)
    fit(Watch(), Custom(WEIGHTED[name]), DataLoader(rows, 300), max_steps=150)
    assert errors[stop.report.step - 1] < 1.12 * min(errors)


TWO = torch.stack([Y, regression(120, seed=3)[1]], 1)
KNOWN = torch.stack([torch.ones(120, dtype=torch.bool), torch.arange(120) % 3 > 0], 1)


def by_output(net, x, y):
    prediction = net(x)
    return sum(F.mse_loss(prediction[m, k], y[m, k]) for k, m in enumerate(y.isfinite().T))


MASKED = {
    "indexed": (torch.nan, lambda net, x, y: F.mse_loss(net(x)[~y.isnan()], y[~y.isnan()])),
    "indexed_after": (torch.nan, lambda net, x, y: (d := net(x) - y)[~d.isnan()].square().mean()),
    "where": (torch.nan, lambda net, x, y: (net(x) - y).where(y.isfinite(), 0).square().mean()),
    "multiplied": (
        -999,
        lambda net, x, y: ((net(x) - y) ** 2 * (y != -999)).sum() / (y != -999).sum(),
    ),
    "multiplied_before": (
        -999,
        lambda net, x, y: F.mse_loss(net(x) * (y != -999), y * (y != -999)),
    ),
    "filled": (torch.nan, lambda net, x, y: F.mse_loss(p := net(x), y.where(y == y, p.detach()))),
    "by_output": (torch.nan, by_output),
}


@pytest.mark.parametrize("name", MASKED)
def test_missing_labels_are_left_out(name):
    def report(marker, step):
        return first(step, X, TWO.where(KNOWN, marker), net=mlp(outputs=2))

    found = report(*MASKED[name])
    expected = (mlp(outputs=2)(X) - TWO)[KNOWN].square().mean().item()
    assert found.history[0].training_mse == pytest.approx(expected, rel=1e-5)
    assert found.noise_variance == pytest.approx(report(*MASKED["indexed"]).noise_variance, 1e-3)
    assert len(found.noise_variance) == 2


def mse(net, x, y):
    return F.mse_loss(net(x)[:, 0], y)


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize(
    ("step", "x", "y", "message"),
    [
        (mse, X, Y.where(torch.arange(120) != 77, torch.nan), "y holds NaN.*row 77"),
        (mse, X.where(torch.arange(120)[:, None] != 5, torch.nan), Y, "x holds NaN.*row 5"),
        (
            lambda net, x, y: ((net(x)[:, 0] - y) ** 2 * y.isfinite()).mean(),
            X,
            Y.log(),
            "y holds NaN",
        ),
        (lambda net, x, y: F.mse_loss(net(x), y), X, Y, "broadcast"),
        (lambda net, x, y: (net(x)[:, 0] - y[:, None]).abs().mean(), X, Y, "broadcast"),
        (lambda net, x, y: F.binary_cross_entropy(net(x)[:, 0].sigmoid(), y), X, 0 * Y, "constant"),
        (mse, X, 0 * Y, "y is constant"),
    ],
)
def test_a_fault_is_named_before_the_first_update(step, x, y, message):
    module = Custom(step)
    with pytest.raises(ValueError, match=message):
        fit(NTKEarlyStopping(), module, loader(x, y, 32))
    assert same_weights(module.net, mlp())


def pinball(d):
    return torch.maximum(0.1 * d, -0.9 * d).mean()


def test_a_quantile_loss_is_judged_by_its_slope_unless_the_noise_is_told_in_the_units_of_y():
    fit(stop := NTKEarlyStopping(), module := Custom(on_error(pinball)))
    assert (stop.report.stopped, stop.report.error_name) == (True, "squared slope")
    assert (module.net(X)[:, 0] > Y).float().mean() == pytest.approx(0.9, abs=0.06)
    with pytest.warns(UserWarning, match="quantile"):
        report = first(on_error(pinball), noise_variance=0.5)
    assert (report.doubts, report.error_name) == ([Doubt.UNSUITED_LOSS.value], "MSE")


def expanded(net, x, y):
    return ((f := net(x)[:, 0]) ** 2 - 2 * f * y).mean()


def test_a_square_with_no_subtraction_is_read_by_its_slope():
    assert first(expanded).history[0].training_mse == pytest.approx(4 * plain()[1], rel=1e-4)


def test_the_users_forward_prevails_over_a_loss_with_no_name():
    stop = NTKEarlyStopping(forward=lambda module, x: module.net(x), check_every=1)
    with pytest.warns(UserWarning, match="No residual was found"):
        fit(stop, Custom(expanded, rate=0), loader(batch_size=32), max_steps=1)
    assert plain() == numbers(stop.report)


@pytest.mark.parametrize("name", ["power", "product", "root", "huber", "l1", "normal", "penalties"])
def test_the_estimated_loss_is_the_users_own_on_new_rows(name):
    step, rows, fresh = SAME_RESIDUAL[name], regression(600), regression(6000, seed=1)
    fit(stop := NTKEarlyStopping(average=True), module := Custom(step), loader(*rows, 300))
    batches = zip(*(part.split(300) for part in fresh), strict=True)
    truth = torch.stack([step(module.net, *batch) for batch in batches]).mean().item()
    assert 0.93 < stop.report.estimated_loss / truth < 1.3
    assert stop.report.estimated_accuracy is None


def gated(net, x, y):
    experts, gate = net(x).chunk(2, 1)
    return F.l1_loss((experts * gate.log_softmax(1).exp()).sum(1), y)


def variance_head(net, x, y):
    mean, log_variance = net(x)[:, :2].unbind(1)
    return F.gaussian_nll_loss(mean, y.float(), log_variance.exp())


@pytest.mark.parametrize(("step", "y"), [(gated, Y), (variance_head, (2 * Y).round().long())])
def test_what_only_looks_like_classification_is_stopped(step, y):
    stop = NTKEarlyStopping()
    fit(stop, Custom(step, mlp(outputs=4), lambda net, x: net(x)), loader(X, y))
    assert (stop.report.status, stop.report.doubts) == ("criterion", [])


def test_inputs_that_hold_none():
    batches = DataLoader(
        TensorDataset(X, Y),
        32,
        collate_fn=lambda rows: (
            {"x": torch.stack([x for x, _ in rows]), "mask": None},
            torch.stack([y for _, y in rows]),
        ),
    )
    assert plain() == numbers(first(lambda net, x, y: mse(net, x["x"], y), batches=batches))


def test_forces_that_are_the_gradient_of_an_energy():
    def step(net, x, forces):
        x.requires_grad_()
        return F.mse_loss(torch.autograd.grad(net(x).sum(), x, create_graph=True)[0], forces)

    stop, net = NTKEarlyStopping(), nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
    fit(stop, Custom(step, net), loader(X[:60], X[:60].sin() + 0.5 * torch.randn(60, 3), 10))
    assert stop.report.status == "criterion"
    assert sum(stop.report.noise_variance) / 3 == pytest.approx(0.25, rel=0.3)


def energy_and_forces(share):
    def step(net, places, energies, forces):
        atoms = places.flatten(0, 1).requires_grad_()
        own = net(atoms).view(len(places), -1).sum(1)
        slopes = torch.autograd.grad(own.sum(), atoms, create_graph=True)[0]
        on_atoms = F.l1_loss(-slopes, forces.flatten(0, 1))
        return (1 - share) * F.mse_loss(own, energies) + share * on_atoms

    return step


@pytest.mark.parametrize(("share", "noise"), [(0.95, 0.25), (0.05, 25)])
def test_the_terms_that_carry_the_loss_are_judged(share, noise):
    places, net = X.view(40, 3, 3), nn.Sequential(nn.Linear(3, 16), nn.SiLU(), nn.Linear(16, 1))
    labels = 5 * torch.randn(40), 0.5 * torch.randn(40, 3, 3) - places
    report = first(energy_and_forces(share), places, *labels, net=net)
    assert report.history[0].noise_variance == pytest.approx(noise, rel=0.4)
    assert Doubt.PART_OF_LOSS.value in report.doubts


def test_a_doubt_does_not_change_the_run():
    def step(net, x, y):
        return mse(net, x, y) + 1e-9 * (net(x).mean() - y.mean()) ** 2

    doubted, plain = NTKEarlyStopping(1e-3), NTKEarlyStopping(1e-3)
    for stop, loss in ((doubted, step), (plain, mse)):
        fit(stop, Custom(loss, mlp(width=1)[:1], rate=0.1), loader(batch_size=30), max_epochs=40)
    assert Doubt.PART_OF_LOSS.value in doubted.report.doubts
    assert [c.step for c in doubted.report.history] == [c.step for c in plain.report.history]


@pytest.mark.parametrize(
    "step",
    [
        lambda net, x, y, z: 0.7 * F.mse_loss(p := net(x)[:, 0], y) + 0.3 * F.mse_loss(p, z),
        lambda net, x, y, z: (
            (net(x) - torch.stack([y, z], 1)) ** 2 @ torch.tensor([7, 3.0])
        ).sum(),
    ],
    ids=["two_terms", "broadcast"],
)
def test_several_terms_on_one_prediction_are_one_observation(step):
    other = torch.randn(120)
    assert plain() == numbers(first(step, X, Y + 0.3 * other, Y - 0.7 * other))


DIFFERENCES = {
    "all_pairs": lambda v: v[:, None] - v,
    "neighbours": lambda v: v[1:] - v[:-1],
    "rolled": lambda v: v - v.roll(1),
    "upper_half": lambda v: (v[:, None] - v)[torch.ones(len(v), len(v)).triu(1) > 0],
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_a_loss_on_differences_between_rows_has_no_estimate(name, capsys):
    def step(net, x, y):
        return F.mse_loss(DIFFERENCES[name](net(x)[:, 0]), DIFFERENCES[name](y))

    with pytest.warns(UserWarning, match="differences between rows"):
        assert first(step).estimated_mse is None
    assert "No estimate of the test loss: the loss is on differences" in capsys.readouterr().out
    assert plain() == numbers(first(lambda *batch: step(*batch) + mse(*batch)))


def test_differences_between_two_calls_of_the_model_are_noticed_too():
    def step(net, x, y):
        return F.mse_loss((net(x) - net(x.roll(1, 0)))[:, 0], y - y.roll(1))

    with pytest.warns(UserWarning, match="differences between rows"):
        assert first(step).estimated_mse is None


@pytest.mark.parametrize(("unit", "judged"), [(1, 1), (30, 2)])
def test_a_slight_term_is_left_out_unless_its_factor_only_evens_out_its_units(unit, judged):
    def step(net, x, y, z):
        both = net(x)
        return F.mse_loss(both[:, 0], y) + 1e-3 * F.mse_loss(unit * both[:, 1], z)

    report = first(step, X, Y, unit * TWO[:, 1], net=mlp(outputs=2))
    assert torch.tensor(report.noise_variance).numel() == judged
    assert (Doubt.PART_OF_LOSS.value in report.doubts) == (judged == 1)


def test_a_difference_within_a_row_is_a_prediction_like_any_other():
    report = first(
        lambda net, x, y: F.mse_loss((p := net(x))[:, 0] - p[:, 1], y), net=mlp(outputs=2)
    )
    assert report.doubts == []


def test_a_loss_that_changes_after_a_warm_up_is_read_again():
    class Warming(Custom):
        def training_step(self, batch, batch_idx):
            if self.current_epoch < 3:
                return F.l1_loss(self.net(batch[0])[:, 0], batch[1])
            return mse(self.net, *batch)

    stop = NTKEarlyStopping()
    fit(stop, Warming(None))
    assert (stop.report.status, stop.report.doubts) == ("criterion", [])


def test_metrics_logs_and_counters_see_only_trainings_batches(tmp_path, capsys, caplog):
    class Counting(Custom):
        def __init__(self):
            super().__init__(mse)
            self.metric, self.calls, self.losses = torchmetrics.R2Score(), 0, []
            self.register_buffer("rows", torch.zeros(()))

        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            self.metric(self.net(batch[0])[:, 0], batch[1])
            self.calls += 1
            self.rows += len(batch[1])
            self.losses.append(loss.item())
            self.log("loss", loss, on_epoch=True)
            self.logger.log_metrics({"direct": loss.item()})
            print(loss.item())
            logging.getLogger("user").warning("%s", loss.item())
            return loss

    def seen(callbacks, steps):
        module, logger = Counting(), CSVLogger(tmp_path)
        trainer = fit(callbacks, module, loader(batch_size=30), max_steps=steps, logger=logger)
        messages = [record.getMessage() for record in caplog.records if record.name == "user"]
        caplog.clear()
        metrics = (module.metric.compute().item(), trainer.callback_metrics["loss_epoch"].item())
        return (
            module.calls,
            int(module.rows),
            module.losses,
            metrics,
            messages,
            capsys.readouterr().out,
        )

    # Going back would put back the buffer `rows`, as it does batch norm's.
    stop = NTKEarlyStopping(verbose=False, restore_best=False)
    assert seen([stop], 1000) == seen([], stop.report.step)
    assert stop.report.stopped
