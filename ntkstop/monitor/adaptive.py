"""rule="adaptive" over a training run. The rule itself is in `ntkstop.spectral.adaptive`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import FIRST_RANK
from ntkstop.monitor.average import step_weight
from ntkstop.monitor.report import Check
from ntkstop.monitor.rule_run import RuleRun, numbers_of
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.kernel import SketchedKernel
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.reading import BRIER, MSE, SLOPE
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.rows import Array, on_host
from ntkstop.spectral import diagnostics
from ntkstop.spectral.adaptive import FirstKernel, NetworkFit, NetworkTest, needs_new_kernel

# These raise doubts, and decide nothing.
FALL = 0.5  # of the first σ²
SEPARABLE = 0.1  # the Brier score on the training rows, over that of the mean
WEAK_SIGNAL, FAST_FALL = 0.1, 0.9  # the share explained; the share of the MSE left after a check


# Beside the deciding scale, smaller ones are shown, a factor of e apart.
SHOWN_SCALES = 12
# The effective time is looked up on this grid, which runs to e⁴ times the deciding scale.
TIMES, PAST_TOP = 100, 4.0


class Display:
    def __init__(self, test: NetworkTest) -> None:
        criterion, entries, top = test.criterion, test.fit.entries, test.scale
        count = min(SHOWN_SCALES, 1 + int(math.log(top)))
        self.scales = tuple(top / math.e**power for power in range(count))
        self._test, self._tests = test, criterion.tests(criterion.times(self.scales))
        times = criterion.times(np.exp(np.linspace(math.log(top) + PAST_TOP, 0, TIMES)))
        self._errors = on_host(criterion.training_error(times))
        self._dimensions = on_host(criterion.dimension(times))
        factors = np.stack([entries.weights, entries.scale**2]) / len(entries)
        self._factors = torch.from_numpy(factors).to(times)

    def of(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The MSE, that of the standardized entries, the agreement, and the ratio at each scale."""
        mse, standardized = self._factors @ residual.square().mean(1)
        energy = self._test.energy(residual)
        return mse, standardized, self._test.agreement(residual, energy), self._tests @ energy

    def dimension(self, standardized_mse: float) -> float:
        """N(t) at the time when the kernel estimator's training error is the network's."""
        return float(np.interp(standardized_mse, self._errors, self._dimensions))


@dataclass
class Progress:
    """All that the rule needs to go on.

    Attributes:
        origin, built_at: The steps of the first kernel and of the one in use.
        offset: The first prediction. A pretrained model may leave less to fit than y itself.
        signature: Of the first kernel. None after a change of the rows or of what is trainable.
        same_rows: Whether `first` is of these rows.
    """

    origin: int
    built_at: int
    rank: int = FIRST_RANK
    first: FirstKernel | None = None
    offset: Tensor | None = None
    signature: Tensor | None = None
    same_rows: bool = True

    def after_a_change(self, step: int, same_rows: bool) -> Progress:
        """Of the rows, or else of what is trainable, which starts the count of steps afresh."""
        origin = step if same_rows else self.origin
        return Progress(origin, step, self.rank, self.first, same_rows=same_rows)


class AdaptiveRun(RuleRun):
    progress: Progress
    _finished_at = 0

    def begin(self, step: int, progress: Progress | None = None) -> None:
        self.progress = replace(progress) if progress else Progress(step, step)
        self._last_mse, self._checks, self._has_agreed = math.inf, 0, False
        self._mean_residual = torch.zeros((), device="cpu")
        self._use(self._first_fit() if self.progress.signature is None else self._later_fit())

    def _first_fit(self) -> NetworkFit:
        progress, observations = self.progress, self.observations
        targets, earlier = observations.entries.targets, progress.first
        offset = (targets - on_host(observations.residual())).astype(np.float32)
        kernel = SketchedKernel(observations)
        fit, progress.rank = kernel.fit(progress.rank, *self._candidates(offset.astype(float)))
        fitted = diagnostics.has_fitted_the_rows(fit)
        of_pairs = observations.compares_rows
        first = FirstKernel.of(fit, is_honest=not fitted and not of_pairs)
        if earlier is not None:
            # This kernel comes from training, and the earlier one may not have.
            curve = earlier.curve if fitted or progress.same_rows else first.curve
            share = first.share if progress.same_rows else earlier.share
            first = replace(first, curve=curve, share=share)
        found = {
            Doubt.FITTED_ROWS: first.curve is None and not of_pairs,
            Doubt.NO_SIGNAL: not (self.given_noise or diagnostics.finds_signal(fit)),
            Doubt.DEPENDENT: diagnostics.errors_follow_the_order(fit, observations.keys)
            or diagnostics.has_near_copies(fit),
        }
        progress.first, progress.signature = first, diagnostics.signature(fit)
        progress.offset = torch.from_numpy(offset)
        self.doubts += [doubt for doubt, present in found.items() if present]
        return fit

    def _later_fit(self) -> NetworkFit:
        progress = self.progress
        candidates = self._candidates(None if progress.offset is None else on_host(progress.offset))
        fit, progress.rank = SketchedKernel(self.observations).fit(progress.rank, *candidates)
        return fit

    def _candidates(self, offset: Array | None) -> list[Array]:
        """What the ridge fit tries to predict: y, and the first residual. A slope has no y."""
        targets = self.observations.entries.targets
        if offset is None:
            return [targets]
        return [targets, targets - offset.reshape(targets.shape)][
            self.observations.error_name == SLOPE :
        ]

    @property
    def _first(self) -> FirstKernel:
        assert self.progress.first is not None
        return self.progress.first

    def _use(self, fit: NetworkFit) -> None:
        observations, first = self.observations, self._first
        lingers = observations.is_augmented or observations.error_name != MSE
        coverage = observations.coverage
        test = NetworkTest(fit, first, self.given_noise, self.options.c, coverage, lingers)
        self.fit, self.noise_variance, self._fall = fit, test.noise_variance, test.fall
        self._test, self._display, self.errors = test, Display(test), self.left_out(fit)
        pairs = zip(fit.noise_variance, first.noise_variance, strict=True)
        found = {
            Doubt.COLLAPSED: diagnostics.has_collapsed(fit),
            Doubt.KEPT_FALLING: any(now < FALL * old for now, old in pairs) and first.trust > FALL,
        }
        self.doubts += [
            doubt for doubt, present in found.items() if present and not self.given_noise
        ]

    def _new_fit(self) -> NetworkFit | None:
        """None if it fails: that must not cost the user the training so far."""
        observations, processes = self.observations, self.observations.processes
        try:
            return processes.together(self._later_fit)
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            can_shrink = is_out_of_memory(error) and observations.source.can_shrink(processes)
            if can_shrink or isinstance(error, LossChangedError):
                raise
            self.doubts.append(Doubt.REBUILD_FAILED)
            return None

    def _is_due(self, passed: bool, step: int) -> bool:
        progress, origin = self.progress, self.progress.origin
        return needs_new_kernel(passed, step - origin, progress.built_at - origin, progress.rank)

    def check(self, step: int) -> Check:
        residual, display = self.observations.residual(), self._display

        def own() -> Check:
            mse, standardized, agreement, *ratios = numbers_of(*display.of(residual))
            if self._checks and self._jitters():
                ratios = [ratio * self._test.allowance(agreement) for ratio in ratios]
                # All rows agree on undoing the jitter.
                steady = self._mean_with(residual)
                agreement = min(agreement, float(display.of(steady)[2]))
            if self._has_outgrown_its_noise(mse):
                ratios[0] = min(ratios[0], agreement)
            noise = sum(self.noise_variance) / len(self.noise_variance)
            shown = display.dimension(standardized), display.scales, tuple(ratios)
            estimate = self._first.estimated_mse(mse, self._fall)
            estimates = self.observations.estimates(estimate, self.errors.errors)
            return Check(step, ratios[0], mse, noise, *shown, *estimates, agreement)

        return self.observations.processes.agreed(own)

    def _jitters(self) -> bool:
        """Mini-batches make the weights jitter, unless an average of them is judged."""
        training = self.training
        return not (training.full_batch or self.options.average or training.other_weights())

    def _mean_with(self, residual: Tensor) -> Tensor:
        """The mean of recent residuals is about that of averaged weights."""
        return self._mean_residual + step_weight(self._checks + 1) * (
            residual - self._mean_residual
        )

    def _has_outgrown_its_noise(self, mse: float) -> bool:
        """A slope may grow as training sharpens the loss, and σ² then says nothing of it."""
        observations = self.observations
        is_free = observations.error_name == SLOPE and not self.given_noise
        return is_free and mse > np.mean(observations.entries.targets**2)

    def _passes(self, check: Check) -> bool:
        def own() -> bool:
            unexplained = check.training_mse / self.observations.entries.variances.mean()
            is_early = self._first.may_miss_signal(unexplained) and not self.given_noise
            agreement = 0 if self._has_agreed else check.agreement or 0
            return self._test.passes(check.ratio, agreement) and not is_early

        return self.observations.processes.agreed(own)

    def judge(self, step: int, may_stop: bool) -> tuple[Check, str]:
        check = self.check(step)
        # Where the host holds the stop back, the network goes on to memorize, which blinds the
        # second test. So a pass of it stands.
        self._has_agreed |= not may_stop and self._passes(check)
        # The second test means little on a kernel that has learned no features.
        is_first = self.progress.built_at == self.progress.origin
        passed = check.ratio <= 1 if is_first else self._passes(check)
        is_due = self._is_due(may_stop and passed, step) and math.isfinite(check.ratio)
        agreed = self.observations.processes.agreed
        if is_due and agreed(lambda: self._first.allows_renewal(self._fall)):
            fit, self.progress.built_at = self._new_fit(), step
            if fit is not None and self.progress.signature is not None:
                self._use(fit)
                moved = diagnostics.has_moved(fit, self.progress.signature)
                self.doubts += [Doubt.KERNEL_MOVED] * moved
                check = self.check(step)
        stops = may_stop and self._passes(check)
        falling = check.training_mse < FAST_FALL * self._last_mse < math.inf
        if stops and falling and self._first.explained < WEAK_SIGNAL:
            self.doubts.append(Doubt.NO_SIGNAL)
        is_small = check.training_mse < SEPARABLE * self.observations.entries.variances.mean()
        if stops and is_small and self.observations.error_name == BRIER:
            self.doubts.append(Doubt.SEPARABLE)
        self._mean_residual = self._mean_with(self.observations.residual())
        self._last_mse, self._checks = check.training_mse, self._checks + 1
        return check, "criterion" if stops else "running"

    def finish(self, step: int) -> Check:
        check = self.check(step)
        if self._checks > 1 and check.ratio > 1 and not self.options.average:
            ratio = float(self._display.of(self._mean_residual)[3][0])
            self.doubts += [Doubt.JITTER] * self.observations.processes.agreed(lambda: ratio <= 1)
        # A trained kernel finds wrong labels better. A run that goes on need not pay each time.
        is_first = self.progress.built_at == self.progress.origin < step
        if is_first and needs_new_kernel(True, step, self._finished_at, self.progress.rank):
            rank, fit = self.progress.rank, self._new_fit()
            self.progress.rank, self._finished_at = rank, step
            self.errors = self.left_out(fit) if fit else self.errors
        return check
