"""scikit-learn regressors that choose their own regularization, with no cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.kernels.classical import KERNELS, FourierFeatures
from ntkstop.spectral.rules import RULES
from ntkstop.spectral.spectrum import require_eigh_memory
from ntkstop.spectral.stopping import Solution, Solver, as_gram, gram_problem
from ntkstop.validation import (
    MIN_ROWS,
    as_device,
    as_noise_variance,
    as_targets,
    choose,
    require_positive,
)
from ntkstop.width.families import STREAM_ROWS, RandomFeatures
from ntkstop.width.search import SEARCHES

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ntkstop.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["KernelRegressor", "RandomFeatureRegressor"]


class _Regressor(RegressorMixin, BaseEstimator):
    gamma: float | None
    fit_intercept: bool
    device: str

    def _training_rows(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        x, y = validate_data(
            self, x, y, dtype=[np.float64, np.float32], y_numeric=True, ensure_min_samples=MIN_ROWS
        )
        gamma = 1 / x.shape[1] if self.gamma is None else self.gamma
        self.gamma_ = require_positive(gamma, "gamma")
        targets = as_targets(y, len(x)).double()
        self.intercept_ = float(targets.mean()) if self.fit_intercept else 0.0
        return self._tensor(x), targets - self.intercept_

    def _tensor(self, values: np.ndarray) -> Tensor:
        # A copy, since torch cannot share a read-only or reversed array.
        return torch.from_numpy(np.array(values, order="C")).to(as_device(self.device))

    def _keep(self, solution: Solution) -> None:
        self.time_ = solution.stop.time
        self.met_ = solution.stop.met
        self.step_size_ = solution.stop.step_size
        self.noise_variance_ = solution.stop.noise_variance
        self.effective_dimension_ = solution.stop.effective_dimension

    def _predict(self, x: Any, features: Callable[[Tensor], Tensor], weights: Any) -> np.ndarray:
        x = validate_data(self, x, dtype=[np.float64, np.float32], reset=False)
        weights = self._tensor(weights)
        chunks = (self._tensor(x[i : i + STREAM_ROWS]) for i in range(0, len(x), STREAM_ROWS))
        predictions = torch.cat([features(chunk.double()).double() @ weights for chunk in chunks])
        return predictions.cpu().numpy() + self.intercept_


class KernelRegressor(_Regressor):
    """Kernel regression, stopped by the smoothed discrepancy principle.

    Args:
        kernel: "gaussian" (or "rbf"), "laplacian", "ntk", "precomputed", or a function from two
            arrays of rows to the matrix between them.
        gamma: As in scikit-learn's RBF and Laplacian kernels; for "ntk", the variance of the
            first layer's weights. By default 1 / inputs.
        noise_variance, rule, filter, step_size, c: As in `ntkstop.stopping_time`.
        fit_intercept: Subtract the mean of y first.
        device: Where to compute.

    Attributes:
        time_, met_, step_size_, noise_variance_, effective_dimension_: As `stopping_time` gives.
        dual_coef_, intercept_: A prediction is K(x, X_fit_) @ dual_coef_ + intercept_.
    """

    def __init__(
        self,
        kernel: str | Callable[[np.ndarray, np.ndarray], Any] = "gaussian",
        *,
        gamma: float | None = None,
        noise_variance: float | None = None,
        rule: str = "adaptive",
        filter: str = "gd",
        step_size: float | None = None,
        c: float = 1.0,
        fit_intercept: bool = True,
        device: str = "cpu",
    ) -> None:
        self.kernel, self.gamma, self.noise_variance = kernel, gamma, noise_variance
        self.rule, self.filter, self.step_size, self.c = rule, filter, step_size, c
        self.fit_intercept, self.device = fit_intercept, device

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def _kernel(self, x: Tensor) -> Tensor:
        if self.kernel == "precomputed":
            return x
        if not callable(self.kernel):
            named = choose(KERNELS, self.kernel, "kernel")
            return named(x.double(), self._tensor(self.X_fit_).double(), self.gamma_)
        matrix = np.asarray(self.kernel(x.cpu().numpy(), self.X_fit_))
        if matrix.shape != (len(x), len(self.X_fit_)):
            raise ValueError(
                f"kernel returned the shape {matrix.shape} for {len(x)} and {len(self.X_fit_)} "
                "rows. It must take two arrays of rows and return the matrix between them."
            )
        return self._tensor(matrix)

    def fit(self, X: Any, y: Any) -> KernelRegressor:
        solver = Solver(choose(RULES, self.rule, "rule"), self.filter, self.step_size, self.c)
        variance = as_noise_variance(self.noise_variance, 1)
        x, targets = self._training_rows(X, y)
        require_eigh_memory(len(x), x.device, "Use RandomFeatureRegressor")
        if self.kernel != "precomputed":
            self.X_fit_ = x.cpu().numpy()
        problem, spectrum = gram_problem(as_gram(self._kernel(x)), targets)
        solution = solver.solve(problem, variance)
        self._keep(solution)
        fitted = solution.weights() * problem.targets.coefficients[:, 0]
        dual = spectrum.vectors @ (fitted / (len(x) * spectrum.eigenvalues))
        self.dual_coef_ = dual.cpu().numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "dual_coef_")
        return self._predict(X, self._kernel, self.dual_coef_)


class RandomFeatureRegressor(_Regressor):
    """Regression on random Fourier features; the rule picks their count and the stopping time.

    Args:
        gamma: As in scikit-learn's RBF kernel. By default 1 / inputs.
        noise_variance, filter, step_size, c: As in `ntkstop.stopping_time`.
        rule: "adaptive", or "paper" for the paper's Algorithm 1.
        c_tilde: The paper's c̃. By default c̃·log n is 1, as in its experiments.
        max_features: The grid ends here: by default 8192, or 3000 with more than 3000 rows.
        refine: The number of grid counts for each factor of e.
        fit_intercept: Subtract the mean of y first.
        random_state: Fixes the features.
        device: Where to compute.

    Attributes:
        n_components_, candidates_: The count chosen, and all that were tried.
        time_, step_size_, noise_variance_, effective_dimension_: As `stopping_time` gives.
        met_: False if no count on the grid met the rule's conditions.
        frequencies_, phases_, coef_, intercept_: A prediction is
            √(2/M) cos(x @ frequencies_.T + phases_) @ coef_ + intercept_.
    """

    def __init__(
        self,
        *,
        gamma: float | None = None,
        noise_variance: float | None = None,
        rule: str = "adaptive",
        filter: str = "gd",
        step_size: float | None = None,
        c: float = 1.0,
        c_tilde: float | None = None,
        max_features: int | None = None,
        refine: int = 1,
        fit_intercept: bool = True,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        self.gamma, self.noise_variance, self.rule = gamma, noise_variance, rule
        self.filter, self.step_size, self.c, self.c_tilde = filter, step_size, c, c_tilde
        self.max_features, self.refine, self.fit_intercept = max_features, refine, fit_intercept
        self.random_state, self.device = random_state, device

    def fit(self, X: Any, y: Any) -> RandomFeatureRegressor:
        search = choose(SEARCHES, self.rule, "rule")
        variance = as_noise_variance(self.noise_variance, 1)
        x, targets = self._training_rows(X, y)
        generator = check_random_state(self.random_state)
        whole = isinstance(self.random_state, int | np.integer)
        seed = int(self.random_state if whole else generator.randint(2**31 - 1))
        family = RandomFeatures(x, targets, seed, x.device, self.gamma_)
        constants = (self.filter, self.step_size, self.c, self.c_tilde)
        outcome = search(family, variance, *constants, self.refine, self.max_features).run()
        self._keep(outcome.solution)
        self.n_components_, self.met_ = outcome.chosen.width, outcome.chosen.accepted
        self.candidates_ = outcome.candidates
        features = family.features(self.n_components_)
        self.frequencies_, self.phases_ = features.frequencies.numpy(), features.phases.numpy()
        fitted = outcome.solution.weights() * outcome.problem.targets.coefficients[:, 0]
        self.coef_ = (family.bases[self.n_components_] @ fitted).cpu().numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        features = FourierFeatures(self._tensor(self.frequencies_), self._tensor(self.phases_))
        return self._predict(X, features, self.coef_)
