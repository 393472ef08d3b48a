"""The autograd nodes that other backends record take the fast path too.

An operation with a kernel of its own is recorded as one node. So giving the CPU such a kernel makes
it record what MPS, CUDA or ROCm would, and the values can be checked.
"""

import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from ntkstop import NTKMonitor, empirical_ntk
from ntkstop.kernels.graph import junctions
from ntkstop.kernels.operations import DERIVATIVES
from tests.data import regression
from tests.kernels.zoo import Wired
from tests.reference import autograd_ntk

aten = torch.ops.aten
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*Overriding a previously registered kernel")


def linear(library):
    def backward(x, slope, weight, _):
        slopes = slope.flatten(0, -2)
        return slope @ weight, slopes.T @ x.flatten(0, -2), slopes.sum(0)

    library.impl("linear", lambda x, w, b=None: x @ w.T + (0 if b is None else b), "CPU")
    library.impl("linear_backward", backward, "CPU")
    layers = nn.Linear(4, 5), nn.Tanh(), nn.Flatten(), nn.Linear(15, 1, bias=False)
    return nn.Sequential(*layers), "LinearBackward0"


def rms_norm(library):
    if not hasattr(aten, "_fused_rms_norm_backward"):
        pytest.skip("this torch has no fused RMS norm")

    def forward(x, shape, weight, eps):
        inverse_root = x.square().mean(-1, True).rsqrt()
        return x * inverse_root * weight, inverse_root

    def backward(slope, x, shape, inverse_root, weight, _):
        unit, inner = x * inverse_root, slope * weight
        along = (inner * unit).mean(-1, True)
        return (inner - unit * along) * inverse_root, (slope * unit).flatten(0, -2).sum(0)

    library.impl("_fused_rms_norm", forward, "CPU")
    library.impl("_fused_rms_norm_backward", backward, "CPU")

    def wiring(m, x):
        return m.out(aten._fused_rms_norm(m.first(x), [5], m.norm.weight, 0.0)[0].flatten(1))

    layers = {"first": nn.Linear(4, 5), "norm": nn.RMSNorm(5), "out": nn.Linear(15, 1)}
    return Wired(wiring, **layers), "FusedRmsNormBackward0"


def batch_norm(library):
    def forward(x, weight, bias, mean, variance, training, momentum, eps):
        return F.batch_norm(x, mean, variance, weight, bias, eps=eps), mean * 0, mean * 0

    def wiring(m, x):
        tensors = m.norm.weight, m.norm.bias, m.norm.running_mean, m.norm.running_var
        return m.out(aten.miopen_batch_norm(m.first(x), *tensors, False, 0.1, 0.3)[0].flatten(1))

    library.impl("miopen_batch_norm", forward, "CPU")
    layers = {"first": nn.Linear(4, 5), "norm": nn.BatchNorm1d(3), "out": nn.Linear(15, 1)}
    return Wired(wiring, **layers), "MiopenBatchNormBackward0"


def recurrent(library, kind):
    """With no kernel for the backward pass, torch takes a formula of its own in grad mode."""

    def lstm(inputs, hidden, state, first, second):
        entry, forget, new, out = (inputs + hidden + first + second).chunk(4, 1)
        state = forget.sigmoid() * state + entry.sigmoid() * new.tanh()
        return out.sigmoid() * state.tanh(), state, torch.cat([inputs + first, hidden + second], 1)

    def lstm_backward(slope, state_slope, state, after, gates, _):
        found = aten._thnn_differentiable_lstm_cell_backward(
            slope, state_slope, *gates.chunk(2, 1), None, None, state, after
        )
        return found[0], found[2], found[0].sum(0)

    def gru(inputs, hidden, state, first, second):
        (a, b, c), (d, e, f) = (inputs + first).chunk(3, 1), (hidden + second).chunk(3, 1)
        new = (c + (a + d).sigmoid() * f).tanh()
        return new + (b + e).sigmoid() * (state - new), torch.cat([a, b, c, d, e, f, state], 1)

    def gru_backward(slope, kept, _):
        parts = kept.split([15, 15, 5], 1)
        found = aten._thnn_differentiable_gru_cell_backward(slope, *parts, None, None)
        return *found[:3], found[0].sum(0), found[1].sum(0)

    def wiring(m, x):
        hidden = state = x.new_zeros(len(x), 5)
        for token in x.unbind(1):
            gates = token @ m.cell.weight_ih.T, hidden @ m.cell.weight_hh.T
            found = fused(*gates, state, m.cell.bias_ih, m.cell.bias_hh)
            hidden, state = found[0], found[kind == "lstm"]
        return m.out(hidden)

    name, fused = f"_thnn_fused_{kind}_cell", getattr(aten, f"_thnn_fused_{kind}_cell")
    library.impl(name, lstm if kind == "lstm" else gru, "CPU")
    backward = ("_backward_impl", lstm_backward) if kind == "lstm" else ("_backward", gru_backward)
    library.impl(name + backward[0], backward[1], "CPU")
    cell = nn.LSTMCell(4, 5) if kind == "lstm" else nn.GRUCell(4, 5)
    return Wired(wiring, cell=cell, out=nn.Linear(5, 1)), f"ThnnFused{kind.title()}CellBackward0"


CASES = {
    "mps_linear": linear,
    "cuda_rms_norm": rms_norm,
    "rocm_batch_norm": batch_norm,
    "cuda_lstm": lambda library: recurrent(library, "lstm"),
    "cuda_gru": lambda library: recurrent(library, "gru"),
}


def nodes_that_take_weights(model, output):
    numbers = {parameter: i for i, parameter in enumerate(model.parameters())}
    return {junction.node.name() for junction in junctions((output * 1).grad_fn, numbers, set())}


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_is_exact_and_no_weight_takes_the_slow_path(name, monkeypatch):
    monkeypatch.setattr("ntkstop.kernels.tracer.SLOW_FRACTION", 1e-9)
    with torch.library._scoped_library("aten", "IMPL") as library, warnings.catch_warnings():
        warnings.filterwarnings("error", "ntkstop")
        model, node = CASES[name](library)
        model, x = model.double(), torch.randn(7, 3, 4).double()
        assert node in nodes_that_take_weights(model, model(x))
        torch.testing.assert_close(empirical_ntk(model, x), autograd_ntk(model, x))


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build, but no GPU")
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Linear(8, 8), (4, 5, 8)),
        (lambda: nn.RMSNorm(8), (4, 5, 8)),
        (lambda: nn.LayerNorm(8), (4, 5, 8)),
        (lambda: nn.GroupNorm(2, 8), (4, 8, 5)),
        (lambda: nn.BatchNorm1d(8).eval(), (4, 8, 5)),
        (lambda: nn.PReLU(8), (4, 8)),
        (lambda: nn.LSTMCell(8, 8), (4, 8)),
    ],
)
def test_what_fake_cuda_tensors_record_has_a_derivative(make, shape):
    from torch._subclasses.fake_tensor import FakeTensorMode

    with FakeTensorMode(), torch.device("cuda"):
        output = (layer := make())(torch.empty(shape, requires_grad=True))
        found = nodes_that_take_weights(layer, output[0] if type(output) is tuple else output)
    assert found
    assert found <= DERIVATIVES.keys()


def test_the_slow_path_is_named_once(recwarn):
    layers = {"pair": nn.Bilinear(3, 3, 8), "out": nn.Linear(8, 1)}
    model = Wired(lambda m, x: m.out(m.pair(x, x).tanh()), **layers)
    monitor = NTKMonitor(model, *regression(30), c=1e3)
    assert monitor.step()
    (message,) = [str(w.message) for w in recwarn if "backward pass for each row" in str(w.message)]
    assert "pair (Bilinear)" in message
    assert "out" not in message.split("slow:")[1]
