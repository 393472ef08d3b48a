"""No step that trains without us is refused for its loss."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.deep.losses import TUNING, CosineHead, classes
from ntkstop import NTKEarlyStopping, NTKMonitor
from ntkstop.monitor.rules.adaptive import AdaptiveRun
from ntkstop.observations.whole_gradients import gradient_ratio
from ntkstop.reporting.doubts import Doubt
from tests.data import mlp, regression
from tests.project import Custom, X, Y, fit, loader


@pytest.mark.parametrize("name", TUNING)
def test_it_stops_with_most_of_what_there_was_to_gain(name):
    job = replace(TUNING[name], epochs=40)
    training, test = job.split(0)
    test = [part[:1000] for part in test]
    model = job.model(0)
    rows = job.loader(*training)
    monitor = NTKMonitor.from_loss(model, rows, job.step, average=True)
    losses = [job.scores(model, *test)[0]]
    for epoch_ended in job.train(model, rows):
        if monitor.step():
            break
        if epoch_ended:
            losses.append(job.scores(model, *test)[0])
            model.train()
    monitor.finish()
    delivered = job.scores(model, *test)[0]
    assert monitor.report.stopped
    assert delivered - min(losses) < 0.25 * (losses[0] - min(losses))
    assert (monitor.report.estimated_loss or math.inf) > 0.7 * delivered


def test_a_label_that_no_row_has_leaves_the_others_to_be_judged():
    x, y = regression(2300)
    labels = torch.stack([y > 0, torch.zeros(2300)], 1).float()

    def step(net, x, y):
        return F.binary_cross_entropy_with_logits(net(x), y)

    module = Custom(step, mlp(outputs=2))
    fit(stop := NTKEarlyStopping(), module, loader(x[:300], labels[:300], 50))
    tested = step(module.net, x[300:], labels[300:]).item()
    assert stop.report.stopped
    assert stop.report.estimated_loss == pytest.approx(tested, rel=0.25)
    assert tested < 0.25


HIDDEN_LABELS = {
    "weights": lambda f, y: -(y * F.logsigmoid(f[:, 0]) + (1 - y) * F.logsigmoid(-f[:, 0])),
    "signs in a softplus": lambda f, y: F.softplus((1 - 2 * y) * f[:, 0]),
    "signs in an exponential": lambda f, y: ((1 - 2 * y) * f[:, 0]).exp(),
}


@pytest.mark.parametrize("name", HIDDEN_LABELS)
def test_labels_that_no_link_sees_are_not_taken_for_a_constant_target(name):
    def step(net, x, y):
        return HIDDEN_LABELS[name](net(x), y).mean()

    fit(stop := NTKEarlyStopping(), Custom(step), loader(X, (Y > 0).float(), 50))
    assert stop.report.stopped
    with pytest.raises(ValueError, match="y is constant"):
        fit(NTKEarlyStopping(), Custom(step), loader(X, torch.ones(len(X)), 50))


ON_A_CONSTANT = {
    "squared": lambda f, y: F.mse_loss(f[:, 0], y.float()),
    "by hand": lambda f, y: (y[:, None] - f).abs().mean(),
    "two heads": lambda f, y: F.mse_loss(f[:, 0], y.float()) + F.cross_entropy(f[:, 1:], y),
}


def monitor_of_named_rows(loss, label):
    rows = [{"id": row, "assays": x, "outcome": label} for row, x in enumerate(X)]
    model = nn.Sequential(nn.Linear(X.shape[1], 8), nn.Tanh(), nn.Linear(8, 3))
    return NTKMonitor.from_loss(
        model, DataLoader(rows, 50), lambda net, batch: loss(net(batch["assays"]), batch["outcome"])
    )


@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("name", ON_A_CONSTANT)
def test_a_constant_target_is_refused_in_a_batch_that_is_no_pair(name, label):
    with pytest.raises(ValueError, match="y is constant"):
        monitor_of_named_rows(ON_A_CONSTANT[name], label)


def test_zeros_that_the_loss_makes_itself_are_no_constant_target():
    monitor = monitor_of_named_rows(lambda f, _: F.mse_loss(f, torch.zeros_like(f)), 1)
    assert monitor.report.estimated_loss is None


def lowered_in_place(cosines, is_own):
    cosines[is_own] -= 0.3
    return cosines


LOGITS_OF_COSINES = {
    "a margin in place": (lowered_in_place, False),
    "margins by class": (lambda cosines, is_own: cosines - is_own * torch.arange(5) / 9, False),
    "masked": (lambda cosines, is_own: cosines.masked_fill(is_own.roll(1, 1), -1e4), True),
    "scaled": (lambda cosines, is_own: 20 * cosines, True),
    "adjusted by class": (lambda cosines, is_own: 20 * cosines + torch.arange(5), True),
    "additive margin": (lambda cosines, is_own: 20 * (cosines - 0.3 * is_own), False),
    "angular margin": (
        lambda cosines, is_own: 20 * cosines.where(~is_own, (cosines.acos() + 0.3).cos()),
        False,
    ),
}


@pytest.mark.parametrize("name", LOGITS_OF_COSINES)
def test_logits_that_know_their_label_give_no_predictions(name):
    logits_of, has_predictions = LOGITS_OF_COSINES[name]

    def step(net, x, y):
        return F.cross_entropy(logits_of(net(x), F.one_hot(y, 5).bool()), y)

    x, y = (part[:200] for part in classes())
    fit(stop := NTKEarlyStopping(), Custom(step, CosineHead()), loader(x, y, 50), max_epochs=2)
    assert (stop.report.left_out_predictions is not None) == has_predictions
    assert (stop.report.estimated_accuracy is not None) == has_predictions


@pytest.mark.parametrize("margin", [0.0, 0.5])
def test_a_margin_is_found_in_a_single_logit_too(margin):
    def step(net, x, y):
        return F.binary_cross_entropy_with_logits(net(x)[:, 0] - margin * (2 * y - 1), y)

    fit(stop := NTKEarlyStopping(), Custom(step), loader(X, (Y > 0).float(), 50), max_epochs=2)
    assert (stop.report.left_out_predictions is None) == (margin > 0)


def negative_sampling(net, word, context, other):
    def score(neighbour):
        return (net[0](word) * net[1](neighbour)).sum(1)

    return -(F.logsigmoid(score(context)) + F.logsigmoid(-score(other))).mean()


def test_negative_sampling_is_judged_and_has_no_estimate():
    word = torch.randint(30, (600,))
    rows = TensorDataset(word, (word + torch.randint(3, (600,))) % 30, torch.randint(30, (600,)))
    net = nn.ModuleList([nn.Embedding(30, 8) for _ in range(2)])
    fit(stop := NTKEarlyStopping(), Custom(negative_sampling, net), DataLoader(rows, 100))
    assert stop.report.stopped
    assert stop.report.estimated_loss is None


class Opaque(torch.autograd.Function):
    @staticmethod
    def forward(context, weight, x, y):
        errors = x.numpy() @ weight.detach().numpy()[0] - y.numpy()
        context.gradient = torch.from_numpy(2 * errors @ x.numpy() / len(x))[None]
        return torch.tensor((errors**2).mean())

    @staticmethod
    def backward(context, slope):
        return slope * context.gradient, None, None


def test_where_no_labels_can_be_found_the_gradients_decide_and_the_report_says_so(capsys):
    def step(net, x, y):
        """The network is called behind torch's back, as a compiled solver would call it."""
        return Opaque.apply(net.weight, x, y)

    module = Custom(step, nn.Linear(3, 1, bias=False), rate=0.03)
    fit(stop := NTKEarlyStopping(), module, loader(X, Y, 12, shuffle=True))
    best = torch.linalg.lstsq(X, Y).solution
    assert step(module.net, X, Y) < 1.05 * (X @ best - Y).square().mean()
    report = stop.report
    assert report.stopped
    assert report.history[-1].gradient_ratio <= 1 < report.history[0].gradient_ratio
    assert Doubt.NO_RESIDUAL.value in report.doubts
    assert report.left_out_predictions is None
    assert "No estimate" in capsys.readouterr().out
    with pytest.raises(ValueError, match="No outputs and labels"):
        report.worst_rows(3)


def test_a_loss_that_ignores_the_rows_is_left_to_train():
    module = Custom(lambda net, x, y: net[0].bias.square().sum())
    assert fit(stop := NTKEarlyStopping(), module, loader(X, Y, 32), max_steps=8).global_step == 8
    assert Doubt.NO_RESIDUAL.value in stop.report.doubts


def test_the_gradient_ratio_is_its_formula():
    parts = torch.randn(20, 50, dtype=torch.float64) * torch.rand(50) + 0.1
    weights = parts.square().sum(0) ** -0.5
    expected = (weights @ parts.sum(0).square()) / (weights @ parts.square().sum(0))
    assert gradient_ratio(parts) == pytest.approx(expected.item())


class FusedHead(torch.autograd.Function):
    """A last layer and its squared error in one."""

    @staticmethod
    def forward(context, hidden, weight, y):
        errors = hidden @ weight.T - y[:, None]
        context.save_for_backward(hidden, weight, 2 * errors / len(y))
        return errors.square().mean()

    @staticmethod
    def backward(context, slope):
        hidden, weight, pulls = context.saved_tensors
        return slope * pulls @ weight, slope * pulls.T @ hidden, None


def test_a_loss_with_trained_weights_of_its_own_is_not_taken_to_have_changed(monkeypatch):
    def step(net, x, y):
        return FusedHead.apply(net[:4](x), net[4].weight, y)

    kernels = []
    begin = AdaptiveRun.begin
    monkeypatch.setattr(AdaptiveRun, "begin", lambda *own: kernels.append(1) or begin(*own))
    fit(stop := NTKEarlyStopping(c=1e-3), Custom(step, rate=0.05), max_steps=5)
    assert (stop.report.error_name, len(kernels)) == ("squared slope", 1)


@pytest.mark.parametrize("loss", [F.multi_margin_loss, F.cross_entropy])
def test_one_of_torch_s_own_losses_is_surveyed_only_once(loss):
    monitor = NTKMonitor(mlp(outputs=3), X, (Y > 0).long(), loss=loss, c=1e-3)
    first = monitor._run._checks.evaluator.observations
    monitor.step()
    monitor.step()
    assert monitor._run._checks.evaluator.observations is first
