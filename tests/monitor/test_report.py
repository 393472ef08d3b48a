"""The estimated error, its bound, and the worst rows."""

import io
import math

import pytest
import torch

from ntkstop import NTKMonitor
from ntkstop.monitor.storage.state import report_in
from ntkstop.observations import kernel
from ntkstop.reporting.doubts import Doubt
from tests.data import mlp, regression, signal
from tests.monitor.test_monitor import train

X, Y = regression(400)
FRESH = regression(4000, seed=1)


@pytest.mark.parametrize("steps", [8, 400])
def test_the_estimate_and_the_bound_hold_on_new_rows(steps):
    monitor = train(model := mlp(), X, Y, steps, check_every=5)
    monitor.finish()
    errors, report = (model(FRESH[0])[:, 0] - FRESH[1]).detach(), monitor.report
    assert report.stopped == (steps == 400)
    assert 0.9 < report.estimated_mse / errors.square().mean().item() < 1.3
    for coverage in (0.5, 0.9):
        covered = (errors.abs() <= report.error_bound(coverage)).float().mean().item()
        assert -0.03 < covered - coverage < 0.09


def wide(rows, seed):
    x, y = regression(rows, 3, seed=seed)
    return torch.cat([x, torch.randn(rows, 150)], 1), y


@pytest.mark.parametrize("c", [1, 1e-9], ids=["stopped", "memorized"])
def test_the_estimate_holds_with_more_inputs_than_rows(c):
    monitor, (x, y) = train(model := mlp(153), *wide(150, 0), 60, c=c), wide(3000, 1)
    monitor.finish()
    errors, report = (model(x)[:, 0] - y).detach(), monitor.report
    assert report.stopped if c == 1 else report.history[-1].training_mse < 0.01
    assert report.estimated_mse == pytest.approx(errors.square().mean().item(), rel=0.25)
    assert (errors.abs() <= report.error_bound(0.9)).float().mean() > 0.85


def test_memorizing_beyond_the_rank_of_the_approximation_does_not_lower_the_estimate(monkeypatch):
    monkeypatch.setattr(kernel, "MAX_RANK", 256)
    monitor, (x, y) = train(model := mlp(153), *wide(900, 0), 80, c=1e-9), wide(3000, 1)
    error = (model(x)[:, 0] - y).square().mean().item()
    assert monitor.report.history[-1].training_mse < 0.05 * error
    assert monitor.report.estimated_mse > 0.67 * error


@pytest.mark.parametrize("rows", [(X, Y), wide(150, 0)], ids=["narrow", "wide"])
def test_a_second_fit_on_the_same_rows_has_no_estimate(rows):
    model = mlp(rows[0].shape[1], 64)
    train(model, *rows, 100, c=1e-9)
    report = train(model, *rows, 5).report
    assert Doubt.FITTED_ROWS.value in report.doubts
    assert report.estimated_mse is report.error_bound(0.9) is report.left_out_predictions is None
    assert all(math.isfinite(error) for _, error in report.worst_rows(5))


def test_a_model_fitted_to_other_rows_has_an_estimate():
    train(model := mlp(), *regression(400, seed=2))
    report = train(model, X, Y).report
    error = (model(FRESH[0])[:, 0] - FRESH[1]).square().mean().item()
    assert report.estimated_mse == pytest.approx(error, rel=0.2)


def test_wrong_labels_are_the_worst_rows_also_among_copies():
    wrong = [17, 230, 399]
    y = Y + 3 * torch.isin(torch.arange(400), torch.tensor(wrong))
    worst = train(mlp(), torch.cat([X[:50], X]), torch.cat([y[:50], y])).report.worst_rows(4)
    assert sorted(index for index, _ in worst) == [17, 67, 280, 449]
    assert [error for _, error in worst] == sorted((error for _, error in worst), reverse=True)


def test_one_bound_for_each_of_a_few_outputs():
    y = signal(X)[:, None] + torch.tensor([0.5, 1.0]) * torch.randn(400, 2)
    bounds = train(model := mlp(outputs=2), X, y).report.error_bound(0.9)
    fresh = signal(FRESH[0])[:, None] + torch.tensor([0.5, 1.0]) * torch.randn(4000, 2)
    covered = ((model(FRESH[0]) - fresh).abs() <= torch.tensor(bounds)).float().mean(0)
    assert covered.tolist() == pytest.approx([0.9, 0.9], abs=0.06)


@pytest.mark.parametrize("steps", [3, 400])
def test_all_of_it_survives_a_checkpoint(steps):
    monitor, file = train(mlp(), X, Y, steps), io.BytesIO()
    torch.save(monitor.state_dict(), file)
    again, report = (
        report_in(torch.load(io.BytesIO(file.getvalue()), weights_only=True)),
        monitor.report,
    )
    assert again == report
    assert (again.error_bound(0.8), again.worst_rows(5)) == (
        report.error_bound(0.8),
        report.worst_rows(5),
    )


def test_what_cannot_be_answered_says_why():
    monitor = NTKMonitor(mlp(), X, Y)
    with pytest.raises(ValueError, match="No check has been made"):
        monitor.report.worst_rows(3)
    monitor.step()
    with pytest.raises(ValueError, match="between 0 and 1"):
        monitor.report.error_bound(90)
    with pytest.raises(ValueError, match="k must be a whole number"):
        monitor.report.worst_rows(0)


def test_with_little_noise_the_run_does_not_go_back():
    x, y = regression(200, 5, noise=0.02)
    new_x, new_y = regression(2000, 5, noise=0.02, seed=1)
    monitor = train(model := mlp(5, 64), x, y, 600, batch_size=200)
    monitor.finish()
    report = monitor.report
    assert report.delivered_step == report.step
    assert (model(new_x)[:, 0] - new_y).square().mean() < min(0.02, report.estimated_mse)
