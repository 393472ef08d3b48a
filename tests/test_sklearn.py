import numpy as np
import pytest
import torch
from sklearn.metrics import pairwise
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ntkstop.kernels.classical import FourierFeatures
from ntkstop.sklearn import KernelRegressor, RandomFeatureRegressor
from tests import reference
from tests.data import regression, signal


def arrays(*arguments, **options):
    return [part.numpy() for part in regression(*arguments, **options, dtype=torch.float64)]


X, Y = arrays(200, 2)
NEW = arrays(500, 2, seed=1)[0]


@parametrize_with_checks([KernelRegressor(), RandomFeatureRegressor(max_features=150)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("gaussian", pairwise.rbf_kernel), ("laplacian", pairwise.laplacian_kernel)],
)
def test_predictions_equal_literal_gradient_descent(name, kernel):
    fitted = KernelRegressor(name, gamma=0.4).fit(X, Y)
    gram, dual = kernel(X, gamma=0.4), np.zeros(200)
    for _ in range(fitted.time_):
        dual += fitted.step_size_ * (Y - Y.mean() - gram @ dual) / 200
    expected = kernel(NEW, X, gamma=0.4) @ dual + Y.mean()
    np.testing.assert_allclose(fitted.predict(NEW), expected, atol=1e-5)
    called = KernelRegressor(lambda a, b: kernel(a, b, gamma=0.4)).fit(X, Y)
    np.testing.assert_allclose(called.predict(NEW), expected, atol=1e-5)
    given = KernelRegressor("precomputed").fit(gram, Y)
    np.testing.assert_allclose(given.predict(kernel(NEW, X, gamma=0.4)), expected, atol=1e-5)


@pytest.mark.parametrize(("noise", "seed"), [(1.0, 0), (2.0, 1), (0.6, 2), (0.05, 3)])
def test_paper_rule_equals_the_dense_algorithm_1(noise, seed):
    x, y = arrays(150, 2, noise, seed)

    def features(count, rows):
        drawn = FourierFeatures.draw(2, count, 0.5, seed)
        angles = rows @ drawn.frequencies.numpy().T + drawn.phases.numpy()
        return np.sqrt(2 / count) * np.cos(angles)

    expected = reference.paper_search(
        lambda count: features(count, x) @ features(count, x).T, y, noise**2, even=False
    )
    options = {"noise_variance": noise**2, "fit_intercept": False, "random_state": seed}
    fitted = RandomFeatureRegressor(rule="paper", gamma=0.5, **options).fit(x, y)
    assert (fitted.n_components_, fitted.time_, fitted.met_) == expected
    block, weights = features(expected[0], x), np.zeros(expected[0])
    for _ in range(fitted.time_):
        weights += fitted.step_size_ * block.T @ (y - block @ weights) / 150
    np.testing.assert_allclose(fitted.predict(NEW), features(expected[0], NEW) @ weights, atol=1e-8)


@pytest.mark.parametrize(
    "estimator",
    [
        KernelRegressor("ntk"),
        KernelRegressor(filter="tikhonov"),
        KernelRegressor(filter="nu"),
        RandomFeatureRegressor(),
    ],
)
def test_a_pipeline_finds_the_signal(estimator):
    pipeline = make_pipeline(StandardScaler(), estimator).fit(100 * X, Y + 50)
    truth = signal(torch.tensor(NEW)).numpy() + 50
    assert np.mean((pipeline.predict(100 * NEW) - truth) ** 2) < 0.08


ESTIMATORS = [
    KernelRegressor,
    lambda **options: RandomFeatureRegressor(max_features=150, **options),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [*ESTIMATORS, lambda: KernelRegressor("laplacian")])
def test_the_default_follows_the_scale_of_the_inputs(make):
    x = StandardScaler().fit_transform(X)
    plain, scaled = make().fit(x, Y), make().fit(100 * x + 7, Y)
    assert plain.gamma_ == pytest.approx(1 / 2)
    assert scaled.score(100 * x + 7, Y) == pytest.approx(plain.score(x, Y), abs=0.02)


@pytest.mark.parametrize("make", ESTIMATORS)
def test_named_gammas_are_those_of_svr(make):
    assert make(gamma="scale").fit(3 * X, Y).gamma_ == pytest.approx(1 / (2 * (3 * X).var()))
    assert make(gamma="auto").fit(3 * X, Y).gamma_ == 1 / 2
    with pytest.raises(ValueError, match="'scale', 'auto'"):
        make(gamma="large").fit(X, Y)


@pytest.mark.parametrize("make", ESTIMATORS)
@pytest.mark.parametrize(("gamma", "fault"), [(1e4, "diagonal.*Lower"), (1e-7, "constant.*Raise")])
def test_a_degenerate_kernel_is_named(make, gamma, fault):
    with pytest.warns(UserWarning, match=f"nearly {fault} gamma"):
        make(gamma=gamma).fit(X, Y)


def test_a_precomputed_kernel_is_cross_validated():
    scores = cross_val_score(KernelRegressor("precomputed"), pairwise.rbf_kernel(X), Y, cv=3)
    assert scores.min() > 0.5


def test_random_features_decompose_no_n_by_n_matrix(monkeypatch):
    sizes, solve = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or solve(m))
    fitted = RandomFeatureRegressor(max_features=150).fit(*arrays(20_000, 2))
    assert max(sizes) == 148
    assert fitted.noise_variance_ == pytest.approx(0.25, rel=0.05)


def test_fourier_features_near_the_gaussian_kernel():
    block = FourierFeatures.draw(2, 20_000, 0.4, 0)(torch.tensor(X[:20])).numpy()
    np.testing.assert_allclose(block @ block.T, pairwise.rbf_kernel(X[:20], gamma=0.4), atol=0.03)
