"""A torchvision model, in the one environment where that package imports."""

import pytest
import torch
from torch.nn import functional as F
from torchvision import models

from ntkstop import NTKEarlyStopping, empirical_ntk
from tests.project import Custom, fit, loader, same_weights
from tests.reference import autograd_ntk

pytestmark = pytest.mark.filterwarnings("error:ntkstop.*backward pass for each row")
PICTURES = torch.randn(24, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def network():
    torch.manual_seed(0)
    return models.shufflenet_v2_x0_5(num_classes=1)


def test_its_kernel_is_exact():
    model, x = network().double(), PICTURES[:3].double()
    torch.testing.assert_close(empirical_ntk(model, x), autograd_ntk(model, x))


def test_the_callback_judges_it_and_leaves_it_alone():
    def module():
        return Custom(lambda net, x, y: F.mse_loss(net(x)[:, 0], y), network(), rate=1e-3)

    y = PICTURES.mean((1, 2, 3)) * 50
    fit(
        stop := NTKEarlyStopping(1e-6, average=False),
        watched := module(),
        loader(PICTURES, y, 12),
        max_steps=2,
    )
    fit([], unwatched := module(), loader(PICTURES, y, 12), max_steps=2)
    assert same_weights(watched, unwatched)
    expected = F.mse_loss(watched.net.eval()(PICTURES)[:, 0], y).item()
    assert stop.report.history[-1].training_mse == pytest.approx(expected, rel=1e-3)
