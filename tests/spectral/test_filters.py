import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntkstop.spectral.filters import FILTERS

GRID = torch.cat([torch.logspace(-12, 0, 400), torch.linspace(1e-3, 1, 400)]).double()
TIMES = st.floats(0, 14).map(np.exp)
SLACK = 1e-9


def weight(name, time, u=GRID):
    return FILTERS[name](u, torch.tensor(float(time), dtype=torch.float64))


@pytest.mark.parametrize("name", FILTERS)
@given(time=TIMES)
def test_bounds_on_the_filter_and_its_residual(name, time):
    w = weight(name, time)
    assert (1 - w).abs().max() <= 1 + SLACK
    assert (w / GRID).max() <= (1.7 if name == "nu" else 1) * time * (1 + 1e-6)
    assert w.max() <= (1.25 if name == "nu" else 1) + SLACK


@pytest.mark.parametrize("name", ["gd", "tikhonov", "showalter", "cutoff"])
@given(time=TIMES, factor=st.floats(1, 10))
def test_weights_grow_with_time(name, time, factor):
    assert (weight(name, time * factor) >= weight(name, time) - SLACK).all()


@pytest.mark.parametrize("name", ["gd", "tikhonov", "showalter"])
@given(time=TIMES)
def test_lower_bound_with_one_half(name, time):
    assert (weight(name, time) >= 0.5 * (GRID * time).clamp_max(1) - SLACK).all()


@given(time=TIMES)
def test_nu_method_has_a_smaller_lower_bound(time):
    assert (weight("nu", time) >= 0.25 * (GRID * time).clamp_max(1) - SLACK).all()


@pytest.mark.parametrize(
    ("name", "order", "constant"),
    [("gd", 4, 5), ("showalter", 4, 5), ("cutoff", 4, 1), ("tikhonov", 1, 1), ("nu", 1, 1)],
)
@given(time=TIMES)
def test_qualification(name, order, constant, time):
    # Rounding in 1 − w, times (ut)^order, would swamp the bound.
    residual = ((1 - weight(name, time)).abs() - 1e-14).clamp_min(0)
    assert (residual * (GRID * time) ** order).max() <= constant + 1e-6


def test_the_conditions_that_some_filters_miss():
    assert weight("nu", 16).max() > 1.05
    assert (weight("nu", 25) < weight("nu", 16) - 0.01).any()
    assert weight("cutoff", 10)[(GRID > 0.05) & (GRID < 0.09)].max() == 0
    for name in ("tikhonov", "nu"):
        assert ((1 - weight(name, 1e6)).abs() * (GRID * 1e6) ** 2).max() > 1e4


def test_gradient_descent_matches_its_iteration():
    fit = torch.zeros_like(GRID)
    for step in range(1, 200):
        fit = fit + GRID * (1 - fit)
        torch.testing.assert_close(weight("gd", step), fit, rtol=1e-10, atol=0)


def test_nu_method_matches_its_iteration():
    before, fit = torch.zeros_like(GRID), 1.2 * GRID
    for k in range(2, 80):
        torch.testing.assert_close(weight("nu", (k - 1) ** 2), fit, rtol=1e-7, atol=0)
        momentum = (k - 1) * (2 * k - 3) * (2 * k + 1) / ((k + 1) * (2 * k + 3) * (2 * k - 1))
        rate = 4 * (2 * k + 1) * k / ((k + 1) * (2 * k + 3))
        before, fit = fit, fit + momentum * (fit - before) + rate * GRID * (1 - fit)
