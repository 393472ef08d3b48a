import copy

import pytest
import torch
from torch import nn

from ntkstop import empirical_ntk
from ntkstop.kernels import ntk, operations, products, sketch, terms
from ntkstop.kernels.tracer import Tracer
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


def in_single_precision(model):
    """`float()` leaves complex weights as they are, and a Mac has no complex128."""
    for parameter in model.parameters():
        if parameter.is_complex():
            parameter.data = parameter.data.cfloat()
    return model.float()


@pytest.mark.parametrize("name", ZOO)
def test_equals_per_row_autograd(name, device):
    model, x = specimen(name)
    expected = expected_for(name, model, x)
    dtype = torch.float32 if device.type == "mps" else torch.float64
    model = (in_single_precision(model) if dtype == torch.float32 else model).to(device)
    found = empirical_ntk(model, x)
    assert found.device == device
    # In float32, an entry's rounding error follows the largest products in it.
    tolerance = {"rtol": 0, "atol": 1e-5 * expected.abs().max()} if device.type == "mps" else {}
    torch.testing.assert_close(found.cpu(), expected.to(dtype), **tolerance)
    torch.testing.assert_close(empirical_ntk(model, x[:4], x[2:]), found[:4, 2:], **tolerance)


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


@pytest.mark.parametrize("name", [n for n in ZOO if n != "sparse"])
def test_ordinary_layers_take_the_fast_path(name, monkeypatch):
    monkeypatch.setattr(ntk, "row_by_row", pytest.fail)
    model, x = specimen(name)
    torch.testing.assert_close(empirical_ntk(model, x), expected_for(name, model, x))


@pytest.mark.parametrize(
    "product",
    [
        lambda x, w: x @ w.T,
        lambda x, w: x @ w.mT,
        lambda x, w: (w @ x.T).T,
        lambda x, w: torch.einsum("ri,oi->ro", x, w),
    ],
)
def test_a_linear_map_stays_factored_however_it_is_written(product):
    weight, x = nn.Parameter(torch.randn(6, 4)), torch.randn(5, 4)
    ((_, term),) = Tracer([weight]).terms(product(x, weight).tanh().sum(1))
    torch.testing.assert_close(term.left[:, 0], 1 - (x @ weight.detach().T).tanh() ** 2)
    torch.testing.assert_close(term.right[:, 0], x)


@pytest.mark.parametrize("name", [n for n in ZOO if n != "reentrant_checkpoint"])
def test_columns_that_share_a_trace_have_their_own_gradients(name):
    model, x = specimen(name)
    parameters = [p for p in model.eval().parameters() if p.requires_grad]
    first, extra = model(x.clone()).reshape(len(x), -1)[:, 0], nn.Parameter(torch.ones(()).double())
    # The first two cancel in a plain sum, and the last does not reach the model.
    outputs = torch.stack([first.sin(), -first.sin(), extra * first.detach()], 1)
    by_column = Tracer([*parameters, extra]).terms_by_column(outputs)
    for column, found in zip(outputs.T, by_column, strict=True):
        kernel = torch.zeros(len(x), len(x)).double()
        products.add_kernel(kernel, terms.Gradients(len(x), dict(found)))
        torch.testing.assert_close(kernel, gram_of(column, [*parameters, extra]))


def gram_of(outputs, parameters):
    def gradient(output):
        parts = torch.autograd.grad(output, parameters, retain_graph=True, allow_unused=True)
        return torch.cat([part.to_dense().flatten() for part in parts if part is not None])

    jacobian = torch.stack([gradient(output) for output in outputs])
    return (jacobian @ jacobian.mH).real


def test_a_wrong_rule_is_caught_at_run_time(monkeypatch):
    monkeypatch.setitem(
        operations.DERIVATIVES, "MulBackward0", operations.DERIVATIVES["ExpandBackward0"]
    )
    model, x = specimen("positions")
    torch.testing.assert_close(empirical_ntk(model, x), autograd_ntk(model, x))


@pytest.mark.parametrize("name", ["mlp", "convolution", "sparse", "gru", "ragged", "few_tokens"])
@pytest.mark.parametrize("block_bytes", [1, 3000, 2**20])
def test_small_blocks_give_the_same_kernel(name, block_bytes, monkeypatch):
    monkeypatch.setattr(ntk, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(ntk, "MAX_CHUNK_ROWS", 2)
    monkeypatch.setattr(products, "CPU_TILE", (3, 4))
    monkeypatch.setattr(products, "CPU_ENTRIES", 1)
    monkeypatch.setattr(products, "LEAST_COLUMNS", 9)
    model, x = specimen(name)
    expected = autograd_ntk(model, x)
    torch.testing.assert_close(empirical_ntk(model, x), expected)
    torch.testing.assert_close(empirical_ntk(model, x[:7], x[2:]), expected[:7, 2:])


def test_a_batch_that_does_not_fit_is_halved():
    def forward(model, x):
        if len(x) > 10:
            raise torch.OutOfMemoryError("out of memory")
        return model(x)

    model, x = mlp().double(), torch.randn(50, 3).double()
    torch.testing.assert_close(empirical_ntk(model, x, forward=forward), autograd_ntk(model, x))


def sketched(model, x, form=lambda term: term):
    tracer = Tracer(list(model.parameters()))
    found = ((number, form(term)) for number, term in tracer.terms(model(x)[:, 0]))
    folding = sketch.Sketch(tracer.parameters)
    folding.factored = set()
    return folding.of(len(x), found)


@pytest.mark.parametrize("name", ["fourier", "vocabulary", "few_tokens", "convolution"])
def test_the_sketch_is_the_same_for_every_form(name, monkeypatch):
    monkeypatch.setattr(sketch, "WIDTH", 61)
    model, x = specimen(name)
    folded = sketched(model.eval(), x)
    formed = sketched(model, x, lambda term: terms.Term(term.formed()))
    torch.testing.assert_close(folded.terms["folded"].left, formed.terms["folded"].left)


def test_the_sketch_at_its_real_width_keeps_every_distance_between_rows():
    """Folding into w columns gives a squared distance a relative spread of √(2/w) = 1.6%."""
    layers = nn.Embedding(300, 96), nn.Linear(96, 192), nn.Tanh(), nn.Linear(192, 96), nn.Tanh()
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(6 * 96, 1)).double()
    x, kernel = torch.randint(300, (24, 6)), torch.zeros(24, 24).double()
    folded, exact = sketched(model, x), autograd_ntk(model, x)
    products.add_kernel(kernel, folded)
    assert (
        folded.terms["folded"].width == sketch.WIDTH < sum(map(torch.numel, model.parameters())) / 8
    )
    found, expected = (
        (k.diag()[:, None] + k.diag() - 2 * k) + torch.eye(24) for k in (kernel, exact)
    )
    assert 1e-4 < (found / expected - 1).abs().max() < 0.06
    assert (found / expected).mean() == pytest.approx(1, abs=0.01)


def test_large_factors_are_folded_to_what_their_product_would_be(monkeypatch):
    layers = nn.Embedding(400, 200), nn.Linear(200, 400), nn.Tanh(), nn.Linear(400, 200), nn.Tanh()
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(3 * 200, 1)).double()
    x, kernel = torch.randint(400, (12, 3)), torch.zeros(12, 12).double()
    folded, formed = sketched(model, x), sketched(model, x, lambda term: terms.Term(term.formed()))
    torch.testing.assert_close(folded.terms["folded"].left, formed.terms["folded"].left)
    products.add_kernel(kernel, folded)
    exact = autograd_ntk(model, x)
    # Three layers alone, each with a relative spread of about 1 / √127.
    assert (kernel - exact).norm() < 0.09 * exact.norm()


@pytest.mark.parametrize("name", ["mlp", "convolution", "few_tokens", "ragged", "positions"])
def test_a_learned_layout_gives_the_same_gradients(name):
    model, x = specimen(name)
    tracer, expected = (
        Tracer(list(model.eval().parameters()), learns_layout=True),
        autograd_ntk(model, x),
    )
    for rows in (slice(4), slice(2, 7), slice(None), slice(1)):
        kernel = torch.zeros_like(expected[rows, rows])
        found = dict(tracer.terms(model(x[rows].clone()).reshape(len(kernel), -1)[:, 0]))
        products.add_kernel(kernel, terms.Gradients(len(kernel), found))
        torch.testing.assert_close(kernel, expected[rows, rows])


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
        (
            Wired(lambda m, x: m.a(nn.functional.dropout(x)), a=nn.Linear(3, 1)),
            torch.randn(9, 3),
            "stays random in eval mode",
        ),
    ],
)
def test_bad_input_is_named(model, x, message):
    with pytest.raises(ValueError, match=message):
        empirical_ntk(model, x)


def test_a_kernel_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="fewer rows"):
        empirical_ntk(nn.Linear(1, 1), torch.ones(3_000_000, 1))
