"""scikit-learn regressors that choose their own regularization, with no cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ntkstop.kernels.classical import KERNELS, FourierFeatures, gaussian
from ntkstop.runtime.aliases import Groups
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import group_numbers
from ntkstop.runtime.precision import float64_device
from ntkstop.runtime.validation import (
    MIN_ROWS,
    as_device,
    as_noise_variance,
    as_targets,
    choose,
    require_positive,
)
from ntkstop.spectral.decomposition import CHUNK_ROWS
from ntkstop.spectral.rules import RULES
from ntkstop.spectral.spectrum import require_eigh_memory
from ntkstop.spectral.stopping import KernelEstimator, Solution, as_gram, gram_problem
from ntkstop.width.families import RandomFeatures
from ntkstop.width.search import SEARCHES

__all__ = ["KernelRegressor", "RandomFeatureRegressor"]

NEGLIGIBLE = 0.02
INSPECTED_ROWS = 2000


class _Regressor(RegressorMixin, BaseEstimator):
    gamma: float | str | None
    fit_intercept: bool
    device: str

    def _training_rows(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        x, y = validate_data(
            self, x, y, dtype=[np.float64, np.float32], y_numeric=True, ensure_min_samples=MIN_ROWS
        )
        self.gamma_ = self._gamma_for(x)
        targets = as_targets(y, len(x)).double()
        self.intercept_ = float(targets.mean()) if self.fit_intercept else 0.0
        return self._tensor(x), targets - self.intercept_

    def _gamma_for(self, x: np.ndarray) -> float:
        if self.gamma is not None and not isinstance(self.gamma, str):
            return require_positive(self.gamma, "gamma")
        variances = {"scale": x.var(dtype=float), "auto": 1.0}
        if self.gamma is not None:
            return 1 / (x.shape[1] * (float(choose(variances, self.gamma, "gamma")) or 1.0))
        # Each column about its own mean. Constant ones, which standardizing leaves, do not count.
        varying = x.var(0, dtype=float)[np.ptp(x, axis=0) > 0]
        variance = float(varying.mean()) if len(varying) else 1.0
        return 1 / (x.shape[1] * variance ** self._variance_power())

    def _variance_power(self) -> float:
        return 1.0

    def _warn_if_degenerate(self, gram: Tensor) -> None:
        """`gram` is the kernel among some or all of the training rows."""
        sizes = gram.diagonal().clamp_min(torch.finfo(gram.dtype).tiny).sqrt()
        cosines = (gram / sizes / sizes[:, None]).abs()
        lowest = float(cosines.amin(1).median())
        # A copy of a row is no neighbour to learn from.
        nearest = float(cosines.masked_fill(cosines > 1 - 1e-6, 0).amax(1).median())
        if lowest > 1 - NEGLIGIBLE**2:
            fault = "constant, so it can hardly tell rows apart. Raise gamma"
        elif nearest < NEGLIGIBLE:
            fault = "diagonal, so new rows get little but the mean. Lower gamma"
        else:
            return
        remedy = "or leave it out, and standardize the inputs with StandardScaler"
        warnings.warn(f"ntkstop: the kernel is nearly {fault} {remedy}.", stacklevel=3)

    def _tensor(self, values: np.ndarray) -> Tensor:
        # A copy, since torch cannot share a read-only or reversed array.
        # All is computed in float64, and so on the CPU for a device that has none.
        device = float64_device(as_device(self.device))
        return torch.from_numpy(np.array(values, order="C")).to(device)

    def _keep(self, solution: Solution) -> None:
        self.time_ = solution.stop.time
        self.met_ = solution.stop.met
        self.step_size_ = solution.stop.step_size
        self.noise_variance_ = solution.stop.noise_variance
        self.effective_dimension_ = solution.stop.effective_dimension

    def _predict(self, x: Any, features: Callable[[Tensor], Tensor], weights: Any) -> np.ndarray:
        x = validate_data(self, x, dtype=[np.float64, np.float32], reset=False)
        weights = self._tensor(weights)
        chunks = (self._tensor(x[i : i + CHUNK_ROWS]) for i in range(0, len(x), CHUNK_ROWS))
        predictions = torch.cat([features(chunk.double()).double() @ weights for chunk in chunks])
        return predictions.cpu().numpy() + self.intercept_


class KernelRegressor(_Regressor):
    """Kernel regression, stopped by the smoothed discrepancy principle. It costs O(n³).

    `noise_variance`, `rule`, `filter`, `step_size` and `c` are as for `ntkstop.stopping_time`.

    Args:
        kernel: "gaussian" (or "rbf"), "laplacian", "ntk", "precomputed", or a function from two
            arrays of rows to the matrix between them.
        gamma: As in scikit-learn's RBF and Laplacian kernels; for "ntk", the variance of the
            first layer's weights. "scale" and "auto" are as in `SVR`. By default 1 / inputs for
            standardized inputs, and for others what gives the same kernel at their scale.
        fit_intercept: Subtract the mean of y first.
        device: Where to compute.

    Attributes:
        time_: The stopping time, as `stopping_time` gives it.
        step_size_: That of those steps.
        noise_variance_: σ², as given or estimated.
        effective_dimension_: N at the stopping time.
        met_: False if a cap ended the search before the criterion held.
        gamma_: The bandwidth in use.
        X_fit_: The training inputs.
        dual_coef_: A prediction is K(x, X_fit_) @ dual_coef_ + intercept_.
        intercept_: The mean of y, or zero.
    """

    def __init__(
        self,
        kernel: str | Callable[[np.ndarray, np.ndarray], Any] = "gaussian",
        *,
        gamma: float | str | None = None,
        noise_variance: float | None = None,
        rule: str = "adaptive",
        filter: str = "gd",
        step_size: float | None = None,
        c: float = 1.0,
        fit_intercept: bool = True,
        device: str = "cpu",
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.noise_variance = noise_variance
        self.rule = rule
        self.filter = filter
        self.step_size = step_size
        self.c = c
        self.fit_intercept = fit_intercept
        self.device = device

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def _variance_power(self) -> float:
        return 0.5 if self.kernel == "laplacian" else 1.0

    def _kernel(self, x: Tensor) -> Tensor:
        if self.kernel == "precomputed":
            return x
        if not callable(self.kernel):
            named = choose(KERNELS, self.kernel, "kernel")
            return named(x.double(), self._tensor(self.X_fit_).double(), self.gamma_)
        matrix = np.asarray(self.kernel(x.cpu().numpy(), self.X_fit_))
        if matrix.shape != (len(x), len(self.X_fit_)):
            raise InputError(
                f"kernel returned the shape {matrix.shape} for {len(x)} and {len(self.X_fit_)} "
                "rows. It must take two arrays of rows and return the matrix between them."
            )
        return self._tensor(matrix)

    def fit(self, X: Any, y: Any, groups: Groups = None) -> KernelRegressor:
        """With `groups`, a label for each row, the regularization is chosen for new groups.

        Returns:
            This regressor.

        Raises:
            ValueError: If the rows are not finite numbers, or a parameter is out of range.
        """
        estimator = KernelEstimator(
            choose(RULES, self.rule, "rule"), self.filter, self.step_size, self.c
        )
        variance = as_noise_variance(self.noise_variance, 1)
        x, targets = self._training_rows(X, y)
        require_eigh_memory(len(x), x.device, "Use RandomFeatureRegressor")
        if self.kernel != "precomputed":
            self.X_fit_ = x.cpu().numpy()
        gram = as_gram(self._kernel(x))
        self._warn_if_degenerate(gram[:INSPECTED_ROWS, :INSPECTED_ROWS])
        problem, spectrum = gram_problem(gram, targets, group_numbers(groups, len(x), self.rule))
        solution = estimator.solve(problem, variance)
        self._keep(solution)
        fitted = solution.weights() * problem.targets.coefficients[:, 0]
        dual = spectrum.vectors @ (fitted / (len(x) * spectrum.eigenvalues))
        self.dual_coef_ = dual.cpu().numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Returns a prediction for each row. Raises `NotFittedError` before `fit`."""
        check_is_fitted(self, "dual_coef_")
        return self._predict(X, self._kernel, self.dual_coef_)


class RandomFeatureRegressor(_Regressor):
    """Regression on random Fourier features; the rule picks their count and the stopping time.

    It streams the rows, and costs O(nM²) for M features. `noise_variance`, `filter`, `step_size`
    and `c` are as for `ntkstop.stopping_time`.

    Args:
        gamma: As for `KernelRegressor` with the Gaussian kernel.
        rule: "adaptive", or "paper" for the paper's Algorithm 1.
        c_tilde: The paper's c̃. By default c̃·log n is 1, as in its experiments.
        max_features: The grid ends here: by default 8192, or 3000 with more than 3000 rows.
        refine: The number of grid counts for each factor of e.
        fit_intercept: Subtract the mean of y first.
        random_state: Fixes the features.
        device: Where to compute.

    Attributes:
        n_components_: The number M of features chosen.
        candidates_: All that were tried.
        time_: The stopping time, as `stopping_time` gives it.
        step_size_: That of those steps.
        noise_variance_: σ², as given or estimated.
        effective_dimension_: N at the stopping time.
        met_: False if no count on the grid met the rule's conditions.
        gamma_: The bandwidth in use.
        frequencies_: The features are √(2/M) cos(x @ frequencies_.T + phases_).
        phases_: One for each feature.
        coef_: A prediction is features @ coef_ + intercept_.
        intercept_: The mean of y, or zero.
    """

    def __init__(
        self,
        *,
        gamma: float | str | None = None,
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
        self.gamma = gamma
        self.noise_variance = noise_variance
        self.rule = rule
        self.filter = filter
        self.step_size = step_size
        self.c = c
        self.c_tilde = c_tilde
        self.max_features = max_features
        self.refine = refine
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any, groups: Groups = None) -> RandomFeatureRegressor:
        """With `groups`, a label for each row, the regularization is chosen for new groups.

        Returns:
            This regressor.

        Raises:
            ValueError: If the rows are not finite numbers, or a parameter is out of range.
        """
        search = choose(SEARCHES, self.rule, "rule")
        variance = as_noise_variance(self.noise_variance, 1)
        x, targets = self._training_rows(X, y)
        generator = check_random_state(self.random_state)
        whole = isinstance(self.random_state, int | np.integer)
        seed = int(self.random_state if whole else generator.randint(2**31 - 1))
        family = RandomFeatures(
            x, targets, seed, x.device, self.gamma_, group_numbers(groups, len(x), self.rule)
        )
        some = x[family.shuffled[:INSPECTED_ROWS].to(x.device)].double()
        self._warn_if_degenerate(gaussian(some, some, self.gamma_))
        constants = (self.filter, self.step_size, self.c, self.c_tilde)
        result = search(family, variance, *constants, self.refine, self.max_features).run()
        self._keep(result.solution)
        self.n_components_ = result.chosen.width
        self.met_ = result.chosen.accepted
        self.candidates_ = result.candidates
        features = family.features(self.n_components_)
        self.frequencies_ = features.frequencies.numpy()
        self.phases_ = features.phases.numpy()
        fitted = result.solution.weights() * result.problem.targets.coefficients[:, 0]
        self.coef_ = (family.bases[self.n_components_] @ fitted).cpu().numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Returns a prediction for each row. Raises `NotFittedError` before `fit`."""
        check_is_fitted(self, "coef_")
        features = FourierFeatures(self._tensor(self.frequencies_), self._tensor(self.phases_))
        return self._predict(X, features, self.coef_)
