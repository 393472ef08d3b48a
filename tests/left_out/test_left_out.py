"""The left-out predictions, and the figures that are functions of them."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from ntkstop import NTKMonitor
from ntkstop.left_out.cross_validation import cross_validated
from ntkstop.left_out.families import BERNOULLI, CATEGORICAL, SQUARED
from ntkstop.left_out.labels import Labels
from ntkstop.left_out.smoother import Smoother
from ntkstop.monitor.storage.state import report_in
from tests import reference
from tests.data import descend, mlp, regression
from tests.front_ends.kit import FRONT_ENDS, Job
from tests.monitor.test_monitor import train

X, Y = regression(300)
CLASSES = torch.bucketize(Y, torch.tensor([0.0, 0.9]))
NEW_X, NEW_Y = regression(3000, seed=1)
NEW_CLASSES = torch.bucketize(NEW_Y, torch.tensor([0.0, 0.9]))


@pytest.mark.parametrize("steps", [5, 40])
def test_a_regression_equals_dense_cross_validation_on_its_first_kernel(steps):
    x, y = regression(40, dtype=torch.float64)
    model = mlp().double()
    gram = reference.autograd_ntk(model, x).numpy()
    start = model(x).detach().numpy()
    monitor = train(model, x, y, steps, c=1e-9, restore_best=False, average=False)
    outputs = model(x).detach().numpy()
    loss = np.mean((outputs[:, 0] - y.numpy()) ** 2)
    shifts = reference.left_out_shifts(gram, y.numpy(), start, loss)
    found = monitor.report.left_out_predictions.outputs.numpy() - outputs[:, 0]
    # The shifts are held in bfloat16.
    assert found == pytest.approx(shifts[:, 0], rel=0.01, abs=2e-3 * np.abs(shifts).max())


def labels_of(family, targets):
    """`targets` are (columns, units), and all count alike."""
    ones = torch.ones(1, targets.shape[1], dtype=torch.float64)
    zeros = np.zeros(ones.shape, int)
    importance = ones / targets.var(1).sum()
    rows = np.arange(targets.shape[1])[None]
    return Labels(
        family, torch.tensor(targets), ones, ones, importance, rows, zeros, zeros, 1, None
    )


def path_of(labels, gram, start):
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(torch.tensor(gram)))
    values = values.clamp_min(0) / values[0]
    ones = torch.ones(len(gram))
    kernel = Smoother(vectors.float(), values.float(), 0 * ones, ones, np.arange(len(gram)))
    return cross_validated(labels, kernel, torch.tensor(start))


def shifts_at(path, loss):
    return path.left_out(torch.zeros_like(path.points[0][1], dtype=torch.float64), loss).numpy()


@pytest.mark.parametrize("loss", [0.7, 0.3])
def test_the_kernel_models_of_a_classifier_equal_dense_cross_validation(loss):
    classes = CLASSES[:40].numpy()
    labels = labels_of(CATEGORICAL, np.eye(3)[classes].T)
    gram = torch.exp(-0.3 * torch.cdist(X[:40], X[:40]) ** 2).double().numpy()
    start = np.random.default_rng(0).normal(0, 0.1, (40, 3))
    found = shifts_at(path_of(labels, gram, start.T), loss)
    expected = reference.left_out_shifts(gram, classes, start, loss, classes=3)
    assert pytest.approx(expected, rel=0.01, abs=2e-3 * np.abs(expected).max()) == found.T


def test_on_a_flat_spectrum_the_kernel_models_generalize_as_plain_gradient_descent_does():
    draws = np.random.default_rng(0)
    classes = draws.integers(10, size=300)
    x = 0.3 * draws.normal(size=(10, 100))[classes] + draws.normal(size=(300, 100))
    labels = labels_of(CATEGORICAL, np.eye(10)[classes].T)
    fitted, left_out = reference.descended_logits(x @ x.T, classes, 10, training_loss=0.3)
    path = path_of(labels, x @ x.T, np.zeros((10, 300)))
    fitted, left_out = torch.tensor(fitted.T), torch.tensor(left_out.T)
    found = path.left_out(fitted, labels.loss(fitted))
    assert labels.loss(found) == pytest.approx(labels.loss(left_out), rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_no_kernel_model_oscillates_under_a_rare_class(seed):
    draws = np.random.default_rng(seed)
    x = draws.normal(size=(300, 5))
    labels = labels_of(BERNOULLI, (x[:, 0] + 0.3 * draws.normal(size=300) > 1.8)[None] * 1.0)
    gram = (1 + x @ x.T / 5) ** 3
    path = path_of(labels, gram, np.zeros((1, 300)))
    sizes = np.array([shifts.float().norm() for loss, shifts in path.completed() if loss > 0.01])
    assert (sizes[1:] >= 0.7 * sizes[:-1]).all()


def test_the_kernel_models_learn_on_a_kernel_that_is_all_but_constant():
    y = np.random.default_rng(0).normal(size=(1, 50))
    gram = np.ones((50, 50)) + 1e-12 * np.eye(50)
    shifts = shifts_at(path_of(labels_of(SQUARED, y), gram, np.zeros((1, 50))), 0.01)
    assert np.abs(shifts).mean() > 0.5


def test_a_new_kernel_that_equals_the_first_leaves_the_left_out_loss_as_it_was():
    """A linear model's kernel never changes."""
    x = torch.randn(120, 40) / torch.arange(1, 41)
    y = x[:, 0] + torch.randn(120)
    model = torch.nn.Linear(40, 1)
    monitor = NTKMonitor(model, x, y, check_every=1000)
    evaluator = monitor._run._checks.evaluator
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for _ in range(10):
        descend(model, optimizer, x, y)
    evaluator.evaluate(10, lambda rule: rule._rebuild(10))
    for _ in range(10):
        descend(model, optimizer, x, y)
    on_first, on_later = evaluator.evaluate(
        20, lambda rule: [s.left_out(rule.observations) for s in rule.progress.estimator.stages]
    )
    torch.testing.assert_close(on_later, on_first, rtol=0, atol=0.01)


@pytest.mark.parametrize("run", FRONT_ENDS)
def test_a_regression_s_figures_are_functions_of_its_predictions(run):
    stop = run(Job(mlp(), X, Y, batch_size=100))
    report = stop.report
    indices, targets, outputs = report.left_out_predictions
    errors = (outputs - targets).abs()
    assert indices.tolist() == list(range(300))
    torch.testing.assert_close(targets, Y)
    assert report.estimated_loss == pytest.approx(errors.square().mean().item(), rel=1e-4)
    assert report.estimated_mse == pytest.approx(report.estimated_loss)
    spread = errors.square().std().item()
    assert report.standard_error == pytest.approx(spread / math.sqrt(300), rel=1e-3)
    assert report.error_bound(0.9) == pytest.approx(errors.sort().values[270].item(), rel=1e-4)
    assert [index for index, _ in report.worst_rows(5)] == errors.topk(5).indices.tolist()


@pytest.mark.parametrize("run", FRONT_ENDS)
def test_a_classifier_s_loss_is_weighted_as_the_user_s_and_its_accuracy_is_not(run):
    weights = torch.tensor([1.0, 1.0, 5.0])
    job = Job(mlp(outputs=3), X, CLASSES, torch.nn.CrossEntropyLoss(weights), batch_size=100)
    report = run(job, average=True).report
    _, targets, outputs = report.left_out_predictions
    assert torch.equal(targets, CLASSES)
    # This loss divides by each batch's own weights, so a mean over batches differs a little.
    assert report.estimated_loss == pytest.approx(job.loss(outputs, targets).item(), rel=0.02)
    assert report.estimated_accuracy == (outputs.argmax(1) == targets).double().mean().item()
    new = job.net(NEW_X).detach()
    assert report.estimated_loss == pytest.approx(job.loss(new, NEW_CLASSES).item(), rel=0.15)
    accuracy = (new.argmax(1) == NEW_CLASSES).float().mean().item()
    assert report.estimated_accuracy == pytest.approx(accuracy, abs=0.06)


def test_a_linear_probe_with_many_inputs_is_estimated_closely():
    y = torch.randint(10, (3400,))
    x = (0.22 * torch.randn(10, 150))[y] + torch.randn(3400, 150)
    job = Job(torch.nn.Linear(150, 10), x[:400], y[:400], F.cross_entropy, batch_size=100)
    report = FRONT_ENDS[1](job).report
    new = job.net(x[400:]).detach()
    assert report.estimated_loss == pytest.approx(F.cross_entropy(new, y[400:]).item(), rel=0.2)
    accuracy = (new.argmax(1) == y[400:]).float().mean().item()
    assert report.estimated_accuracy == pytest.approx(accuracy, abs=0.06)


def test_a_group_is_left_out_whole_whether_named_or_found():
    groups = torch.arange(300) // 10
    x = torch.randn(30, 8)[groups] + 0.05 * torch.randn(300, 8)
    y = torch.randn(30)[groups] + 0.1 * torch.randn(300)

    def estimate(**options):
        model = mlp(8)
        monitor = NTKMonitor(model, x, y, restore_best=False, average=False, **options)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        for _ in range(80):
            descend(model, optimizer, x, y)
        monitor.step()
        return monitor.report.estimated_loss

    assert estimate(groups=torch.arange(300)) < 0.1 * y.var()
    assert estimate() > 0.7 * y.var()
    assert estimate(groups=groups) > 0.7 * y.var()


def test_a_few_outputs_come_by_row_and_a_missing_label_is_nan():
    y = torch.stack([Y, Y.flip(0)], 1)
    y[7, 1] = math.nan

    def loss(outputs, y):
        return (outputs - y)[~y.isnan()].square().mean()

    report = FRONT_ENDS[1](Job(mlp(outputs=2), X, y, loss, epochs=3)).report
    _, targets, outputs = report.left_out_predictions
    torch.testing.assert_close(targets, y, equal_nan=True)
    assert torch.equal(outputs.isnan(), y.isnan())


@pytest.mark.parametrize("steps", [3, 400])
def test_they_survive_a_checkpoint_and_a_pickle(steps):
    monitor = train(mlp(), X, Y, steps)
    torch.save(monitor.state_dict(), "state.pt")
    stored = report_in(torch.load("state.pt", weights_only=True))
    for again in (stored, pickle.loads(pickle.dumps(monitor.report))):
        torch.testing.assert_close(again.left_out_predictions, monitor.report.left_out_predictions)
        assert again.standard_error == monitor.report.standard_error
