"""Width advice for classes, several targets, images, loaders and the user's own model."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping, recommend_width
from ntkstop.left_out.families import SQUARED
from ntkstop.width.comparison import Trial, differ, loses_nothing
from tests.data import mlp, regression, signal
from tests.left_out.test_left_out import labels_of
from tests.project import Custom, fit, loader

X, Y = regression(200, noise=0.1)
CLASSES = torch.bucketize(Y, torch.tensor([0.0, 0.9]))


def test_a_classifier_gets_the_narrowest_width_that_loses_nothing():
    advice = recommend_width(X, CLASSES, loss=F.cross_entropy, widths=[64, 2, 128])
    losses = {candidate.width: candidate.estimated_loss for candidate in advice.candidates}
    good = [candidate.width for candidate in advice.candidates if candidate.accepted]
    assert list(losses) == [2, 64, 128]
    assert advice.width == good[0] > 2
    assert min(losses, key=losses.get) in good
    assert advice.widths_differ
    assert (advice.steps, advice.learning_rate) == (None, None)
    assert advice.candidates[-1].estimated_accuracy > 0.8
    assert advice.build_model()(X).shape == (200, 3)


@pytest.mark.parametrize(
    ("excess", "rows", "is_good", "differs"),
    [
        (0.05, 100, True, False),
        (0.08, 100, False, True),
        (0.2, 1, True, False),
        (0.2, 3, False, False),
    ],
)
def test_a_width_loses_nothing_within_the_tolerance_or_a_standard_error(
    excess, rows, is_good, differs
):
    """The narrow width's excess loss lies in so many of a hundred rows."""
    labels = labels_of(SQUARED, np.linspace(0, 1, 100)[None])
    errors = np.sqrt(1 + (np.arange(100) < rows) * 100 * excess / rows)
    errors[-1] = 0.9
    trials = [
        Trial(0, labels.loss(outputs), outputs, labels, torch.arange(100), *[None] * 7)
        for outputs in (labels.targets + torch.tensor(errors), labels.targets + 1)
    ]
    assert loses_nothing(trials[0], trials) == is_good
    assert differ(trials) == differs


def test_widths_that_cannot_be_told_apart_are_said_to_be_so():
    advice = recommend_width(X, torch.randint(2, (200,)), loss=F.cross_entropy, widths=[8, 32])
    assert (advice.width, advice.widths_differ) == (8, False)


def test_several_targets_all_count():
    y = torch.stack([signal(X), torch.randn(200)], 1)
    advice = recommend_width(X, y, widths=[32])
    assert advice.build_model()(X).shape == (200, 2)
    assert advice.candidates[0].estimated_loss == pytest.approx(0.5, rel=0.25)


def test_a_loader_gives_the_advice_of_its_rows():
    options = {"loss": F.cross_entropy, "widths": [4, 32]}
    expected = recommend_width(X, CLASSES, **options).candidates
    found = recommend_width(loader(X, CLASSES, 32, shuffle=True), **options).candidates
    assert [c.estimated_loss for c in found] == pytest.approx(
        [c.estimated_loss for c in expected], rel=0.15
    )


def test_images_and_a_convolutional_network():
    def network(width):
        layers = [nn.Conv2d(1, width, 3), nn.BatchNorm2d(width), nn.ReLU(), nn.Flatten()]
        return nn.Sequential(*layers, nn.Linear(16 * width, 2))

    images = torch.randn(150, 1, 6, 6)
    y = (images[:, 0, :3].sum((1, 2)) > 0).long()
    advice = recommend_width(images, y, model=network, loss=F.cross_entropy, widths=[4, 16])
    assert advice.candidates[-1].estimated_accuracy > 0.7
    assert advice.build_model()[0].out_channels == advice.width


def transformer(heads):
    def network(width):
        layer = nn.TransformerEncoderLayer(width, heads, width, batch_first=True)
        return nn.Sequential(nn.Linear(1, width), layer, nn.Flatten(), nn.Linear(3 * width, 1))

    return network


def test_the_default_widths_suit_four_heads_and_those_that_do_not_fit_are_named():
    x, y = X[:60, :, None], Y[:60]
    advice = recommend_width(x, y, model=transformer(4), max_width=16)
    assert [candidate.width for candidate in advice.candidates] == [8, 16]
    with pytest.warns(UserWarning, match=r"widths \[8\] could not be tried"):
        assert recommend_width(x, y, model=transformer(16), max_width=16).width == 16
    with pytest.raises(ValueError, match="Pass others as widths="):
        recommend_width(x, y, model=transformer(3), max_width=16)


def test_labels_without_a_loss_are_not_silently_regressed_on():
    with pytest.warns(UserWarning, match="pass loss=F.cross_entropy"):
        recommend_width(X, CLASSES, max_width=8)


def test_the_callback_advises_a_classifier_as_one(capsys):
    module = Custom(lambda net, x, y: F.cross_entropy(net(x), y), mlp(outputs=3))
    stop = NTKEarlyStopping(width_advice=True)
    fit(stop, module, loader(X[:80], CLASSES[:80], 40), max_epochs=1)
    assert stop.advice.build_model()(X).shape == (200, 3)
    assert stop.advice.candidates[-1].estimated_accuracy > 0.7
    assert f"recommended width {stop.advice.width}" in capsys.readouterr().out


def test_class_codes_that_are_floats_are_refused_by_name():
    with pytest.raises(ValueError, match="long"):
        recommend_width(X, CLASSES.float(), loss=F.cross_entropy, widths=[8])


def test_whole_numbers_under_a_poisson_loss_are_counts():
    advice = recommend_width(
        X, torch.poisson((1 + Y).exp()).long(), loss=F.poisson_nll_loss, widths=[8]
    )
    assert advice.build_model()(X).numel() == 200


def test_near_copies_do_not_flatter_a_width():
    x, y = regression(60, noise=0.7)
    copies = x.repeat(4, 1) + 0.01 * torch.randn(240, 3)
    advice = recommend_width(
        copies,
        y.repeat(4),
        loss=F.mse_loss,
        model=lambda w: nn.Sequential(mlp(3, w), nn.Flatten(0)),
        widths=[64],
    )
    assert advice.candidates[0].estimated_loss > 0.7 * 0.7**2
