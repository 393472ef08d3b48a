import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from ntkstop.spectral.noise import estimate_noise

from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.repeats import distinct_rows
from ntkstop.spectral.spectrum import Moments, Spectrum
from ntkstop.spectral.stopping import gram_problem
from tests import reference
from tests.data import gaussian_gram, regression


@given(seed=st.integers(0, 999), scale=st.floats(1, 1e4), rank=st.integers(2, 60))
def test_ratio_equals_the_dense_one(seed, scale, rank):
    features, residual = regression(40, rank, seed=seed, dtype=torch.float64)
    gram = features @ features.T
    projection = Spectrum.from_gram(gram).project(residual[:, None])
    step = 1 / float(gram.diagonal().max())
    criterion = Criterion(projection, torch.tensor([0.25]).double(), step)
    found = criterion.tests(criterion.times(scale)) @ criterion.energy(projection.coefficients)
    expected = reference.ratio(gram.numpy(), residual.numpy(), 0.25, step, scale)
    assert float(found) == pytest.approx(expected, rel=1e-8)


def test_streamed_moments_give_the_spectrum_of_the_gram_matrix():
    features, y = regression(400, 300, dtype=torch.float64)
    moments = Moments(300, 1, features.device)
    for block, targets in zip(features.split(70), y[:, None].split(70), strict=True):
        moments.add(block, targets)
    streamed, _ = moments.decompose()
    exact = Spectrum.from_gram(features @ features.T).project(y[:, None])
    torch.testing.assert_close(streamed.eigenvalues, exact.eigenvalues)
    torch.testing.assert_close(streamed.coefficients.abs(), exact.coefficients.abs())
    torch.testing.assert_close(streamed.outside, exact.outside)


def test_a_failing_eigen_solver_is_retried(monkeypatch):
    features, _ = regression(50, 4)
    gram, solve, calls = features @ features.T, torch.linalg.eigh, []
    expected = Spectrum.from_gram(gram).eigenvalues

    def fails_once(matrix):
        calls.append(matrix.dtype)
        if len(calls) == 1:
            raise torch.linalg.LinAlgError("did not converge")
        return solve(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", fails_once)
    torch.testing.assert_close(Spectrum.from_gram(gram).eigenvalues, expected)
    assert len(expected) == 4
    assert calls == [torch.float64] * 2


def noise_of(gram, y):
    return estimate_noise(Spectrum.from_gram(gram).project((y - y.mean())[:, None]))


def test_noise_estimate_equals_the_dense_one_at_the_best_ridge():
    x, y = regression(120, dtype=torch.float64)
    gram = gaussian_gram(x)
    found = noise_of(gram, y)
    variance, risk, _ = reference.ridge_noise(gram.numpy(), y.numpy(), float(found.ridge))
    others = [reference.ridge_noise(gram.numpy(), y.numpy(), r)[1] for r in np.logspace(-7, 1, 50)]
    assert float(found.variance) == pytest.approx(variance)
    assert float(found.risk) == pytest.approx(risk)
    assert risk <= 1.002 * min(others)


@pytest.mark.parametrize("noise", [0.1, 0.5, 3.0])
def test_noise_estimate_is_near_the_truth(noise):
    x, y = regression(500, 2, noise, dtype=torch.float64)
    found = noise_of(gaussian_gram(x), y)
    assert float(found.variance) == pytest.approx(noise**2, rel=0.15)
    assert not found.collapsed


def test_without_noise_the_estimate_is_marked_as_collapsed():
    x, y = regression(100, noise=0, dtype=torch.float64)
    assert noise_of(gaussian_gram(x), y).collapsed


def test_copies_are_dropped_and_repeated_measurements_kept():
    x = torch.tensor([[1.0], [1.0], [2.0], [2.0], [2.0], [0.0], [-0.0]])
    y = torch.tensor([[5.0], [5.0], [1.0], [1.0], [3.0], [7.0], [7.0]])
    assert distinct_rows(x, y).tolist() == [0, 2, 3, 4, 5]


def test_leave_one_out_error_equals_refitting_without_each_row():
    x, y = regression(30, dtype=torch.float64)
    gram, misses = gaussian_gram(x), []
    for row in range(30):
        rest = torch.arange(30) != row
        dual = torch.linalg.solve(gram[rest][:, rest] + 0.3 * torch.eye(29).double(), y[rest])
        misses.append(y[row] - gram[row, rest] @ dual)
    problem, spectrum = gram_problem(gram, y[:, None])
    weights = spectrum.eigenvalues / (spectrum.eigenvalues + 0.01)
    found = problem.leave_one_out.errors(weights[None])
    assert float(found) == pytest.approx(float(torch.stack(misses).square().mean()))
