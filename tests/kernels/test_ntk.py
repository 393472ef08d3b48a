import contextlib
import copy

import pytest
import torch
from torch import nn

from ntkstop import empirical_ntk
from ntkstop.kernels import jacobian, layerwise, ntk, terms
from ntkstop.kernels.probe import Probe
from tests.data import mlp
from tests.kernels.zoo import ZOO, Wired, specimen
from tests.reference import autograd_ntk


def expected_for(name, model, x):
    if name == "reentrant_checkpoint":
        # Such a checkpoint allows one backward pass; the other kind has the same function.
        twin, _ = specimen("checkpoint")
        twin.load_state_dict(model.state_dict())
        model = twin
    return autograd_ntk(model, x)


@pytest.mark.parametrize("name", ZOO)
def test_equals_per_row_autograd(name, device):
    model, x = specimen(name)
    expected = expected_for(name, model, x)
    dtype = torch.float32 if device.type == "mps" else torch.float64
    model.to(device, dtype)
    found = empirical_ntk(model, x)
    assert found.device == device
    torch.testing.assert_close(found.cpu(), expected.to(dtype))
    torch.testing.assert_close(empirical_ntk(model, x[:4], x[2:]), found[:4, 2:])


@pytest.mark.parametrize("name", ZOO)
def test_leaves_the_model_as_it_was(name):
    model, x = specimen(name)
    model(x.clone()).sum().backward()
    list(model.modules())[-1].eval()

    def state():
        parameters = dict(model.named_parameters(remove_duplicate=False))
        gradients = [p.grad.to_dense() for p in parameters.values() if p.grad is not None]
        tensors = [x, torch.get_rng_state(), *model.state_dict().values(), *gradients]
        modes = [(m.training, len(m._forward_hooks)) for m in model.modules()]
        return [t.clone() for t in tensors], modes, {k: id(p) for k, p in parameters.items()}

    before = state()
    empirical_ntk(model, x)
    after = state()
    torch.testing.assert_close(after[0], before[0], rtol=0, atol=0)
    assert after[1:] == before[1:]


@pytest.mark.parametrize("name", ["mlp", "convolution", "lstm"])
@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
def test_the_callers_context_does_not_matter(name, context):
    model, x = specimen(name)
    expected = empirical_ntk(model.float(), x)
    with context():
        assert torch.equal(empirical_ntk(model, x), expected)


def test_compiled_model():
    model, x = specimen("convolution")
    compiled = torch.compile(model, backend="eager")
    compiled(x)
    torch.testing.assert_close(empirical_ntk(compiled, x), autograd_ntk(model, x))


def test_tf32_is_off_inside_and_restored():
    seen = []

    def forward(model, x):
        seen.append(torch.backends.cuda.matmul.fp32_precision)
        return model(x)

    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_float32_matmul_precision, "highest")
        torch.set_float32_matmul_precision("high")
        empirical_ntk(mlp(), torch.randn(5, 3), forward=forward)
        assert torch.get_float32_matmul_precision() == "high"
    assert set(seen) == {"ieee"}


@pytest.mark.parametrize("name", ["mlp", "layer_norm", "batch_norm", "embedding", "in_place"])
def test_ordinary_layers_need_no_jacobian(name, monkeypatch):
    model, x = specimen(name)
    monkeypatch.setattr(ntk, "Jacobian", None)
    torch.testing.assert_close(empirical_ntk(model, x), autograd_ntk(model, x))


@pytest.mark.parametrize("name", ["mlp", "convolution", "embedding", "gru"])
def test_small_blocks_give_the_same_kernel(name, monkeypatch):
    monkeypatch.setattr(jacobian, "BLOCK_BYTES", 11 * 8 * 25)
    monkeypatch.setattr(jacobian, "MAX_CHUNK_ROWS", 4)
    monkeypatch.setattr(layerwise, "CHUNK_ROWS", 1)
    monkeypatch.setattr(terms, "CPU_TILE", 3)
    model, x = specimen(name)
    torch.testing.assert_close(empirical_ntk(model, x), autograd_ntk(model, x))


def test_the_sketch_is_close_to_the_exact_kernel():
    model = nn.Sequential(nn.Conv1d(8, 64, 4), nn.Tanh(), nn.Conv1d(64, 16, 3), nn.Tanh())
    model, x = nn.Sequential(model, nn.Flatten(), nn.Linear(48, 1)), torch.randn(30, 8, 8)
    exact, sketched = empirical_ntk(model, x), ntk.tangent_kernel(Probe(model), x, None, 2048)
    assert 0 < (sketched - exact).norm() < 0.1 * exact.norm()


def test_several_inputs():
    pair = nn.Bilinear(2, 2, 1).double()
    x = torch.randn(6, 4).double()
    expected = autograd_ntk(Wired(lambda m, x: m.pair(*x.split(2, 1)), pair=pair), x)
    torch.testing.assert_close(empirical_ntk(pair, tuple(x.split(2, 1))), expected)
    named = {"a": x[:, :2].numpy(), "b": x[:, 2:].numpy()}
    found = empirical_ntk(pair, named, forward=lambda m, x: m(x["a"], x["b"]))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["mlp", "convolution", "embedding", "gru"])
def test_no_tensor_is_made_on_the_default_device(name):
    model, x = specimen(name)
    expected = empirical_ntk(copy.deepcopy(model), x)
    with torch.device("meta"):
        assert torch.equal(empirical_ntk(model, x), expected)


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (mlp(), torch.full((5, 3), torch.nan), "NaN"),
        (mlp(), torch.zeros(0, 3), "no rows"),
        (mlp().requires_grad_(False), torch.ones(5, 3), "no trainable"),
        (nn.LazyLinear(1), torch.ones(5, 3), "lazy"),
        (
            Wired(lambda m, x: m.a(x).tanh() * m.a(x).mean(), a=nn.Linear(3, 1)),
            torch.randn(9, 3),
            "depends on the other rows",
        ),
    ],
)
def test_bad_input_is_named(model, x, message):
    with pytest.raises(ValueError, match=message):
        empirical_ntk(model, x)


def test_a_kernel_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="fewer rows"):
        empirical_ntk(nn.Linear(1, 1), torch.ones(3_000_000, 1))
