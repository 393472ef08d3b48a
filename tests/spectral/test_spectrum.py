from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntkstop.spectral.blocks import find_blocks
from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.decomposition import Decomposition, landmark_factor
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


def noise_of(gram, y, groups=None):
    return gram_problem(gram, y[:, None], groups)[0].noise


GROUPS = {
    "rows": np.arange(50),
    "pairs": np.arange(50) // 2,
    "uneven": np.random.default_rng(0).permutation(np.arange(50) ** 2 // 300),
    "one_large": np.arange(50).clip(25) - 25,
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_noise_fit_equals_refitting_without_each_block(name):
    (x, y), groups = regression(50, dtype=torch.float64), GROUPS[name]
    y = y + torch.randn(50)[groups] / 2
    found = noise_of(gaussian_gram(x), y, groups)
    expected = reference.noise_fit(gaussian_gram(x).numpy(), y.numpy(), groups)
    assert found.errors[:, 0].numpy() == pytest.approx(expected.errors, abs=1e-7)
    for part in ("variance", "left_out", "dependence"):
        assert float(getattr(found, part)) == pytest.approx(getattr(expected, part))
    assert found.noise_fraction() == pytest.approx(expected.share)


@pytest.mark.parametrize("noise", [0.1, 0.5, 3.0])
def test_noise_estimate_is_near_the_truth(noise):
    x, y = regression(500, 2, noise, dtype=torch.float64)
    found = noise_of(gaussian_gram(x), y)
    assert float(found.variance) == pytest.approx(noise**2, rel=0.15)


def test_without_noise_the_estimate_is_tiny():
    x, y = regression(100, noise=0, dtype=torch.float64)
    assert float(noise_of(gaussian_gram(x), y).variance) < 1e-3 * y.var()


def test_copies_share_a_block_and_repeated_measurements_do_not():
    x = torch.tensor([1.0, 1.0, 2.0, 2.0, 2.0, 0.0, -0.0, *range(3, 10)])[:, None]
    blocks = find_blocks(x, np.array([5, 5, 1, 1, 3, 7, 7, *range(7)]))
    assert (blocks.numbers[:8].tolist(), blocks.distinct) == ([0, 0, 1, 2, 3, 4, 4, 5], 12)


def test_the_outputs_of_a_row_share_a_block_and_one_equal_output_makes_no_copy():
    keys, y = torch.randn(24, 4), np.arange(24.0)
    keys[::2], y[::2] = 0, 0
    keys[3], y[3] = keys[1], y[1]
    blocks = find_blocks(keys, y, np.arange(24) // 2)
    assert blocks.numbers.tolist() == [0, 0, *np.arange(22) // 2]


def test_a_row_is_left_out_together_with_its_copies():
    x, y = regression(40, dtype=torch.float64)
    once, twice = (noise_of(gaussian_gram(x.repeat(k, 1)), y.repeat(k)) for k in (1, 2))
    assert float(twice.variance) == pytest.approx(float(once.variance))
    assert float(twice.dependence) == pytest.approx(2)


@pytest.mark.parametrize("rows", [600, 5000])
def test_nystrom_in_float32_keeps_eigenvalues_a_million_times_below_the_top(rows):
    x, y = regression(rows, dtype=torch.float64)
    columns = torch.exp(-0.3 * torch.cdist(x, x[:200]).square()).float()
    factor = landmark_factor(columns[:200])
    features = np.linalg.solve(factor.double().numpy().T, columns.double().numpy().T).T
    vectors, roots, _ = np.linalg.svd(features, full_matrices=False)
    blocks = partial(find_blocks, y=y.numpy())
    found = Decomposition.of_features(columns, factor, y[:, None], blocks)
    count = len(found.spectrum.eigenvalues)
    assert found.spectrum.eigenvalues[-1] < 1e-6 * found.spectrum.eigenvalues[0]
    np.testing.assert_allclose(found.spectrum.eigenvalues, roots[:count] ** 2 / rows, rtol=0.02)
    leverages = found.spectrum.diagonal(torch.ones(count, dtype=torch.float64))
    np.testing.assert_allclose(leverages, (vectors[:, :count] ** 2).sum(1), atol=0.01)
    outside = y.square().sum() - ((vectors[:, :count].T @ y.numpy()) ** 2).sum()
    assert float(found.targets.outside) == pytest.approx(float(outside), rel=1e-3)


@given(seed=st.integers(0, 999), rank=st.integers(2, 20))
def test_nystrom_is_exact_when_the_landmarks_span_the_kernel(seed, rank):
    features, y = regression(90, rank, seed=seed, dtype=torch.float64)
    gram = features @ features.T
    blocks, factor = partial(find_blocks, y=y.numpy()), landmark_factor(gram[:30, :30])
    found = Decomposition.of_features(gram[:, :30].clone(), factor, y[:, None], blocks).spectrum
    again = (found.vectors * found.eigenvalues) @ found.vectors.T
    torch.testing.assert_close(again, gram / 90, atol=1e-6, rtol=1e-6)
