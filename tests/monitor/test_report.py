"""The estimated error, its bound, and the worst rows."""

import io

import numpy as np
import pytest
import torch

from ntkstop import NTKMonitor, empirical_ntk
from ntkstop.monitor.state import report_in
from tests import reference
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
    assert report.estimated_mse == pytest.approx(errors.square().mean().item(), rel=0.2)
    for coverage in (0.5, 0.9):
        covered = (errors.abs() <= report.error_bound(coverage)).float().mean().item()
        assert covered == pytest.approx(coverage, abs=0.06)


def test_left_out_errors_are_those_of_refitting_without_each_row():
    (x, y), model = regression(40, dtype=torch.float64), mlp().double()
    torch.nn.init.zeros_(model[-1].weight)[0].data += 1e-3 * torch.randn(32)
    monitor, gram = NTKMonitor(model, x, y), empirical_ntk(model, x).numpy()
    monitor.step()
    found = np.array([error for _, error in sorted(monitor.report.worst_rows(40))])
    fits = [reference.ridge_errors(gram, y.numpy(), ridge) for ridge in np.logspace(-5, 1, 200)]
    expected = np.abs(min(fits, key=lambda fit: fit[2])[3])
    assert found / found.mean() == pytest.approx(expected / expected.mean(), abs=0.06)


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
