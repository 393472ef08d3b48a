import io
import math
from itertools import islice

import pytest
import torch

from ntkstop import NTKMonitor, constants, empirical_ntk
from ntkstop.monitor.messages import reporter
from ntkstop.monitor.rules import decision
from ntkstop.observations import kernel
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime import precision
from tests import reference
from tests.data import descend, mlp, regression, signal

X, Y = regression(200)
FRESH = regression(2000, seed=1)[0]


def train(model, x, y, steps=400, rate=0.01, **options):
    monitor, optimizer = (
        NTKMonitor(model, x, y, **options),
        torch.optim.Adam(model.parameters(), rate),
    )
    for _ in range(steps):
        descend(model, optimizer, x, y)
        if monitor.step():
            break
    return monitor


def excess(model):
    return (model(FRESH)[:, 0] - signal(FRESH)).square().mean().item()


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_stops_near_the_best_step(noise, device):
    x, y = regression(300, noise=noise)
    model, errors = mlp(width=64), []
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(400):
        descend(model, optimizer, x, y)
        errors.append(noise**2 + excess(model))
    report = train(mlp(width=64).to(device), x.to(device), y.to(device)).report
    assert errors[report.step - 1] < 1.08 * min(errors) < 0.9 * errors[-1]
    assert not report.doubts


def test_finds_the_noise_on_a_thousand_rows():
    (x, y), model = regression(1000), mlp(width=64)
    monitor = NTKMonitor(model, x, y, batch_size=64)
    optimizer = torch.optim.Adam(model.parameters())
    while not monitor.step() and monitor.report.step < 2000:
        rows = torch.randint(1000, (64,))
        descend(model, optimizer, x[rows], y[rows])
    assert monitor.report.stopped
    assert monitor.report.noise_variance == pytest.approx(0.25, rel=0.15)


def test_without_noise_training_goes_on():
    assert not train(mlp(), X, signal(X), steps=150).report.stopped


@pytest.mark.parametrize("distance", [1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
@pytest.mark.parametrize("copies", [2, 4])
def test_near_copies_do_not_hide_the_noise(distance, copies):
    x = X.repeat(copies, 1) + distance * torch.randn(copies * 200, 3)
    assert NTKMonitor(mlp(), x, Y.repeat(copies)).report.noise_variance > 0.2


def windows(order):
    series = torch.sin(torch.arange(420) / 7) + 0.5 * torch.randn(420)
    rows = series.unfold(0, 21, 1)[order]
    return rows[:, :-1], rows[:, -1]


def drifting():
    x = torch.randn(400, 3)
    return x, signal(x) + torch.randn(420).unfold(0, 21, 1).mean(1) * 3


DEPENDENT = {
    "near_copies": lambda: (X.repeat(2, 1) + 0.01 * torch.randn(400, 3), Y.repeat(2)),
    "many_near_copies": lambda: (X.repeat(6, 1) + 0.01 * torch.randn(1200, 3), Y.repeat(6)),
    "windows": lambda: windows(torch.arange(400)),
    "shuffled_windows": lambda: windows(torch.randperm(400)),
    "drifting_noise": drifting,
}
INDEPENDENT = {
    "sorted_by_y": lambda: (X[Y.argsort()], Y.sort().values),
    "measured_twice": lambda: (X.repeat(2, 1), signal(X).repeat(2) + 0.5 * torch.randn(400)),
    "copies": lambda: (X.repeat_interleave(2, 0), Y.repeat_interleave(2)),
    "ratings": lambda: ((x := torch.randint(7, (400, 20)) / 3), x[:, 0] + torch.randn(400)),
}


@pytest.mark.parametrize("name", DEPENDENT | INDEPENDENT)
def test_dependent_rows_are_grouped_and_no_others(name):
    x, y = (DEPENDENT | INDEPENDENT)[name]()
    found = NTKMonitor(mlp(x.shape[1]), x, y).state_dict()["progress"]["groups"]
    assert (found is not None) == (name in DEPENDENT)


def test_all_rows_count_and_the_approximation_agrees_with_the_whole_kernel(monkeypatch):
    sizes, solve, (x, y) = [], torch.linalg.eigh, regression(900)
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or solve(m))
    approximate = train(mlp(), x, y, steps=5).report
    assert max(sizes) == constants.FIRST_RANK
    assert len(approximate.worst_rows(1000)) == 900
    monkeypatch.setattr(kernel, "is_exact", lambda size, rank: True)
    found, exact = approximate.history[-1], train(mlp(), x, y, steps=5).report.history[-1]
    assert found.noise_variance == pytest.approx(exact.noise_variance, rel=0.04)
    assert found.ratio == pytest.approx(exact.ratio, rel=0.3)


def test_max_rows_is_a_cap():
    assert len(train(mlp(), X, Y, steps=1, max_rows=50).report.worst_rows(200)) == 50


@pytest.mark.parametrize("as_list", [False, True])
def test_from_loss_stops_where_the_pairs_do(as_list):
    def loss(model, batch):
        return (model(batch["features"])[:, 0] - batch["cents"] / 100).square().mean()

    rows = [{"features": x, "cents": 100 * y} for x, y in zip(X, Y, strict=True)]
    model, loader = mlp(), torch.utils.data.DataLoader(rows, 200)
    monitor = NTKMonitor.from_loss(model, list(loader) if as_list else loader, loss)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    while descend(model, optimizer, X, Y) or not monitor.step():
        assert monitor.report.step < 400
    assert monitor.report.step == train(mlp(), X, Y).report.step
    with pytest.raises(ValueError, match="is an iterator"):
        NTKMonitor.from_loss(model, iter(loader), loss)


def test_ratios_equal_the_dense_ones():
    x, y = regression(60, dtype=torch.float64)
    model = mlp().double()
    gram, residual = empirical_ntk(model, x), (y - model(x)[:, 0]).detach().numpy()
    monitor = NTKMonitor(model, x, y, 0.25)
    monitor.step()
    check, step = monitor.report.history[0], 0.999 * 60 / float(torch.linalg.eigvalsh(gram)[-1])
    fits = [reference.noise_fit(gram.numpy(), values) for values in (y.numpy(), residual)]
    fit = min(fits, key=lambda fit: fit.left_out)
    noise = 0.25 * fit.unevenness
    expected = [reference.ratio(gram.numpy(), residual, noise, step, t) for t in check.scales]
    assert check.agreement == pytest.approx(reference.agreement(fit, residual))
    assert check.ratios == pytest.approx(expected)
    assert check.ratio == pytest.approx(expected[0])


def require_dense_figures(monkeypatch, x, y, groups=None):
    renewals = []
    decide = decision.decide

    def noting_renewals(policy, state, evidence):
        after, verdict = decide(policy, state, evidence)
        if verdict == decision.Rebuild():
            renewals.append(evidence.step)
        return after, verdict

    monkeypatch.setattr(decision, "decide", noting_renewals)
    inputs = x.shape[1]
    report = train(mlp(inputs).double(), x, y, groups=groups, average=False).report
    found = [(check.ratio, check.agreement, check.noise_variance) for check in report.history]
    model = mlp(inputs).double()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    blocks = None if groups is None else groups.numpy()
    expected = reference.adaptive_checks(
        model, x, y.numpy(), lambda: descend(model, optimizer, x, y), renewals, blocks
    )
    assert report.stopped
    assert renewals
    torch.testing.assert_close(found, list(islice(expected, report.step)), rtol=1e-5, atol=0)


@pytest.mark.parametrize(("inputs", "noise", "seed"), [(2, 0.3, 3), (3, 0.6, 1), (15, 0.1, 0)])
def test_the_figures_of_a_run_equal_the_dense_transcription(inputs, noise, seed, monkeypatch):
    require_dense_figures(monkeypatch, *regression(40, inputs, noise, seed, torch.float64))


def test_noise_that_is_largest_on_outlying_rows_does_not_keep_a_run_from_stopping():
    x = torch.distributions.StudentT(2.0).sample([400, 3]).clamp(-12, 12)
    y = x[:, 0].tanh() + 0.2 * (1 + x.square().sum(1)).sqrt() * torch.randn(400)
    report = train(mlp(), x, y, steps=60).report
    assert report.stopped
    assert report.history[-1].training_mse > 0.8 * report.noise_variance


def test_a_run_goes_on_until_the_network_has_fitted_something():
    x, y = torch.randn(300, 20), torch.randn(300)
    report = train(mlp(20), x, y, steps=20, rate=1e-5, c=5).report
    assert min(check.ratio for check in report.history) < 1
    assert not report.stopped


def test_a_given_noise_variance_is_trusted():
    low, high = (train(mlp(), X, Y, noise_variance=v).report for v in (0.2, 0.4))
    assert {check.noise_variance for check in low.history} == {0.2}
    assert high.step < low.step


def test_an_output_in_large_units_does_not_drown_the_other():
    other = regression(200, noise=0.2, seed=0)[1].flip(0)
    x, y = torch.cat([X, X.flip(0)], 1), torch.stack([Y, other], 1)
    units = torch.tensor([1000.0, 1.0])
    reports = []
    for scale in (torch.ones(2), units):
        model = mlp(6, outputs=2)
        monitor = NTKMonitor(model, x, y * scale, forward=lambda m, x, s=scale: m(x) * s)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        while not monitor.step() and monitor.report.step < 500:
            descend(model, optimizer, x, y)
        reports.append(monitor.report)
    plain, scaled = reports
    assert plain.stopped
    assert scaled.step == plain.step
    expected = (torch.tensor(plain.noise_variance) * units**2).tolist()
    assert scaled.noise_variance == pytest.approx(expected, rel=1e-3)


def test_many_outputs():
    y = signal(X)[:, None] + 0.5 * torch.randn(200, 12)
    report = train(mlp(outputs=12), X, y).report
    assert report.stopped
    assert sum(report.noise_variance) / 12 == pytest.approx(0.25, rel=0.15)


def test_scaling_and_shifting_the_target_keeps_the_noise_estimate():
    plain = NTKMonitor(mlp(), X, Y).report.noise_variance
    assert NTKMonitor(mlp(), X, 50 * Y + 1e4).report.noise_variance == pytest.approx(
        2500 * plain, rel=0.02
    )


def test_a_pretrained_and_partly_frozen_model():
    model, x = mlp(seed=1), regression(1000, seed=2)[0]
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(150):
        descend(model, optimizer, x, 2 * signal(x) + 3)
    model[0].requires_grad_(False)
    assert excess(model) > 5
    report = train(model, X, Y, steps=1000).report
    assert report.status == "criterion"
    assert report.noise_variance == pytest.approx(0.25, rel=0.2)
    assert excess(model) < 0.1


def test_copied_rows_change_nothing():
    once, twice = (train(mlp(), X[:150].repeat(n, 1), Y[:150].repeat(n)) for n in (1, 2))
    assert twice.report.step == once.report.step


def test_a_failed_rebuild_warns_and_costs_no_training(monkeypatch):
    model = mlp()
    monitor, optimizer = NTKMonitor(model, X, Y), torch.optim.Adam(model.parameters(), 0.01)

    def fail(matrix):
        raise torch.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(torch.linalg, "eigh", fail)
    with pytest.warns(UserWarning, match="could not be rebuilt"):
        while not monitor.step():
            descend(model, optimizer, X, Y)
    assert monitor.report.status == "criterion"
    assert monitor.report.doubts == [Doubt.REBUILD_FAILED.value]
    assert excess(model) < 0.12


def test_pure_noise_stops_at_once_with_a_doubt():
    y = torch.randn(300)
    report = train(mlp(20), torch.randn(300, 20), y).report
    assert report.step < 10
    assert report.noise_variance == pytest.approx(y.var().item(), rel=0.15)
    assert report.doubts == [Doubt.NO_SIGNAL.value]


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_a_check_makes_no_tensor_on_the_default_device(rule):
    model = mlp()
    with torch.device("meta"):
        monitor = NTKMonitor(model, X, Y, rule=rule, optimizer=torch.optim.SGD(model.parameters()))
        monitor.step()
    assert math.isfinite(monitor.report.history[0].ratio)


def test_a_device_without_float64_hands_the_spectrum_to_the_cpu(monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: device.type == "cpu")
    moved = precision.to_float64(X, torch.device("meta"))
    assert (moved.device.type, moved.dtype) == ("cpu", torch.float64)


def test_a_long_history_is_thinned(monkeypatch):
    monkeypatch.setattr(reporter, "MAX_HISTORY", 10)
    steps = [check.step for check in train(mlp(), X, Y, 50, noise_variance=1e-4).report.history]
    assert (steps[0], steps[-1]) == (1, 50)
    assert len(steps) <= 10


def test_the_plot_shows_the_two_losses_every_scale_and_the_stop(tmp_path):
    report = train(mlp(), X, Y).report
    losses, ratios, _ = report.plot(tmp_path / "p.png").axes
    assert len(ratios.collections[0].get_offsets()) == sum(len(c.scales) for c in report.history)
    lines = {line.get_label(): list(line.get_ydata()) for line in losses.lines}
    assert lines["training loss"] == [check.training_loss for check in report.history]
    assert lines["out-of-fold loss"] == [check.estimated_loss for check in report.history]
    assert {line.get_label(): line.get_xdata()[0] for line in ratios.lines}["stop"] == report.step
    assert (tmp_path / "p.png").exists()


def test_a_state_of_another_version_or_rule_is_refused():
    monitor, file = train(mlp(), X, Y, steps=3), io.BytesIO()
    torch.save(monitor.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        monitor.load_state_dict(state | {"version": 99})
    with pytest.raises(ValueError, match="used rule='paper'"):
        monitor.load_state_dict(state | {"rule": "paper"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X / (X > -2)}, "x holds NaN or infinite"),
        ({"y": Y[1:]}, "Mismatched lengths"),
        ({"y": 0 * Y}, "constant"),
        ({"x": X[:4], "y": Y[:4]}, "Too few rows"),
        ({"y": X}, "gives 1 values for a row and y has 3"),
        ({"y": Y > 0}, "class labels"),
        ({"noise_variance": 0}, "must be positive"),
        ({"rule": "paper"}, "optimizer="),
        ({"rule": "paper", "max_rows": 50}, "Raise max_rows"),
        ({"residual": "network"}, "option of rule=.paper. alone"),
        ({"rule": "paper", "residual": "other"}, "Unknown residual"),
        ({"check_every": 0}, "check_every"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        NTKMonitor(mlp(), **{"x": X, "y": Y} | changes)


@pytest.mark.parametrize(("noise", "ranks"), [(3.0, [256]), (0.0, [256, 1024])])
def test_a_rank_that_the_fit_would_outgrow_is_not_tried(noise, ranks, monkeypatch):
    built, decomposed = [], kernel.SketchedKernel._decomposed
    monkeypatch.setattr(
        kernel.SketchedKernel, "_decomposed", lambda *a: built.append(a[2]) or decomposed(*a)
    )
    x = torch.randn(2100, 6)
    NTKMonitor(mlp(6, 128), x, x[:, 1] * x[:, 2] + noise * torch.randn(2100))
    assert built == ranks
