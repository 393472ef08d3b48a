import pytest
import torch

from ntkstop import TwoLayerNet, empirical_ntk, symmetrize
from ntkstop.kernels.classical import relu_ntk
from ntkstop.networks import ACTIVATIONS
from tests.data import descend, mlp, regression
from tests.reference import two_layer_kernel

X, Y = regression(30, dtype=torch.float64)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("gamma", "output_scale"), [(1.0, 1.0), (0.3, 2.0), (0.0, 0.5)])
def test_starts_at_zero_with_the_papers_kernel(activation, gamma, output_scale):
    net = TwoLayerNet(3, 20, activation, gamma, output_scale, bias_scale=0.5).double()
    assert net(X).abs().max() < 1e-14
    expected = two_layer_kernel(net, X, getattr(torch.nn.functional, activation))
    torch.testing.assert_close(empirical_ntk(net, X), expected)


def test_gap_to_the_kernel_estimator_shrinks_with_width():
    def gap(width):
        net = TwoLayerNet(3, width, "tanh", seed=0).double()
        kernel, fit = empirical_ntk(net, X) / 30, torch.zeros_like(Y)
        optimizer = torch.optim.SGD(net.parameters(), 0.1)
        for _ in range(60):
            descend(net, optimizer, X, Y)
            fit = fit + 0.2 * kernel @ (Y - fit)
        return (net(X)[:, 0] - fit).norm()

    assert gap(16) > 3 * gap(256) > 9 * gap(4096)


def test_a_wide_relu_network_nears_the_infinite_width_kernel():
    wide = empirical_ntk(TwoLayerNet(3, 40_000, bias_scale=1, seed=0).double(), X)
    assert (wide - relu_ntk(X, X, 1 / 3)).norm() < 0.03 * wide.norm()


def test_a_narrow_network_has_the_first_units_of_a_wide_one():
    narrow, wide = TwoLayerNet(3, 8, seed=1), TwoLayerNet(3, 64, seed=1)
    assert torch.equal(narrow.hidden.weight[:4], wide.hidden.weight[:4])


def test_symmetrize_gives_zero_output_and_the_same_kernel():
    model = mlp().double()
    paired = symmetrize(model)
    assert not paired(X).any()
    torch.testing.assert_close(empirical_ntk(paired, X), empirical_ntk(model, X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, 7), "even"), ((0, 8), "in_features"), ((3, 8, "step"), "activation")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        TwoLayerNet(*arguments)
