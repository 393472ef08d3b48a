"""The switch to full precision, and models in mixed types."""

import multiprocessing
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping, NTKMonitor, empirical_ntk
from tests.data import mlp
from tests.project import Custom, X, Y, fit, loader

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


def in_cudnn_flags(model, x):
    with BACKENDS.cudnn.flags(enabled=False):
        return model(x)


@new_settings
def test_a_model_that_enters_cudnn_flags():
    in_cudnn_flags(mlp(), X)
    before = settings()
    torch.testing.assert_close(
        empirical_ntk(mlp(), X, forward=in_cudnn_flags), empirical_ntk(mlp(), X)
    )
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


@pytest.mark.parametrize("kind", [torch.bfloat16, torch.float16])
def test_half_precision_inputs_under_mixed_precision(kind):
    module = Custom(lambda net, x, y: F.mse_loss(net(x)[:, 0].float(), y.float()))
    fit(stop := NTKEarlyStopping(), module, loader(X.to(kind), Y.to(kind)), precision="bf16-mixed")
    assert stop.report.status == "criterion"


@pytest.mark.filterwarnings("ignore:.*a backward pass for each row")
@pytest.mark.parametrize(("half_only", "tolerance"), [(False, 1e-6), (True, 0.06)])
def test_the_users_own_autocast_is_held_off_if_the_model_can_do_without(half_only, tolerance):
    def loss(model, batch, enabled=True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            prediction = model(batch[0])[:, 0]
            assert prediction.dtype == torch.bfloat16 or not (half_only and enabled)
            return F.mse_loss(prediction.float(), batch[1])

    found, expected = (
        NTKMonitor.from_loss(mlp(), loader(), partial(loss, enabled=enabled)).report.noise_variance
        for enabled in (True, False)
    )
    assert found == pytest.approx(expected, rel=tolerance)
    with torch.autocast("cpu", torch.bfloat16):
        assert mlp()(X).dtype == torch.bfloat16


@pytest.mark.parametrize("setting", ["medium", "high"])
def test_the_matmul_precision_comes_back(setting):
    """In a process of its own, since torch's flags cannot be put back to "unset"."""

    def check():
        torch.set_float32_matmul_precision(setting)
        for forward in (None, in_cudnn_flags):
            empirical_ntk(mlp(), X[:4], forward=forward)
            assert torch.get_float32_matmul_precision() == setting

    (process := multiprocessing.get_context("fork").Process(target=check)).start()
    process.join()
    assert process.exitcode == 0


@pytest.mark.parametrize(
    "message",
    ["Invalid buffer size: 9 GB", "DefaultCPUAllocator: not enough memory", "CUDA out of memory"],
)
def test_each_devices_way_to_run_out_of_memory_halves_the_batch(message):
    def forward(model, x):
        if len(x) > 20:
            raise RuntimeError(message)
        return model(x)

    found, expected = (NTKMonitor(mlp(), X, Y, forward=f).report for f in (forward, None))
    assert found.noise_variance == pytest.approx(expected.noise_variance, rel=1e-3)


def test_a_backward_pass_may_read_the_older_tf32_flag():
    class Reading(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return 2 * x

        @staticmethod
        def backward(context, slope):
            flags.append(torch.backends.cuda.matmul.allow_tf32)
            return 2 * slope

    flags = []
    x, y = torch.randn(40, 3), torch.randn(40)
    torch.set_float32_matmul_precision("high")
    try:
        monitor = NTKMonitor(mlp(), x, y, forward=lambda net, x: Reading.apply(net(x)))
        monitor.step()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert flags
    assert monitor.report.estimated_mse > 0
