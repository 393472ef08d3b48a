"""Classifiers and counts: each way to write a likelihood gives the residual y − mean."""

import numpy as np
import pytest
import torch
from torch import distributions, nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping, NTKMonitor
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.families import contrasts
from tests import reference
from tests.callback.kit import Custom, X, fit, loader, same_weights
from tests.callback.test_losses import first, numbers
from tests.data import mlp, regression, signal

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
    assert report.doubts == []
    assert (report.error_name == "Brier score") == (name[:5] not in ("poiss", "gamma"))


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


@pytest.mark.parametrize("classes", [2, 3, 6, 10, 100])
def test_contrasts_keep_the_brier_score(classes):
    table = contrasts(classes)
    distances = ((table[:, :, None] - table[:, None]) ** 2).mean(0)[np.triu_indices(classes, 1)]
    assert len(table) == min(5, classes - 1)
    assert table.sum(1) == pytest.approx(0, abs=1e-9)
    assert (distances if classes <= 6 else distances.mean()) == pytest.approx(2)


def test_a_classifier_stops_near_its_best_step_and_says_brier_score(capsys):
    x, stop, losses = regression(2000, seed=1)[0], NTKEarlyStopping(), []

    def step(net, *batch):
        losses.extend([F.cross_entropy(net(x), (2 * x).softmax(1)).item()] * net.training)
        return F.cross_entropy(net(batch[0]), batch[1])

    fit([], Custom(step, mlp(outputs=3)), loader(X, CLASSES), max_steps=150)
    curve = list(losses)
    fit(stop, module := Custom(step, mlp(outputs=3)), loader(X, CLASSES))
    assert curve[stop.report.step] < 1.15 * min(curve) < 0.6 * curve[-1]
    assert "Estimated test Brier score" in capsys.readouterr().out
    fresh = F.one_hot(distributions.Categorical(logits=2 * x).sample())
    error = (fresh - module.net(x).softmax(1)).square().sum(1).mean().item()
    assert stop.report.estimated_mse == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("classes", [2, 10])
def test_flipped_labels_are_among_the_worst_rows(classes):
    y = torch.arange(500) % classes
    x, wrong = 2 * torch.randn(classes, 10)[y] + torch.randn(500, 10), torch.randperm(500)[:10]
    y[wrong] = (y[wrong] + torch.randint(1, classes, (10,))) % classes
    module = Custom(on_output(F.cross_entropy), mlp(10, outputs=classes))
    fit(stop := NTKEarlyStopping(), module, loader(x, y, 100), max_epochs=10)
    assert len({row for row, _ in stop.report.worst_rows(20)} & set(wrong.tolist())) >= 8


@pytest.mark.parametrize("sharpness", [1, 1000])
def test_nearly_separable_classes_are_doubted(sharpness):
    x = X + X.sign()
    y = torch.bernoulli((sharpness * x[:, 0] / 2).sigmoid())
    fit(
        stop := NTKEarlyStopping(),
        Custom(on_output(F.binary_cross_entropy_with_logits)),
        loader(x, y),
    )
    assert stop.report.stopped
    assert (Doubt.SEPARABLE.value in stop.report.doubts) == (sharpness > 1)


def test_a_loss_on_classes_beside_a_squared_error_is_not_left_out_in_silence():
    def step(net, x, classes):
        return F.cross_entropy((f := net(x))[:, :3], classes) + F.mse_loss(
            f[:, 3], x[:, 0] + classes
        )

    assert Doubt.PART_OF_LOSS.value in first(step, X, CLASSES, net=mlp(outputs=4)).doubts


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


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (focal, {}, "another loss"),
        (lambda f, y: F.cross_entropy(f @ f.T, torch.arange(len(f))), {}, "another loss"),
        (F.cross_entropy, {"data": (X, CLASSES)}, "Leave data= out"),
    ],
)
def test_what_cannot_be_judged_is_refused(loss, options, message):
    module = Custom(on_output(loss), mlp(outputs=3))
    with pytest.raises(ValueError, match=message):
        fit(NTKEarlyStopping(**options), module, loader(X, CLASSES, 32))
    assert same_weights(module.net, mlp(outputs=3))


def test_the_papers_rule_stays_with_the_squared_error():
    module = Custom(on_output(F.poisson_nll_loss))
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.01)
    with pytest.raises(ValueError, match="takes the squared error"):
        fit(NTKEarlyStopping(rule="paper"), module, loader(X, COUNTS))
