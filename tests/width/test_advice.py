import copy
import math

import pytest
import torch

from ntkstop import TwoLayerNet, empirical_ntk, recommend_width, stopping_time
from ntkstop.spectral import decomposition
from tests import reference
from tests.data import descend, mlp, regression, signal


@pytest.mark.parametrize(
    ("noise", "seed", "c_tilde"),
    [(1.0, 0, None), (2.0, 1, None), (0.7, 2, None), (0.05, 3, None), (2.0, 1, 1e-5), (2.0, 1, 1)],
)
def test_paper_rule_equals_the_dense_algorithm_2(noise, seed, c_tilde):
    x, y = regression(150, 2, noise, seed)

    def gram_at(width):
        net = TwoLayerNet(2, width, "tanh", seed=seed)
        return reference.two_layer_kernel(net, x, torch.tanh).numpy()

    factor = c_tilde * math.log(150) ** 8 if c_tilde else 1
    expected = reference.paper_search(gram_at, y.double().numpy(), noise**2, True, factor)
    advice = recommend_width(x, y, noise**2, "paper", seed, activation="tanh", c_tilde=c_tilde)
    assert (advice.width, advice.steps, advice.met) == expected


@pytest.mark.parametrize("factory", [None, lambda width: mlp(2, width)])
def test_training_as_advised_nears_the_noise(factory):
    x, y = regression(250, 2, noise=0.4)
    advice = recommend_width(x, y, model=factory, max_width=500)
    model = advice.build_model()
    optimizer = torch.optim.SGD(model.parameters(), advice.learning_rate)
    for _ in range(advice.steps):
        descend(model, optimizer, x, y)
    fresh = torch.randn(2000, 2)
    assert (model(fresh)[:, 0] - signal(fresh)).square().mean() < 0.5 * 0.4**2
    assert advice.noise_variance == pytest.approx(0.16, rel=0.2)


def test_an_easy_table_gets_a_small_width():
    x = torch.randn(300, 3)
    advice = recommend_width(x, x[:, 0] + torch.randn(300))
    assert advice.met
    assert advice.width <= 56 < advice.candidates[-1].width


def test_build_model_gives_the_initialization_that_was_analysed():
    x, y = regression(100)

    def factory(width):
        return torch.nn.Sequential(
            torch.nn.Linear(3, width), torch.nn.Tanh(), torch.nn.Linear(width, 1)
        )

    state = torch.get_rng_state()
    advice = recommend_width(x, y, 0.25, "paper", seed=3, model=factory)
    model = advice.build_model()
    assert torch.equal(state, torch.get_rng_state())
    again = stopping_time(empirical_ntk(model, x), y - model(x)[:, 0], 0.25, "paper")
    assert again.step_size == pytest.approx(2 * advice.learning_rate)
    assert min(again.time, advice.width) == advice.steps


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
@pytest.mark.parametrize("rank", [30, 1000])
def test_a_narrow_width_with_only_dead_units_is_passed_over(rule, rank):
    x, y = regression(60, 1)
    x = -TwoLayerNet(1, 2, seed=0).hidden.weight[0].detach().sign() * (x + 9)
    assert recommend_width(x, y, rule=rule, rank=rank).candidates[0].width > 2
    with pytest.raises(FloatingPointError, match="kernel is zero"):
        recommend_width(x, y, rule=rule, rank=rank, max_width=2)


def test_refine_adds_widths_between():
    x, y = regression(60, noise=0.01)
    coarse, fine = (recommend_width(x, y, 1e-4, "paper", refine=k).candidates for k in (1, 2))
    assert [c.width for c in coarse] == [2, 8, 20, 54]
    assert [c.width for c in fine] == [2, 4, 8, 12, 20, 34, 54]


def test_streaming_agrees_with_the_exact_search(monkeypatch):
    x, y = regression(700)
    exact = recommend_width(x, y, max_width=450)
    monkeypatch.setattr(decomposition, "CHUNK_ROWS", 256)
    streamed = recommend_width(x, y, max_width=450, rank=500)
    assert streamed.width == exact.width
    assert streamed.steps == pytest.approx(exact.steps, rel=0.15)
    assert streamed.learning_rate == pytest.approx(exact.learning_rate, rel=0.01)
    assert streamed.noise_variance == pytest.approx(exact.noise_variance, rel=0.03)


@pytest.mark.parametrize("rank", [50, 1000])
@pytest.mark.parametrize("width", [2, 8, 20])
@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_the_default_network_is_analysed_as_the_one_that_is_built(rule, width, rank):
    x, y = regression(120)
    advice = recommend_width(x, y, 1e-3, rule, activation="tanh", max_width=width, rank=rank)
    gram = reference.autograd_ntk(advice.build_model().double(), x.double())
    again = stopping_time(gram, y, 1e-3, rule)
    assert 2 * advice.learning_rate == pytest.approx(again.step_size, rel=1e-4)
    values = torch.linalg.eigvalsh(gram / len(x)) * again.step_size
    dimension = (1 - (1 - values) ** advice.steps).sum().item()
    assert advice.effective_dimension == pytest.approx(dimension, rel=0.02)


@pytest.mark.parametrize("rank", [50, 1000])
def test_no_tensor_is_made_on_the_default_device(rank, device):
    x, y = regression(80)
    built = {width: mlp(3, width) for width in (8, 16)}
    options = {"model": lambda width: copy.deepcopy(built[width]), "max_width": 20, "rank": rank}
    expected = recommend_width(x, y, **options)
    with torch.device("meta"):
        assert recommend_width(x, y, device=device, **options).width == expected.width


def test_a_search_that_cannot_fit_is_refused_at_once():
    x, y = regression(300_000, 1)
    with pytest.raises(MemoryError, match="Lower rank"):
        recommend_width(x, y, rank=300_000, progress=pytest.fail)
    with pytest.raises(MemoryError, match="Lower max_width"):
        recommend_width(x, y, max_width=10**9, progress=pytest.fail)
    with pytest.raises(MemoryError, match="narrower widths"):
        recommend_width(x, x.repeat(1, 2), widths=[8, 10**7], progress=pytest.fail)


X, Y = regression(40)


@pytest.mark.parametrize(
    ("x", "y", "name"), [(100 * X, Y, "x"), (X + 20, Y, "x"), (X, Y / 100, "y")]
)
def test_inputs_far_from_standardized_are_named(x, y, name):
    with pytest.warns(UserWarning, match=rf"\b{name} is far from standardized"):
        recommend_width(x, y, max_width=8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X / (X > -1)}, "x holds NaN or infinite"),
        ({"y": Y[1:]}, "Mismatched lengths"),
        ({"y": 0 * Y}, "constant"),
        ({"x": X[:4], "y": Y[:4]}, "Too few rows"),
        ({"y": X, "rule": "paper"}, "one target at a time"),
        ({"noise_variance": -1}, "must be positive"),
        ({"x": X[:, :, None], "rule": "paper"}, "Flatten x"),
        ({"widths": []}, "at least one width"),
        ({"y": None}, "y is missing"),
        ({"refine": 0}, "refine"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        recommend_width(**{"x": X, "y": Y} | changes)
