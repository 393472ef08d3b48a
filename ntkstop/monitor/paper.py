"""rule="paper" over a training run: one kernel, and t is the step count."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ntkstop.monitor.options import PAPER_ROWS
from ntkstop.monitor.report import Check
from ntkstop.monitor.rule_run import RuleRun, Training, numbers_of
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.kernel import blocks_of, exact_gram
from ntkstop.residuals.reading import MSE
from ntkstop.runtime.rows import on_host
from ntkstop.spectral import diagnostics
from ntkstop.spectral.adaptive import FirstKernel, NetworkFit
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.rules import RULES, PaperRule
from ntkstop.spectral.spectrum import require_eigh_memory
from ntkstop.spectral.stopping import KernelEstimator, Problem, with_centered

_REFUSAL = "rule='paper' needs plain full-batch gradient descent, and this run has {}. {}"
_REMEDY = "Use rule='adaptive'."


def _learning_rate(training: Training, parameters: list[Any]) -> float:
    optimizer = training.optimizer
    if optimizer is None:
        raise ValueError("rule='paper' needs the learning rate. Pass your SGD as optimizer=.")
    if not isinstance(optimizer, torch.optim.SGD):
        raise ValueError(_REFUSAL.format(type(optimizer).__name__, _REMEDY))
    groups = optimizer.param_groups
    rates = {float(group["lr"]) for group in groups}
    trained = {parameter for group in groups for parameter in group["params"]}
    departures = {
        "mini-batches": not training.full_batch,
        "several learning rates": len(rates) > 1,
        "a learning rate of zero": 0.0 in rates,
        "trainable parameters outside the optimizer": not trained.issuperset(parameters),
    } | {name: any(g[name] for g in groups) for name in ("momentum", "weight_decay", "maximize")}
    if found := [*(name for name in departures if departures[name]), *training.departures]:
        raise ValueError(_REFUSAL.format(" and ".join(found), _REMEDY))
    return rates.pop()


class PaperRun(RuleRun):
    def begin(self, step: int, progress: Any = None) -> None:
        observations, entries = self.observations, self.observations.entries
        if observations.error_name != MSE:
            raise ValueError(f"rule='paper' takes the squared error, and no other loss. {_REMEDY}")
        if entries.output_count != 1:
            raise ValueError(
                f"rule='paper' takes one output, not {entries.output_count}. {_REMEDY}"
            )
        if not observations.has_all_rows:
            raise ValueError(
                "rule='paper' decomposes the kernel of all training rows, and there are more than "
                f"max_rows ({PAPER_ROWS:,} by default). Raise max_rows, or use 'adaptive'."
            )
        self._rate = _learning_rate(self.training, observations.parameters)
        require_eigh_memory(len(entries), observations.device, "Use rule='adaptive'")
        roots, residual = np.sqrt(entries.weights), observations.residual()
        self._roots, gram = observations.tensor(roots[:, None]), exact_gram(observations, roots)
        standardized = observations.tensor(entries.standardized(entries.targets, on_host(residual)))
        values = torch.cat([with_centered(self._roots * residual), standardized], 1)
        kernel = Decomposition.of_gram(gram, values, blocks_of(observations))
        problem = Problem.of(kernel.columns(slice(2)), float(gram.diagonal().max()))
        # The paper's update has no factor 2, and the gradient of the squared error has.
        estimator = KernelEstimator(RULES["paper"], step_size=2 * self._rate, c=self.options.c)
        self._criterion = estimator.criterion(problem, self.given_noise)
        self.noise_variance = self._criterion.noise_variance.tolist()
        self.fit = NetworkFit(entries, kernel.columns(slice(2, None)))
        fitted = diagnostics.has_fitted_the_rows(self.fit)
        self._first, self.errors = FirstKernel.of(self.fit, not fitted), self.left_out(self.fit)
        found = {
            Doubt.FITTED_ROWS: fitted,
            Doubt.COLLAPSED: diagnostics.has_collapsed(self.fit) and not self.given_noise,
            Doubt.LARGE_STEP: self._criterion.step_size * problem.kappa_squared >= 1,
        }
        self.doubts = [doubt for doubt, present in found.items() if present]

    def check(self, step: int) -> Check:
        criterion, residual = self._criterion, self._roots * self.observations.residual()
        time = criterion.noise_variance.new_full((), min(max(1, step), criterion.rows))
        if self.options.residual != "network":
            energy = criterion.energy_after(time)
        else:
            energy = criterion.energy(self.fit.kernel.spectrum.coefficients(residual))
        count = 1 + int(math.log(max(1, criterion.rows / max(1, step))))
        scales = PaperRule.scales(time, criterion.rows)[:count]
        parts = (
            residual.square().mean(),
            criterion.dimension(time),
            criterion.tests(scales) @ energy,
        )
        mse, dimension, *curves = numbers_of(*parts, scales)
        ratios, shown = tuple(curves[:count]), tuple(curves[count:])
        estimate = self.observations.estimates(self._first.estimated_mse(mse), self.errors.errors)
        return Check(
            step, max(ratios), mse, self.noise_variance[0], dimension, shown, ratios, *estimate
        )

    def require_supported(self) -> None:
        if _learning_rate(self.training, self.observations.parameters) != self._rate:
            raise ValueError(_REFUSAL.format("a learning rate that changes", _REMEDY))

    def judge(self, step: int, may_stop: bool) -> tuple[Check, str]:
        own = self.check(step)
        check = self.observations.processes.agreed(lambda: own)
        capped = "cap" if step >= self._criterion.rows else "running"
        return check, ("criterion" if check.ratio <= 1 else capped) if may_stop else "running"
