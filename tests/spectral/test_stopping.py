import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntkstop import stopping_time
from ntkstop.spectral.filters import FILTERS
from ntkstop.spectral.rules import RULES
from tests import reference
from tests.data import gaussian_gram, regression, signal


def problem(rows=60, noise=0.5, seed=0):
    x, y = regression(rows, 2, noise, seed, torch.float64)
    return gaussian_gram(x).numpy(), y.numpy()


@given(seed=st.integers(0, 999), noise=st.floats(0.2, 2), step=st.floats(0.2, 0.999))
def test_paper_rule_gives_the_first_time_of_the_dense_transcription(seed, noise, step):
    gram, y = problem(40, noise, seed)
    found = stopping_time(gram, y, noise**2, "paper", step_size=step)
    assert found.time == reference.paper_time(gram, y, noise**2, step, cap=40)


@given(seed=st.integers(0, 999), noise=st.floats(0.3, 2))
def test_adaptive_rule_gives_the_time_and_noise_of_the_dense_transcription(seed, noise):
    gram, y = problem(24, noise, seed)
    gram = gram + 0.01 * np.eye(24)  # keeps the refits well posed, and the iteration short
    found, (time, variance) = stopping_time(gram, y), reference.adaptive_time(gram, y)
    assert (found.time, found.noise_variance) == (time, pytest.approx(variance))


def test_paper_rule_is_capped_at_n_and_says_so():
    found = stopping_time(*problem(noise=0.01), 1e-4, "paper")
    assert (found.time, found.met, found.step_size) == (60, False, 0.999)


def residuals(gram, y, step):
    for time in itertools.count(1):
        y = y - step * gram @ y / len(y)
        yield time, y


def test_discrepancy_principle_matches_its_iteration():
    gram, y = problem()
    expected = next(t for t, r in residuals(gram, y, 0.9) if np.mean(r**2) <= 0.25)
    assert stopping_time(gram, y, 0.25, "discrepancy", step_size=0.9).time == expected


@pytest.mark.parametrize(("noise", "scale"), [(1.0, None), (0.05, None), (1.0, 200.0)])
def test_single_scale_rule_matches_its_iteration(noise, scale):
    gram, y = problem(noise=noise)
    emergency = scale or next(
        t for t in itertools.count(1) if t * np.trace(reference.smoother(gram, 0.9, t)) >= 60
    )
    weights = reference.smoother(gram, 0.9, emergency)
    expected = next(
        t
        for t, r in residuals(gram, y, 0.9)
        if r @ weights @ r <= noise**2 * np.trace(weights) or t == emergency
    )
    found = stopping_time(gram, y, noise**2, "celisse-wahl", step_size=0.9, scale=scale)
    assert found.time == expected


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_adaptive_rule_is_near_the_best_time(name, noise):
    x, y = regression(300, 2, noise, dtype=torch.float64)
    gram = gaussian_gram(x)
    found = stopping_time(gram, y, filter=name)
    values, vectors = torch.linalg.eigh(gram / 300)

    def risk(time):
        w = FILTERS[name](found.step_size * values.clamp_min(0), torch.tensor(float(time)).double())
        return noise**2 + (vectors @ (w * (vectors.T @ y)) - signal(x)).square().mean()

    assert risk(found.time) <= 1.1 * min(map(risk, np.logspace(0, 9, 60)))


def test_a_time_in_the_millions_is_found():
    found = stopping_time(*problem(200, noise=3e-4), 9e-8)
    assert found.met
    assert found.time > 10**6


@given(size=st.floats(-6, 6), height=st.floats(-6, 6), seed=st.integers(0, 99))
def test_units_and_row_order_do_not_matter(size, height, seed):
    gram, y = problem(seed=seed)
    order = np.random.default_rng(seed).permutation(60)
    plain = stopping_time(gram, y)
    scaled = stopping_time(10**size * gram[order][:, order], 10**height * y[order])
    assert scaled.time == pytest.approx(plain.time, rel=0.01, abs=1)
    assert scaled.noise_variance == pytest.approx(100**height * plain.noise_variance, rel=0.01)


def test_a_shift_leaves_the_noise_estimate_alone():
    gram, y = problem()
    expected = stopping_time(gram, y).noise_variance
    assert stopping_time(gram, y + 1e4).noise_variance == pytest.approx(expected)


def test_copied_rows_do_not_hide_the_noise():
    gram, y = problem(100)
    twice = np.tile(np.arange(100), 2)
    copied = stopping_time(gram[twice][:, twice], y[twice])
    assert copied.noise_variance == pytest.approx(stopping_time(gram, y).noise_variance, rel=0.02)


def test_each_output_has_its_own_noise():
    gram, y = problem(100)
    one, both = stopping_time(gram, y), stopping_time(gram, np.stack([y, 1000 * y], 1))
    assert both.noise_variance == pytest.approx([one.noise_variance, 1e6 * one.noise_variance])
    assert both.time == one.time


@pytest.mark.parametrize("rule", RULES)
def test_no_tensor_is_made_on_the_default_device(rule, device):
    gram, y = (torch.tensor(part).float() for part in problem())
    expected = stopping_time(gram, y, rule=rule)
    with torch.device("meta"):
        assert stopping_time(gram.to(device), y.to(device), rule=rule).time == expected.time


GRAM, Y = problem()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.where(np.arange(60) == 7, np.nan, Y)}, "y holds NaN.*row 7"),
        ({"gram": GRAM * np.inf}, "gram holds NaN or infinite"),
        ({"y": Y[:-1]}, "Mismatched lengths"),
        ({"y": np.ones(60)}, "constant"),
        ({"gram": GRAM[:3, :3], "y": Y[:3]}, "Too few rows"),
        ({"gram": GRAM[:, :5]}, "square"),
        ({"gram": np.tril(GRAM)}, "not symmetric"),
        ({"gram": 1 - GRAM}, "not a kernel"),
        ({"noise_variance": 0}, "must be positive"),
        ({"noise_variance": [1, 2]}, "2 values"),
        ({"rule": "best"}, "Unknown rule"),
        ({"filter": "adam"}, "Unknown filter"),
        ({"step_size": 100}, "diverge"),
        ({"scale": 5}, "takes no scale"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        stopping_time(**{"gram": GRAM, "y": Y} | changes)
