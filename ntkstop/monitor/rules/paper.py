"""Under rule="paper", a run stops at the first step t that meets the criterion at every scale.

The kernel is the NTK at initialization, and is never rebuilt. The theorem needs plain full-batch
gradient descent on the squared error, so any other training is refused.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ntkstop.monitor.options import PAPER_ROWS
from ntkstop.monitor.rules import decision
from ntkstop.monitor.rules.base import Evaluation, RuleRun, check_with, numbers_of
from ntkstop.monitor.rules.decision import Stop, StopReason, Verdict, Wait
from ntkstop.monitor.rules.estimates import estimates_of
from ntkstop.monitor.rules.estimator import OutOfFoldEstimator
from ntkstop.monitor.rules.rule_state import RuleState
from ntkstop.monitor.training import Training
from ntkstop.observations.kernel import blocks_of, exact_gram, smoother_of
from ntkstop.observations.observations import Observations
from ntkstop.readers.reading import ErrorKind
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.rows import on_cpu
from ntkstop.runtime.validation import as_noise_variance
from ntkstop.spectral import diagnostics
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.decomposition import Decomposition
from ntkstop.spectral.rules import RULES, PaperRule
from ntkstop.spectral.spectrum import require_eigh_memory
from ntkstop.spectral.stopping import KernelEstimator, Problem, with_centered

_REFUSAL = "rule='paper' needs plain full-batch gradient descent, and this run has {}. {}"
_REMEDY = "Use rule='adaptive'."


def _learning_rate(training: Training, parameters: list[torch.nn.Parameter]) -> float:
    optimizer = training.optimizer
    if optimizer is None:
        raise InputError("rule='paper' needs the learning rate. Pass your SGD as optimizer=.")
    if not isinstance(optimizer, torch.optim.SGD):
        raise InputError(_REFUSAL.format(type(optimizer).__name__, _REMEDY))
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
        raise InputError(_REFUSAL.format(" and ".join(found), _REMEDY))
    return rates.pop()


class PaperRun(RuleRun):
    observations: Observations

    def _require_the_papers_setting(self) -> None:
        observations = self.observations
        entries = observations.entries
        if observations.error_kind is not ErrorKind.DIFFERENCE:
            raise InputError(f"rule='paper' takes the squared error, and no other loss. {_REMEDY}")
        if entries.output_count != 1:
            raise InputError(
                f"rule='paper' takes one output, not {entries.output_count}. {_REMEDY}"
            )
        if not observations.has_all_rows:
            raise InputError(
                "rule='paper' decomposes the kernel of all training rows, and there are more than "
                f"max_rows ({PAPER_ROWS:,} by default). Raise max_rows, or use 'adaptive'."
            )
        require_eigh_memory(len(entries), observations.device, "Use rule='adaptive'")

    def begin(self, step: int, progress: RuleState | None = None) -> None:
        self._require_the_papers_setting()
        observations = self.observations
        entries = observations.entries
        given_noise = as_noise_variance(self.options.noise_variance, 1)
        self._rate = _learning_rate(self.training, observations.parameters)
        roots = np.sqrt(entries.weights)
        self._roots = observations.tensor(roots[:, None])
        residual = observations.residual()
        gram = exact_gram(observations, roots)
        standardized = observations.tensor(entries.standardized(entries.targets, on_cpu(residual)))
        values = torch.cat([with_centered(self._roots * residual), standardized], 1)
        kernel = Decomposition.of_gram(gram, values, blocks_of(observations))
        problem = Problem.of(kernel.columns(slice(2)), float(gram.diagonal().max()))
        # The paper's update has no factor 2, and the gradient of the squared error has.
        estimator = KernelEstimator(RULES["paper"], step_size=2 * self._rate, c=self.options.c)
        self._criterion = estimator.criterion(problem, given_noise)
        self.noise_variance = self._criterion.noise_variance.tolist()
        self._fit = NetworkFit(entries, kernel.columns(slice(2, None)))
        has_fitted = diagnostics.has_fitted_the_rows(self._fit)
        self._estimator = OutOfFoldEstimator()
        if not has_fitted:
            smoother = smoother_of(observations, self._fit, len(entries))
            labels = observations.out_of_fold.labels
            self._estimator = OutOfFoldEstimator.first(
                step, labels, smoother, observations.outputs()
            )
        self.add_doubts(
            {
                Doubt.FITTED_ROWS: has_fitted,
                Doubt.LARGE_STEP: self._criterion.step_size * problem.kappa_squared >= 1,
            }
        )

    def measure(self, step: int) -> Evaluation:
        criterion = self._criterion
        residual = self._roots * self.observations.residual()
        time = criterion.noise_variance.new_full((), min(max(1, step), criterion.rows))
        if self.options.residual == "network":
            energy = criterion.energy(self._fit.kernel.spectrum.coefficients(residual))
        else:
            energy = criterion.energy_after(time)
        count = 1 + int(math.log(max(1, criterion.rows / max(1, step))))
        scales = PaperRule.scales(time, criterion.rows)[:count]
        mse, dimension, *curves = numbers_of(
            residual.square().mean(),
            criterion.dimension(time),
            criterion.tests(scales) @ energy,
            scales,
        )
        estimates = estimates_of(self.observations, self._estimator, self._fit, self.doubts)
        check = check_with(
            estimates,
            step=step,
            ratio=max(curves[:count]),
            training_mse=mse,
            noise_variance=self.noise_variance[0],
            effective_dimension=dimension,
            scales=tuple(curves[count:]),
            ratios=tuple(curves[:count]),
        )
        check = self.observations.processes.agreed(lambda: check)
        return Evaluation(check, estimates, check.training_mse)

    def require_supported(self) -> None:
        if _learning_rate(self.training, self.observations.parameters) != self._rate:
            raise InputError(_REFUSAL.format("a learning rate that changes", _REMEDY))

    def check(self, step: int, may_stop: bool) -> tuple[Evaluation, Verdict]:
        evaluation = self.measure(step)
        if may_stop and evaluation.check.ratio <= 1:
            return evaluation, Stop(StopReason.NOISE)
        if may_stop and step >= self._criterion.rows:
            return evaluation, Stop(StopReason.CAP)
        return evaluation, Wait(step + decision.wait(self.policy, step))
