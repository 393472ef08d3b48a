"""rule="adaptive" over a training run: it gathers the evidence, and does what `decide` says."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from ntkstop.monitor.report import Check
from ntkstop.monitor.rules import decision
from ntkstop.monitor.rules.base import Measured, RuleRun, check_with, numbers_of
from ntkstop.monitor.rules.decision import Evidence, Policy, Renew, State, Stop, Verdict
from ntkstop.monitor.rules.display import Display
from ntkstop.monitor.rules.estimates import Estimates, Paths
from ntkstop.monitor.rules.progress import Progress
from ntkstop.observations.kernel import SketchedKernel
from ntkstop.observations.observations import Observations
from ntkstop.readers.reading import ErrorKind
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.rows import Array, on_host
from ntkstop.runtime.validation import as_noise_variance
from ntkstop.spectral import diagnostics
from ntkstop.spectral.adaptive import FirstKernel, NetworkFit, NetworkTest

# These raise doubts, and decide nothing.
FALL = 0.5  # of the first σ²
SEPARABLE = 0.1  # the Brier score on the training rows, over that of the mean
WEAK_SIGNAL = 0.1  # the share of the variance that the first kernel explains
STRONG_SIGNAL = 0.9  # the same share
LITTLE_NOISE = 0.25  # the first σ², over that kernel's left-out error
LITTLE_COVERAGE = 0.5  # the share of training's labels that are followed
FAST_FALL = 0.9  # the share of the MSE that is left after one more check


class AdaptiveRun(RuleRun):
    observations: Observations
    progress: Progress

    def begin(self, step: int, progress: Progress | None = None) -> None:
        outputs = self.observations.entries.output_count
        self._given_noise = as_noise_variance(self.options.noise_variance, outputs)
        self.progress = replace(progress) if progress else Progress(State(step, step))
        self._last_mse = math.inf
        self._use(self._first_fit() if self.progress.signature is None else self._later_fit())
        self.progress.paths.labels = self.observations.following.labels
        if self.jitters and self.policy.asks_gradients:
            self.progress.gradients.begin_averaging(self.observations.model)

    @property
    def policy(self) -> Policy:
        observations = self.observations
        is_plain = observations.error_kind is ErrorKind.DIFFERENCE
        trusts_noise = self._given_noise is not None
        is_a_sample = observations.output_share < 1 or Doubt.AUGMENTED in observations.doubts
        # Parts of overlapping windows share their noise, and would agree on a gradient for ever.
        overlaps = Doubt.DEPENDENT in observations.doubts and self.options.groups is None
        return replace(
            super().policy,
            trusts_noise=trusts_noise,
            restores_best=self.options.restore_best,
            ratio_may_stall=not is_plain or observations.coverage < 1,
            asks_gradients=is_a_sample and not (overlaps or trusts_noise),
        )

    @property
    def lowest_step(self) -> int | None:
        lowest = self.progress.state.lowest
        return None if lowest is None else lowest[0]

    @property
    def _first(self) -> FirstKernel:
        assert self.progress.first is not None
        return self.progress.first

    def _first_fit(self) -> NetworkFit:
        progress = self.progress
        observations = self.observations
        offset = (observations.entries.targets - on_host(observations.residual())).astype(
            np.float32
        )
        progress.offset = torch.from_numpy(offset)
        fit = self._later_fit()
        first = FirstKernel.of(fit)
        if progress.first is not None and not progress.same_rows:
            # This kernel comes from training, and the earlier one may not have.
            first = replace(first, share=progress.first.share)
        progress.paths = self._first_paths(fit)
        progress.first = first
        progress.signature = diagnostics.signature(fit)
        has_estimate = bool(progress.paths.quoted or progress.paths.earlier_curve)
        follow_the_order = diagnostics.errors_follow_the_order(fit, observations.keys)
        self.add_doubts(
            {
                Doubt.FITTED_ROWS: not (has_estimate or observations.compares_rows),
                Doubt.NO_SIGNAL: not (self._given_noise or diagnostics.finds_signal(fit)),
                Doubt.DEPENDENT: follow_the_order or diagnostics.has_near_copies(fit),
            }
        )
        return fit

    def _first_paths(self, fit: NetworkFit) -> Paths:
        """After a change, a kernel from before it serves where it can, as it has seen no label."""
        progress = self.progress
        observations = self.observations
        labels = observations.following.labels
        if progress.first is not None and progress.same_rows:
            paths = replace(progress.paths, lowest_outputs=None, lowest_shifts=None)
            return paths.renewed(observations, fit, progress.rank)
        if progress.paths.have_the_units_of(labels) and observations.has_predictions:
            return progress.paths.relabelled(labels).renewed(observations, fit, progress.rank)
        if observations.compares_rows or diagnostics.has_fitted_the_rows(fit):
            return Paths()
        return Paths.first(observations, fit, progress.rank)

    def _later_fit(self) -> NetworkFit:
        progress = self.progress
        kernel = SketchedKernel(self.observations)
        fit, progress.rank = kernel.fit(progress.rank, *self._candidates())
        return fit

    def _candidates(self) -> list[Array]:
        """What the ridge fit tries to predict: y, and the first residual. A slope has no y."""
        targets = self.observations.entries.targets
        if self.progress.offset is None:
            return [targets]
        first_residual = targets - on_host(self.progress.offset).reshape(targets.shape)
        return [targets, first_residual] if self.observations.has_predictions else [first_residual]

    def _use(self, fit: NetworkFit) -> None:
        first = self._first
        coverage = self.observations.coverage
        self._test = NetworkTest(fit, first, self._given_noise, self.options.c, coverage)
        self._display = Display(self._test)
        self.noise_variance = self._test.noise_variance
        self.kernels += 1
        if self._given_noise is None:
            pairs = zip(fit.noise_variance, first.noise_variance, strict=True)
            has_fallen = any(now < FALL * before for now, before in pairs)
            self.add_doubts(
                {
                    Doubt.COLLAPSED: diagnostics.has_collapsed(fit),
                    Doubt.KEPT_FALLING: has_fallen and first.trust > FALL,
                }
            )

    def _renewed(self) -> tuple[NetworkFit, Paths] | None:
        """None if it fails, which must not cost the user the training so far."""
        observations = self.observations
        processes = observations.processes

        def renewed() -> tuple[NetworkFit, Paths]:
            fit = self._later_fit()
            return fit, self.progress.paths.renewed(observations, fit, self.progress.rank)

        try:
            return processes.together(renewed)
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            can_shrink = is_out_of_memory(error) and observations.source.can_shrink(processes)
            if can_shrink or isinstance(error, LossChangedError):
                raise
            self.add_doubts({Doubt.REBUILD_FAILED: True})
            return None

    def _renew(self) -> None:
        if renewed := self._renewed():
            fit, self.progress.paths = renewed
            self._use(fit)
            assert self.progress.signature is not None
            has_moved = diagnostics.has_moved(fit, self.progress.signature)
            self.add_doubts({Doubt.KERNEL_MOVED: has_moved})

    def measure(self, step: int) -> Measured:
        observations = self.observations
        paths = self.progress.paths
        mse, standardized, agreement, *ratios = numbers_of(
            *self._display.of(observations.residual())
        )
        self._fitted_share = 1 - standardized
        estimates = paths.estimates(observations, self._test.fit, self._test.fall)
        check = check_with(
            estimates,
            step=step,
            ratio=ratios[0],
            training_mse=mse,
            noise_variance=float(np.mean(self.noise_variance)),
            effective_dimension=self._display.dimension(standardized),
            scales=self._display.scales,
            ratios=tuple(ratios),
            agreement=agreement,
        )
        left_out_loss = paths.guiding_loss(observations)
        # Rounding may differ between processes, and their decisions must not.
        check, left_out_loss = observations.processes.agreed(lambda: (check, left_out_loss))
        doubts = self._doubts_of(check, estimates, left_out_loss)
        return Measured(check, estimates, left_out_loss, doubts)

    def _doubts_of(
        self, check: Check, estimates: Estimates, left_out_loss: float | None
    ) -> tuple[Doubt, ...]:
        observations = self.observations
        if estimates.mse == math.inf or not observations.has_predictions:
            return ()
        is_past_the_best = left_out_loss is not None and decision.is_far_past_the_best(
            self.progress.state, check.step, left_out_loss
        )
        sees_little = observations.following.labels.coverage < LITTLE_COVERAGE
        is_clean = self._first.noise_share < LITTLE_NOISE and self._first.explained > STRONG_SIGNAL
        is_fitted = check.training_mse < SEPARABLE * observations.entries.variances.mean()
        present = {
            Doubt.SEPARABLE: is_fitted and observations.error_kind is ErrorKind.PROBABILITY,
            Doubt.NO_PREDICTIONS: estimates.predictions is None,
            Doubt.UPPER_BOUND: sees_little or is_clean,
            Doubt.PAST_THE_BEST: is_past_the_best and not is_clean,
        }
        return tuple(doubt for doubt in present if present[doubt])

    def _evidence(self, measured: Measured, may_stop: bool) -> Evidence:
        check = measured.check
        assert check.agreement is not None
        steady_agreement = check.agreement
        mean_residual = self.progress.mean_residual.value
        if self.jitters and mean_residual is not None:
            mean_residual = mean_residual.to(self.observations.residual())
            steady_agreement = float(self._display.of(mean_residual).agreement)
        evidence = Evidence(
            step=check.step,
            may_stop=may_stop,
            ratio=check.ratio,
            agreement=check.agreement,
            steady_agreement=steady_agreement,
            left_out=measured.left_out_loss,
            explained=max(self._first.explained, self._fitted_share),
            noise_fall=self._test.fall,
        )
        return self.observations.processes.agreed(lambda: evidence)

    def judge(self, step: int, may_stop: bool) -> tuple[Measured, Verdict]:
        progress = self.progress
        if not self.options.average:
            residual = self.observations.residual()
            progress.mean_residual = progress.mean_residual.with_one_more(residual)
        gradient_ratio = None
        while True:
            measured = self.measure(step)
            evidence = self._evidence(measured, may_stop)
            if gradient_ratio is None and decision.needs_gradients(self.policy, evidence):
                gradient_ratio = self._gradient_ratio()
            evidence = replace(evidence, gradient_ratio=gradient_ratio)
            state, verdict = decision.decide(self.policy, progress.state, evidence)
            if state.lowest is not None and state.lowest[0] == step:
                progress.paths.note_lowest(self.observations)
            if not isinstance(verdict, Renew):
                break
            self._renew()
            progress.state = state
        progress.state = state
        if isinstance(verdict, Stop):
            self._doubt_the_stop(measured.check.training_mse)
        self._last_mse = measured.check.training_mse
        return measured, verdict

    def _gradient_ratio(self) -> float:
        observations = self.observations
        ratio, _ = self.progress.gradients.measure(observations, self.options, self.jitters)
        return observations.processes.agreed(lambda: ratio)

    def _doubt_the_stop(self, mse: float) -> None:
        is_falling = mse < FAST_FALL * self._last_mse < math.inf
        self.add_doubts({Doubt.NO_SIGNAL: is_falling and self._first.explained < WEAK_SIGNAL})

    def finish(self, step: int) -> tuple[Measured, bool]:
        progress = self.progress
        measured = self.measure(step)
        evidence = replace(self._evidence(measured, True), is_last=True)
        state, verdict = decision.decide(self.policy, progress.state, evidence)
        if isinstance(verdict, Renew):
            rank = progress.rank
            renewed = self._renewed()
            progress.rank = rank
            left_out = renewed and renewed[1].guiding_loss(self.observations)
            left_out = self.observations.processes.agreed(lambda: left_out)
            _, verdict = decision.decide(self.policy, state, replace(evidence, left_out=left_out))
        self._doubt_the_jitter(measured.check)
        return measured, isinstance(verdict, Stop) and verdict.goes_back

    def _doubt_the_jitter(self, check: Check) -> None:
        mean = self.progress.mean_residual
        if mean.value is not None and mean.count > 1 and check.ratio > 1:
            steady_ratio = float(
                self._display.of(mean.value.to(self.observations.residual())).ratios[0]
            )
            self.add_doubts(
                {Doubt.JITTER: self.observations.processes.agreed(lambda: steady_ratio <= 1)}
            )
