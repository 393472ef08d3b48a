"""Each way to write a likelihood gives the residual y − mean, and any other loss its slope."""

import re
from dataclasses import replace

import pytest
import pytorch_lightning as pl
import torch
from torch import distributions, nn
from torch.nn import functional as F

from benchmarks.deep.jobs import TUNING
from ntkstop import NTKEarlyStopping, NTKMonitor
from ntkstop.readers.slope.reader import codes
from ntkstop.reporting.doubts import Doubt
from tests import reference
from tests.data import mlp, regression, signal
from tests.project import Custom, X, fit, loader, same_weights
from tests.readers.test_losses import first, numbers

torch.manual_seed(0)
CLASSES = distributions.Categorical(logits=2 * X).sample()
HOT, FLAGS = F.one_hot(CLASSES).float(), torch.bernoulli(X.sigmoid())
FLAG, COUNTS = FLAGS[:, 0], torch.poisson(30 * signal(X).exp())
AMOUNTS = 1e5 * signal(X).exp() * distributions.Gamma(4.0, 4.0).sample([120])
FACTORS = torch.tensor([1.0, 2.0, 5.0])


def on_output(loss):
    return lambda net, x, y: loss(net(x).squeeze(1), y)


def brier(y=HOT, weights=None):
    squares = (y - mlp(outputs=3)(X).softmax(1)).square().sum(1)
    return squares.mean() if weights is None else (weights * squares).sum() / weights.sum()


def of_mean(link, y, outputs=1):
    return (y - link(mlp(outputs=outputs)(X).squeeze(1))).square()


def stable_binary(f, y):
    return (f.clamp_min(0) - f * y + (-f.abs()).exp().log1p()).mean()


def masked(f, y):
    return F.binary_cross_entropy_with_logits(f[y >= 0], y[y >= 0])


KNOWN = torch.arange(120) % 4 > 0
SOME = torch.rand(120, 3) > 0.3
# The loss, its labels, the model's outputs, and the mean square of y − mean.
LOSSES = {
    "cross_entropy": (F.cross_entropy, CLASSES, 3, brier),
    "nll": (lambda f, y: F.nll_loss(f.log_softmax(-1), y), CLASSES, 3, brier),
    "by_hand": (lambda f, y: -(y * f.softmax(1).log()).sum(), HOT, 3, brier),
    "logsumexp": (lambda f, y: ((y * -f).sum(1) + f.logsumexp(1)).mean(), HOT, 3, brier),
    "distribution": (
        lambda f, y: -distributions.Categorical(logits=f).log_prob(y).mean(),
        CLASSES,
        3,
        brier,
    ),
    "classes_first": (lambda f, y: F.cross_entropy(f.T[None], y[None]), CLASSES, 3, brier),
    "soft": (F.cross_entropy, X.softmax(1), 3, lambda: brier(X.softmax(1))),
    "smoothed": (
        nn.CrossEntropyLoss(label_smoothing=0.3),
        CLASSES,
        3,
        lambda: brier(0.7 * HOT + 0.1),
    ),
    "ignored": (F.cross_entropy, CLASSES.where(KNOWN, -100), 3, lambda: brier(HOT, KNOWN)),
    "class_weights": (
        nn.CrossEntropyLoss(FACTORS, reduction="sum"),
        CLASSES,
        3,
        lambda: brier(HOT, FACTORS[CLASSES]),
    ),
    "logits": (
        F.binary_cross_entropy_with_logits,
        FLAG,
        1,
        lambda: of_mean(torch.sigmoid, FLAG).mean(),
    ),
    "probabilities": (
        lambda f, y: F.binary_cross_entropy(f.sigmoid(), y),
        FLAG,
        1,
        lambda: of_mean(torch.sigmoid, FLAG).mean(),
    ),
    "stable": (stable_binary, FLAG, 1, lambda: of_mean(torch.sigmoid, FLAG).mean()),
    "multi_label": (
        masked,
        FLAGS.where(SOME, -1),
        3,
        lambda: of_mean(torch.sigmoid, FLAGS, 3)[SOME].mean(),
    ),
    "poisson": (F.poisson_nll_loss, COUNTS, 1, lambda: of_mean(torch.exp, COUNTS).mean()),
    "poisson_rate": (
        lambda f, y: -distributions.Poisson(f.exp()).log_prob(y).mean(),
        COUNTS,
        1,
        lambda: of_mean(torch.exp, COUNTS).mean(),
    ),
    "gamma": (
        lambda f, y: (y * (-f).exp() + f).mean(),
        AMOUNTS,
        1,
        lambda: of_mean(torch.exp, AMOUNTS).mean(),
    ),
    "gamma_deviance": (
        lambda f, y: ((y - f.exp()) / f.exp() - (y / f.exp()).log()).mean(),
        AMOUNTS,
        1,
        lambda: of_mean(torch.exp, AMOUNTS).mean(),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_residual_is_y_less_the_mean(name):
    loss, y, outputs, expected = LOSSES[name]
    report = first(on_output(loss), X, y, net=mlp(outputs=outputs), forward=lambda net, x: net(x))
    assert report.history[0].training_mse == pytest.approx(expected().item(), rel=1e-3)
    is_estimated = name[:5] not in ("poiss", "gamma")
    assert report.doubts == []
    assert (report.estimated_loss is not None) == is_estimated
    assert (report.estimated_accuracy is not None) == (is_estimated and name != "soft")


def test_an_output_that_is_cut_out_twice():
    def step(net, x, y):
        output = net(x)
        return (-y * output[:, 0] + output[:, 0].exp()).mean()

    expected = numbers(first(on_output(F.poisson_nll_loss), X, COUNTS))
    assert numbers(first(step, X, COUNTS)).expected == expected


def test_the_kernel_is_that_of_the_logits():
    model, x, y = mlp().double(), X[:40].double(), FLAG[:40].double()
    loss = on_output(F.binary_cross_entropy_with_logits)
    found = NTKMonitor.from_loss(model, loader(x, y), lambda m, batch: loss(m, *batch)).report
    gram, residual = reference.autograd_ntk(model, x).numpy(), y - model(x)[:, 0].sigmoid().detach()
    fits = [reference.noise_fit(gram, values.numpy()) for values in (y, residual)]
    expected = min(fits, key=lambda fit: fit.left_out).variance
    assert found.noise_variance == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("classes", [2, 3, 10, 11, 1000])
def test_codes_keep_the_brier_score(classes):
    table = codes(classes, min(classes, 10))
    distances = (torch.pdist(table) ** 2 / table.shape[1]).numpy()
    assert (
        distances == pytest.approx(2)
        if classes <= 10
        else abs(distances.mean() - 2) < 2 / classes**0.5
    )


def test_the_classes_are_columns_on_the_kernel_of_one_contrast():
    model, x, y = mlp(outputs=2).double(), X[:40].double(), FLAG[:40].long()
    monitor = NTKMonitor(model, x, y, loss=F.cross_entropy)
    monitor.step()
    contrast = nn.Sequential(model, nn.Linear(2, 1, bias=False).double().requires_grad_(False))
    contrast[1].weight[:] = torch.tensor([1, -1])
    gram = reference.autograd_ntk(contrast, x).numpy()
    residual = (F.one_hot(y) - model(x).softmax(1)).detach().numpy()
    fits = [reference.noise_fit(gram, values) for values in (y.double().numpy(), residual[:, 1])]
    best = min(fits, key=lambda fit: fit.left_out)
    assert monitor.report.noise_variance == pytest.approx(2 * best.variance, rel=1e-5)
    assert monitor.report.history[0].agreement == pytest.approx(reference.agreement(best, residual))


def test_a_classifier_stops_near_its_best_step_and_says_brier_score(capsys):
    x, stop, losses = regression(2000, seed=1)[0], NTKEarlyStopping(), []
    own = regression(400)[0]
    rows = loader(own, distributions.Categorical(logits=2 * own).sample())

    def step(net, *batch):
        losses.extend([F.cross_entropy(net(x), (2 * x).softmax(1)).item()] * net.training)
        return F.cross_entropy(net(batch[0]), batch[1])

    fit([], Custom(step, mlp(outputs=3)), rows, max_steps=300)
    curve = list(losses)
    fit(stop, module := Custom(step, mlp(outputs=3)), rows)
    assert curve[stop.report.delivered_step] < 1.15 * min(curve) < 0.6 * curve[-1]
    assert re.search("Estimated test loss .*, accuracy .*%, Brier score", capsys.readouterr().out)
    fresh = F.one_hot(distributions.Categorical(logits=2 * x).sample())
    error = (fresh - module.net(x).softmax(1)).square().sum(1).mean().item()
    assert stop.report.estimated_mse == pytest.approx(error, rel=0.2)
    f = module.net(x)
    assert stop.report.estimated_loss == pytest.approx(
        F.cross_entropy(f, fresh.float()).item(), rel=0.25
    )
    accuracy = (f.argmax(1) == fresh.argmax(1)).float().mean().item()
    assert stop.report.estimated_accuracy == pytest.approx(accuracy, abs=0.06)


@pytest.mark.parametrize("classes", [2, 10])
def test_flipped_labels_are_among_the_worst_rows(classes):
    y = torch.arange(500) % classes
    x, wrong = 2 * torch.randn(classes, 10)[y] + torch.randn(500, 10), torch.randperm(500)[:10]
    y[wrong] = (y[wrong] + torch.randint(1, classes, (10,))) % classes
    module = Custom(on_output(F.cross_entropy), mlp(10, outputs=classes))
    fit(stop := NTKEarlyStopping(), module, loader(x, y, 100), max_epochs=10)
    assert len({row for row, _ in stop.report.worst_rows(20)} & set(wrong.tolist())) >= 8


@pytest.mark.parametrize("sharpness", [1, 1000])
def test_classes_with_and_without_a_margin(sharpness):
    x = X + X.sign()
    y = torch.bernoulli((sharpness * x[:, 0] / 2).sigmoid())
    fit(
        stop := NTKEarlyStopping(),
        Custom(on_output(F.binary_cross_entropy_with_logits)),
        loader(x, y),
    )
    # With a margin between the classes, the test loss falls for ever.
    assert stop.report.stopped or sharpness > 1
    assert (stop.report.estimated_accuracy > 0.95) == (sharpness > 1)


@pytest.mark.parametrize("weight", [4.0, 20.0])
def test_class_weights_do_not_make_rows_look_dependent(weight):
    def loss(f, y):
        return F.binary_cross_entropy_with_logits(f, y, pos_weight=torch.tensor(weight))

    x = regression(400)[0]
    report = first(on_output(loss), x, torch.bernoulli((2 * x[:, 0]).sigmoid()))
    assert Doubt.DEPENDENT.value not in report.doubts


def focal(f, y):
    each = F.cross_entropy(f, y, reduction="none")
    return ((1 - (-each).exp()) ** 2 * each).mean()


class Fused(torch.autograd.Function):
    """A head and its cross-entropy in one, as libraries for language models have."""

    @staticmethod
    def forward(context, f, y):
        context.slope = (f.softmax(1) - F.one_hot(y, 3)) / len(f)
        return F.cross_entropy(f, y)

    @staticmethod
    def backward(context, slope):
        return slope * context.slope, None


def dice(f, y):
    p, hot = f.sigmoid(), F.one_hot(y, 3)
    return 1 - 2 * (p * hot).sum() / (p.sum() + hot.sum())


def negative_binomial(f, y):
    return -distributions.NegativeBinomial(3.0, logits=f[:, 0]).log_prob(2.0 * y).mean()


UNNAMED = {
    "focal": focal,
    "margin": F.multi_margin_loss,
    "hinge": lambda f, y: (1 - f * (2 * F.one_hot(y, 3) - 1)).relu().mean(),
    "dice": dice,
    "twice": lambda f, y: F.cross_entropy(f.softmax(1), y),
    "two_temperatures": lambda f, y: F.cross_entropy(f, y) + F.cross_entropy(f / 3, y),
    "negative_binomial": negative_binomial,
    "beside_a_square": lambda f, y: F.cross_entropy(f[:, :2], y % 2) + F.mse_loss(f[:, 2], y * 2.0),
    "fused": lambda f, y: Fused.apply(f.reshape(-1, 3), y),
}


@pytest.mark.parametrize("name", UNNAMED)
def test_any_other_loss_is_judged_by_its_slope_and_stops_near_its_best(name):
    x, loss = regression(2400, seed=2)[0], UNNAMED[name]
    y, losses = distributions.Categorical(logits=1.5 * x).sample(), []

    class Curve(pl.Callback):
        def on_train_epoch_start(self, _, module):
            losses.append(loss(module.net(x[400:]), y[400:]).item())

    def module():
        return Custom(lambda net, x, y: loss(net(x), y), mlp(outputs=3))

    fit(stop := NTKEarlyStopping(), stopped := module(), loader(x[:400], y[:400], 400))
    fit(Curve(), module(), loader(x[:400], y[:400], 400), max_epochs=100)
    report, ours = stop.report, loss(stopped.net(x[400:]), y[400:]).item()
    assert (report.stopped, report.error_name, report.estimated_loss) == (
        True,
        "squared slope",
        None,
    )
    assert report.estimated_mse is None
    assert ours - min(losses) < 0.15 * (losses[0] - min(losses))


@pytest.mark.parametrize("name", ["focal", "margin", "dice", "two_temperatures", "fused"])
def test_the_slope_is_that_of_autograd_at_the_output(name):
    model, loss = mlp(outputs=3), UNNAMED[name]
    slope = torch.autograd.grad(loss(f := model(X), CLASSES), f)[0] * 120
    told = NTKMonitor(model, X, CLASSES, loss=loss)
    read = NTKMonitor.from_loss(model, loader(X, CLASSES), lambda m, b: loss(m(b[0]), b[1]))
    for monitor in (told, read):
        monitor.step()
        found = monitor.report.history[0].training_mse
        assert found == pytest.approx(slope.square().sum(1).mean().item(), rel=1e-4)


@pytest.mark.parametrize("value", [-1e9, -torch.inf])
def test_masked_classes_count_for_nothing(value):
    allowed = (torch.rand(120, 3) < 0.7) | HOT.bool()

    def step(net, x, y, allowed):
        return F.cross_entropy(net(x).masked_fill(~allowed, value), y)

    report = first(step, X, CLASSES, allowed, net=mlp(outputs=3))
    p = mlp(outputs=3)(X).masked_fill(~allowed, value).softmax(1)
    expected = (HOT - p).square().sum(1).mean().item()
    assert report.history[0].training_mse == pytest.approx(expected, rel=1e-4)
    assert report.doubts == []
    assert 0 < report.estimated_loss < 1.1


def test_a_contrastive_loss_is_judged_at_the_embeddings():
    def step(net, x, other):
        one, two = F.normalize(net(x)), F.normalize(net(other))
        return F.cross_entropy(5 * one @ two.T, torch.arange(len(x)))

    report = first(step, X, X + 0.3 * torch.randn(120, 3), net=mlp(outputs=4))
    assert report.error_name == "squared slope"
    assert len(report.left_out.errors) == 2 * 120, "an entry for each embedding"


def test_pooling_a_frozen_head_and_penalties_do_not_hide_the_logits():
    def step(net, x, y):
        hidden = net[:4](x[:, None].expand(-1, 4, -1))
        penalty = hidden.abs().mean() + (net[2].weight @ net[2].weight.T).square().mean()
        return F.cross_entropy(net[4](hidden).mean(1), y) + penalty

    (net := mlp(outputs=3))[4].requires_grad_(False)
    report = first(step, X, CLASSES, net=net)
    assert report.history[0].training_mse == pytest.approx(brier().item(), rel=1e-4)
    assert report.estimated_loss is None, "the penalties on new rows are not known"


def test_the_estimates_are_about_the_real_labels_under_smoothing():
    reports = []
    for smoothing in (0, 0.3):
        module = Custom(on_output(nn.CrossEntropyLoss(label_smoothing=smoothing)), mlp(outputs=3))
        fit(stop := NTKEarlyStopping(), module, loader(X, CLASSES))
        reports.append(stop.report)
    _, targets, outputs = reports[1].left_out_predictions
    brier = (F.one_hot(CLASSES) - outputs.softmax(1)).square().sum(1).mean().item()
    assert torch.equal(targets, CLASSES)
    assert reports[1].estimated_mse == pytest.approx(brier, rel=1e-3)
    assert reports[1].estimated_mse == pytest.approx(reports[0].estimated_mse, rel=0.25)


def test_data_needs_the_loss_of_a_classifier():
    module = Custom(on_output(F.cross_entropy), mlp(outputs=3), lambda net, x: net(x))
    with pytest.raises(ValueError, match="loss=F.cross_entropy"):
        fit(NTKEarlyStopping(data=(X, CLASSES)), module, loader(X, CLASSES, 32))
    assert same_weights(module.net, mlp(outputs=3))


def test_a_network_that_must_learn_its_features_goes_on_past_the_noise_test():
    job = replace(TUNING["digits, augmented"], training_rows=300, epochs=45, rate=5e-3)
    model, rows = job.model(0), job.loader(*job.split(0)[0])
    with pytest.warns(UserWarning, match="augmentation"):
        monitor = NTKMonitor.from_loss(model, rows, job.step, average=True)
    assert not any(monitor.step() for _ in job.train(model, rows))
    monitor.finish()
    report = monitor.report
    assert next(check.step for check in report.history if check.ratio <= 1) < 0.8 * report.step
    assert report.estimated_accuracy is None


def test_the_papers_rule_stays_with_the_squared_error():
    module = Custom(on_output(F.poisson_nll_loss))
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.01)
    with pytest.raises(ValueError, match="takes the squared error"):
        fit(NTKEarlyStopping(rule="paper"), module, loader(X, COUNTS))
