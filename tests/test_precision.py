"""The switch to full precision, and models in mixed types."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping, empirical_ntk
from tests.callback.kit import Custom, X, fit, loader
from tests.data import mlp

BACKENDS = torch.backends
new_settings = pytest.mark.skipif(not hasattr(BACKENDS, "fp32_precision"), reason="needs torch 2.9")


def settings():
    cudnn = BACKENDS.cudnn
    owners = (BACKENDS, cudnn, cudnn.conv, cudnn.rnn, BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul)
    return [owner.fp32_precision for owner in owners]


@new_settings
def test_tf32_is_off_while_measuring_and_what_was_inherited_still_is(monkeypatch):
    seen = []
    monkeypatch.setattr(BACKENDS, "fp32_precision", "tf32")
    before = settings()
    empirical_ntk(mlp(), X[:4], forward=lambda model, x: seen.append(settings()) or model(x))
    assert {value for values in seen for value in values} == {"ieee"}
    assert settings() == before
    BACKENDS.fp32_precision = "ieee"
    assert BACKENDS.cuda.matmul.fp32_precision == "ieee"


@new_settings
def test_a_model_that_enters_cudnn_flags():
    def forward(model, x):
        with BACKENDS.cudnn.flags(enabled=False):
            return model(x)

    forward(mlp(), X)
    before = settings()
    torch.testing.assert_close(empirical_ntk(mlp(), X, forward=forward), empirical_ntk(mlp(), X))
    assert settings() == before


@pytest.mark.parametrize(
    "options", [{}, {"forward": lambda module, x: module.net(x), "data": loader().dataset.tensors}]
)
def test_a_frozen_bfloat16_backbone_with_a_float32_head(options):
    backbone = mlp(outputs=16).bfloat16().requires_grad_(False)
    net, stop = nn.Sequential(backbone, mlp(16)), NTKEarlyStopping(**options)
    module = Custom(lambda net, x, y: F.mse_loss(net(x)[:, 0].float(), y), net)
    fit(stop, module, precision="bf16-mixed")
    assert (stop.report.status, stop.report.noise_variance) == (
        "criterion",
        pytest.approx(0.49, rel=0.3),
    )
