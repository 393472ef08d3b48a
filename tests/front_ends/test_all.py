"""What holds on every front end. `make test-peers` has transformers, and runs that one too."""

import inspect
import pickle

import pytest
import torch
from torch.nn import functional as F

import ntkstop
from ntkstop.reporting.doubts import Doubt
from tests.data import mlp
from tests.front_ends.kit import FRONT_ENDS, Job, loop, mse
from tests.monitor.test_stored import PUBLIC, our_names_in
from tests.project import X, Y, delivered_check, same_weights


@pytest.fixture(params=FRONT_ENDS, ids=lambda run: run.__name__)
def run(request):
    return request.param


def said(capsys):
    return "".join(capsys.readouterr())


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("epochs", [2, 150])
def test_the_same_run_gives_the_same_model_report_and_closing_line(run, average, epochs, capsys):
    plain, job = (Job(mlp(), X, Y, epochs=epochs) for _ in range(2))
    expected = loop(plain, average=average, check_every=4, verbose=False).report
    report = run(job, average=average, check_every=4).report
    assert report.stopped == (epochs > 2)
    assert (report.step, report.doubts) == (expected.step, expected.doubts)
    assert report.estimated_mse == pytest.approx(expected.estimated_mse, rel=1e-4)
    assert same_weights(job.net, plain.net)
    assert delivered_check(report).training_mse == pytest.approx(mse(job.net(X), Y).item(), 1e-4)
    verdict = "stopped at" if report.stopped else "not stopped by"
    assert said(capsys).count(f"ntkstop: {verdict} step {report.step}") == 1


def test_it_takes_every_option_or_says_why_not(run):
    kind = type(run(Job(mlp(), X, Y, epochs=1), verbose=False))
    entries = [kind, getattr(kind, "from_loss", kind)]
    taken = {name for entry in entries for name in inspect.signature(entry).parameters}
    told = " ".join(" ".join(entry.__doc__.split()) for entry in entries)
    missing = inspect.signature(ntkstop.NTKEarlyStopping).parameters.keys() - taken
    assert missing <= {"checkpoint", "data"}
    assert all(f"`{name}`" in told for name in missing)


def test_verbose_false_is_silent(run, capsys):
    run(Job(mlp(), X, Y), verbose=False, width_advice=True)
    assert "ntkstop" not in said(capsys)


def test_width_advice(run, capsys):
    stop = run(Job(mlp(), X, Y, epochs=1), width_advice=True, data=(X, Y))
    assert f"recommended width {stop.advice.width}" in said(capsys)


def test_given_rows_are_the_ones_that_are_judged(run):
    job = Job(mlp(), X, Y, epochs=1)
    stop = run(job, data=(X[:50], 2 * Y[:50]), forward=lambda _, x: 2 * job.net(x), check_every=4)
    expected = 4 * mse(job.net(X[:50]), Y[:50]).item()
    assert stop.report.history[-1].training_mse == pytest.approx(expected, rel=1e-4)


def test_a_classifier_with_its_loss_read_or_told_logs_its_estimates(run):
    labels, reports = (Y > 0).long(), []
    for told in ({}, {"data": (X, labels), "loss": F.cross_entropy}):
        job = Job(mlp(outputs=2), X, labels, F.cross_entropy)
        reports.append(run(job, check_every=4, **told).report)
        assert {"ntk/ratio", "ntk/estimated_loss", "ntk/estimated_accuracy"} <= job.logged
    assert reports[0].stopped
    assert 0.7 < reports[0].estimated_accuracy < 0.9
    assert reports[1].estimated_loss == pytest.approx(reports[0].estimated_loss, rel=1e-3)


def test_a_fault_of_the_users_own_comes_through_as_it_is(run):
    labels = (Y > 0).long().index_fill(0, torch.tensor(77), 5)
    with pytest.raises(IndexError, match="Target 5 is out of bounds"):
        run(Job(mlp(outputs=2), X, labels, F.cross_entropy))
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        run(Job(mlp(inputs=4), X, Y))


def test_the_papers_rule_runs_on_plain_descent_and_refuses_the_rest(run):
    def descent():
        return Job(mlp(), X, Y, batch_size=120, optimizer=torch.optim.SGD)

    found, expected = (r(descent(), noise_variance=3.0, rule="paper").report for r in (run, loop))
    assert (found.status, found.step) == ("criterion", expected.step)
    with pytest.raises(ValueError, match="plain full-batch gradient descent"):
        run(Job(mlp(), X, Y), rule="paper")


def test_groups_reach_the_rule(run):
    groups = torch.arange(120) // 10
    x, y = X[groups] + 0.05 * X, Y[groups] + 0.1 * Y
    alone, grouped = (
        run(Job(mlp(), x, y, epochs=1), groups=g).report for g in (range(120), groups)
    )
    assert grouped.noise_variance > 3 * alone.noise_variance


def test_a_later_failure_is_one_warning_and_a_doubt(run):
    def fail(*_):
        if not job.net[0].training and not same_weights(job.net, start):
            raise KeyError("only while measuring")

    start, job = mlp(), Job(mlp(), X, Y, epochs=5)
    job.net.register_forward_hook(fail)
    with pytest.warns(UserWarning, match="only while measuring") as caught:
        report = run(job).report
    assert sum("measuring failed" in str(warning.message) for warning in caught) == 1
    assert (report.step, report.doubts[-1]) == (20, Doubt.MEASURING_FAILED.value)


@pytest.mark.parametrize("epochs", [2, 150])
def test_a_pickle_names_only_public_classes_and_keeps_the_report(run, epochs):
    stop = run(Job(mlp(), X, Y, epochs=epochs), data=(X, Y), average=True)
    pickled = pickle.dumps(stop)
    assert our_names_in(pickled) <= PUBLIC
    again = pickle.loads(pickled)
    assert (again.report, again.report.worst_rows(3)) == (stop.report, stop.report.worst_rows(3))
