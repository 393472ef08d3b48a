import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.nystrom import nystrom_spectrum
from ntkstop.spectral.repeats import find_copies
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
    return gram_problem(gram, y[:, None])[0].noise


def test_noise_estimate_equals_the_dense_one_at_the_best_ridge():
    x, y = regression(50, dtype=torch.float64)
    gram = gaussian_gram(x)
    found = noise_of(gram, y)
    _, variance, risk, _ = reference.ridge_errors(gram.numpy(), y.numpy(), float(found.ridge))
    others = [reference.ridge_errors(gram.numpy(), y.numpy(), r)[2] for r in np.logspace(-5, 1, 30)]
    assert float(found.variance) == pytest.approx(variance)
    assert float(found.left_out) == pytest.approx(risk)
    assert risk <= 1.002 * min(others)


@pytest.mark.parametrize("noise", [0.1, 0.5, 3.0])
def test_noise_estimate_is_near_the_truth(noise):
    x, y = regression(500, 2, noise, dtype=torch.float64)
    found = noise_of(gaussian_gram(x), y)
    assert float(found.variance) == pytest.approx(noise**2, rel=0.15)
    assert not found.at_limit


def test_without_noise_the_estimate_is_tiny():
    x, y = regression(100, noise=0, dtype=torch.float64)
    assert float(noise_of(gaussian_gram(x), y).variance) < 1e-3 * y.var()


def test_copies_are_dropped_and_repeated_measurements_kept():
    x = torch.tensor([[1.0], [1.0], [2.0], [2.0], [2.0], [0.0], [-0.0]])
    y = torch.tensor([[5.0], [5.0], [1.0], [1.0], [3.0], [7.0], [7.0]])
    assert find_copies(x, y).distinct.tolist() == [0, 2, 3, 4, 5]
    assert find_copies(x, y).counts.tolist() == [2, 2, 1, 1, 1, 2, 2]


def test_a_row_is_left_out_together_with_its_copies():
    x, y = regression(40, dtype=torch.float64)
    once, twice = (noise_of(gaussian_gram(x.repeat(k, 1)), y.repeat(k)) for k in (1, 2))
    assert float(twice.variance) == pytest.approx(float(once.variance))


@given(seed=st.integers(0, 999), rank=st.integers(2, 20))
def test_nystrom_is_exact_when_the_landmarks_span_the_kernel(seed, rank):
    features, _ = regression(90, rank, seed=seed, dtype=torch.float64)
    gram = features @ features.T
    found = nystrom_spectrum(gram[:, :30].clone(), gram[:30, :30])
    again = (found.vectors * found.eigenvalues) @ found.vectors.T
    torch.testing.assert_close(again, gram / 90, atol=1e-6, rtol=1e-6)
