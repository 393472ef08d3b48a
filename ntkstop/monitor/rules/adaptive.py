"""rule="adaptive" over a training run: it gathers the evidence, and does what `decide` says."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from ntkstop.constants import FLAT_SPECTRUM
from ntkstop.left_out.figures import mse_of_the_means
from ntkstop.monitor.rules import decision
from ntkstop.monitor.rules.base import Evaluation, RuleRun, check_with, numbers_of
from ntkstop.monitor.rules.decision import Evidence, Policy, Rebuild, State, Verdict
from ntkstop.monitor.rules.display import RatioCurve
from ntkstop.monitor.rules.estimates import estimates_of
from ntkstop.monitor.rules.estimator import OutOfFoldEstimator
from ntkstop.monitor.rules.rule_state import RuleState
from ntkstop.observations.kernel import SketchedKernel, smoother_of
from ntkstop.observations.monitored import MonitoredData
from ntkstop.observations.observations import Observations
from ntkstop.observations.out_of_fold import LabelsByRow
from ntkstop.readers.reading import ErrorKind
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.phases import phase
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.rows import Array, on_cpu
from ntkstop.runtime.validation import as_noise_variance
from ntkstop.spectral import diagnostics
from ntkstop.spectral.adaptive import FirstKernel, NetworkFit, NetworkTest


class AdaptiveRun(RuleRun):
    observations: Observations
    progress: RuleState

    def begin(self, step: int, progress: RuleState | None = None) -> None:
        observations = self.observations
        outputs = observations.entries.output_count
        self._given_noise = as_noise_variance(self.options.noise_variance, outputs)
        self.progress = replace(progress) if progress else RuleState(State(step, step))
        self.observe(observations)
        self._use(self._first_fit(step) if self.progress.offset is None else self._fit())
        self.progress.estimator = replace(
            self.progress.estimator, labels=observations.out_of_fold.labels
        )
        if math.isnan(self.progress.state.first_loss):
            first_loss = observations.processes.agreed(observations.training_loss)
            self.progress.state = replace(self.progress.state, first_loss=first_loss)

    def observe(self, observations: MonitoredData) -> None:
        super().observe(observations)
        if self.progress.groups is not None:
            self.observations.take_hidden_groups(self.progress.groups.numpy())

    @property
    def policy(self) -> Policy:
        observations = self.observations
        is_plain = observations.error_kind is ErrorKind.DIFFERENCE
        trusts_noise = self._given_noise is not None
        is_a_sample = observations.output_fraction < 1 or Doubt.AUGMENTED in observations.doubts
        # Parts of dependent rows share their noise, and would agree on a gradient for ever.
        is_dependent = Doubt.DEPENDENT in observations.doubts
        return replace(
            super().policy,
            trusts_noise=trusts_noise,
            ratio_may_stall=not is_plain or observations.coverage < 1,
            asks_gradients=is_a_sample and not (is_dependent or trusts_noise),
        )

    @property
    def _first(self) -> FirstKernel:
        assert self.progress.first is not None
        return self.progress.first

    def _first_fit(self, step: int) -> NetworkFit:
        progress = self.progress
        observations = self.observations
        offset = observations.entries.targets - on_cpu(observations.residual())
        progress.offset = torch.from_numpy(offset.astype(np.float32))
        fit = self._fit(is_first=True)
        if observations.hidden_groups is not None:
            progress.groups = torch.from_numpy(observations.hidden_groups)
        first = FirstKernel.of(fit)
        if progress.first is not None and not progress.same_rows:
            # This kernel comes from training, and the earlier one may not have.
            first = replace(first, noise_fraction=progress.first.noise_fraction)
        estimator = progress.estimator = self._first_estimator(step, fit)
        progress.first = first
        has_estimate = bool(estimator.stages or estimator.earlier_curve)
        self.add_doubts({Doubt.FITTED_ROWS: not (has_estimate or observations.compares_rows)})
        return fit

    def _first_estimator(self, step: int, fit: NetworkFit) -> OutOfFoldEstimator:
        """After a change, a kernel from before it serves where it can, as it has seen no label."""
        progress = self.progress
        observations = self.observations
        labels = observations.out_of_fold.labels
        if progress.first is not None and progress.same_rows:
            return self._with_kernel(step, fit, progress.rank)
        if observations.has_predictions and (relabelled := progress.estimator.relabelled(labels)):
            return relabelled
        if observations.compares_rows or diagnostics.has_fitted_the_rows(fit):
            return OutOfFoldEstimator()
        # With other rows, this kernel has seen some labels. It can guide the run, but not estimate.
        self.add_doubts({Doubt.FITTED_ROWS: progress.first is not None})
        kernel = smoother_of(observations, fit, progress.rank)
        return OutOfFoldEstimator.first(step, labels, kernel, observations.outputs())

    def _with_kernel(self, step: int, fit: NetworkFit, rank: int) -> OutOfFoldEstimator:
        """Where each row has directions of its own, learned features are mostly its noise."""
        estimator = self.progress.estimator
        observations = self.observations
        can_serve = estimator.start is not None and observations.has_predictions
        if not can_serve or self._first.flatness > FLAT_SPECTRUM:
            return estimator
        return estimator.with_kernel(step, observations, smoother_of(observations, fit, rank))

    def _fit(self, is_first: bool = False) -> NetworkFit:
        kernel = SketchedKernel(self.observations)
        fit, self.progress.rank = kernel.fit(
            self.progress.rank, *self._candidates(), is_first=is_first
        )
        return fit

    def _candidates(self) -> list[Array]:
        """What the ridge fit tries to predict: y, and the first residual. A slope has no y."""
        targets = self.observations.entries.targets
        assert self.progress.offset is not None
        first_residual = targets - on_cpu(self.progress.offset).reshape(targets.shape)
        return [targets, first_residual] if self.observations.has_predictions else [first_residual]

    def _use(self, fit: NetworkFit) -> None:
        coverage = self.observations.coverage
        with phase("spectra"):
            self._test = NetworkTest(fit, self._first, self._given_noise, self.options.c, coverage)
            self._curve = RatioCurve(self._test)
        self.noise_variance = self._test.noise_variance
        self.kernels += 1

    def _rebuild(self, step: int) -> None:
        """A failure must not cost the user the training so far."""
        observations = self.observations
        processes = observations.processes

        def rebuilt() -> tuple[NetworkFit, OutOfFoldEstimator]:
            fit = self._fit()
            return fit, self._with_kernel(step, fit, self.progress.rank)

        try:
            fit, self.progress.estimator = processes.together(rebuilt)
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            can_shrink = is_out_of_memory(error) and observations.source.can_shrink(processes)
            is_merged = any(processes.gather(lambda: observations.source.unmerged is not None))
            if can_shrink or is_merged or isinstance(error, LossChangedError):
                raise
            self.add_doubts({Doubt.REBUILD_FAILED: True})
        else:
            self._use(fit)

    def measure(self, step: int) -> Evaluation:
        return self._measure(step, self.progress.estimator)[0]

    def _measure(self, step: int, estimator: OutOfFoldEstimator) -> tuple[Evaluation, Evidence]:
        observations = self.observations
        test = self._test
        mse, standardized, agreement, *ratios = numbers_of(*self._curve.of(observations.residual()))
        with phase("estimates"):
            estimates = estimates_of(observations, estimator, test.fit, self.doubts, test.fall)
        check = check_with(
            estimates,
            step=step,
            ratio=ratios[0],
            training_mse=mse,
            noise_variance=float(np.mean(self.noise_variance)),
            effective_dimension=self._curve.dimension(standardized),
            scales=self._curve.scales,
            ratios=tuple(ratios),
            agreement=agreement,
        )
        evidence = Evidence(
            step,
            ratio=check.ratio,
            agreement=agreement,
            training_loss=observations.training_loss(),
            left_out=estimates.left_out_loss and estimates.left_out_loss * (estimator.level or 1),
            explained=max(self._first.explained, 1 - standardized),
            relative_error=(estimates.standard_error or 0) / abs(estimates.loss or 1),
        )
        # Rounding may differ between processes, and their decisions must not.
        check, evidence = observations.processes.agreed(lambda: (check, evidence))
        return Evaluation(check, estimates, evidence.training_loss), evidence

    def _on_the_best_kernel(self, step: int) -> tuple[Evaluation, Evidence, OutOfFoldEstimator]:
        """Past the best step, later kernels would only hide how far the network has overfitted."""
        state = self.progress.state
        estimator = self.progress.estimator
        evaluation, evidence = self._measure(step, estimator)
        if estimator.level is None and evidence.left_out and state.recent:
            level = (state.recent[-1].left_out or evidence.left_out) / evidence.left_out
            estimator = replace(estimator, level=level)
            evaluation, evidence = self._measure(step, estimator)
        if evidence.left_out is not None and not decision.has_risen(self.policy, state, evidence):
            advanced = estimator.advanced(state.origin, step, self.observations)
            if advanced is not estimator:
                # A regression's gain is real, and has only now come to light.
                if not self.policy.ratio_may_stall:
                    advanced = replace(advanced, level=estimator.level)
                return *self._measure(step, advanced), advanced
        return evaluation, evidence, estimator

    def check(self, step: int, may_stop: bool) -> tuple[Evaluation, Verdict]:
        progress = self.progress
        gradient_ratio = None
        while True:
            evaluation, evidence, progress.estimator = self._on_the_best_kernel(step)
            evidence = replace(evidence, may_stop=may_stop)
            if gradient_ratio is None and decision.needs_gradients(
                self.policy, progress.state, evidence
            ):
                gradient_ratio, _ = self.gradient_ratio()
            evidence = replace(evidence, gradient_ratio=gradient_ratio)
            state, verdict = decision.decide(self.policy, progress.state, evidence)
            if not isinstance(verdict, Rebuild):
                progress.state = state
                return self._ranked(evaluation, state, evidence), verdict
            self._rebuild(step)
            progress.state = replace(progress.state, built_at=step)

    def finish(self, step: int) -> Evaluation:
        evaluation, evidence, _ = self._on_the_best_kernel(step)
        return self._ranked(evaluation, decision.noting(self.progress.state, evidence), evidence)

    def _ranked(self, evaluation: Evaluation, state: State, evidence: Evidence) -> Evaluation:
        if state.lowest is None or self.policy.trusts_noise:
            return evaluation
        return replace(
            evaluation,
            is_best=state.lowest.step == evidence.step,
            has_risen=decision.has_risen(self.policy, state, evidence),
            finds_no_signal=self._finds_no_signal(evaluation.estimates.mse),
        )

    def _finds_no_signal(self, mse: float | None) -> bool:
        """Neither the first kernel nor any later one predicts better than the mean.

        The kernels may see only a sample of the outputs, where the out-of-fold `mse` is of all.
        """
        if diagnostics.finds_signal(self._first.explained, self._test.fit):
            return False
        out_of_fold = self.observations.out_of_fold
        if mse is None or not isinstance(out_of_fold, LabelsByRow):
            return True
        return mse > (1 - diagnostics.MAX_CHANCE) * mse_of_the_means(out_of_fold.labels)
