"""rule="adaptive" over a training run. The rule itself is in `ntkstop.spectral.adaptive`."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop import doubts
from ntkstop.memory import is_out_of_memory
from ntkstop.monitor.dependence import errors_follow_the_order, has_near_copies
from ntkstop.monitor.errors import ErrorCurve, LeftOut
from ntkstop.monitor.fit import KernelFit, spreads
from ntkstop.monitor.judge import Judge, Settings, Verdict
from ntkstop.monitor.kernel_test import KernelTest, step_size_of
from ntkstop.monitor.report import Check
from ntkstop.monitor.spectra import FIRST_RANK, SketchedKernel
from ntkstop.residuals.batches import MAX_ROWS
from ntkstop.residuals.grid import Array, on_host
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.observations import Observations
from ntkstop.rows import random_like
from ntkstop.spectral.adaptive import needs_new_kernel, network_share

# These raise doubts, and decide nothing.
FALL = 0.5  # of the first σ²
MIN_ALIGNMENT, ALIGNED_ROWS = 0.5, 256
WEAK_SIGNAL, FAST_FALL = 0.1, 0.9  # the share explained; the share of the MSE left after a check


@dataclass
class _FirstKernel:
    """What is kept of it. `offset` is the prediction then, if y less that is the easier target."""

    step: int
    share: float
    noise_variance: list[float]
    training: list[float]
    left_out: list[float]
    offset: Tensor | None
    signature: Tensor
    explained: float
    doubts: list[str]


def _signature(fit: KernelFit) -> Tensor:
    """Products with the centered kernel. The cosine of two such is the kernels' alignment."""
    spectrum = fit.kernel.spectrum
    vectors = spectrum.vectors[fit.kernel.stand_for[:ALIGNED_ROWS]].double()
    vectors = vectors - vectors.mean(0)
    products = (vectors * spectrum.eigenvalues) @ (
        vectors.T @ random_like(vectors.new_empty(len(vectors), 4))
    )
    return (products / products.norm()).float().cpu()


class AdaptiveJudge(Judge):
    default_rows = MAX_ROWS
    residuals = ("network",)
    needs_plain_descent = False

    def __init__(
        self,
        observations: Observations,
        settings: Settings,
        step: int,
        state: dict[str, Any] | None,
    ) -> None:
        super().__init__(observations, settings, step, state)
        state, entries = state or {}, observations.entries
        self._scale = np.sqrt(entries.weights) / spreads(entries)
        self._rank, self._settled = state.get("rank", FIRST_RANK), state.get("settled", False)
        self._doubts: list[str] = []
        self._last_mse = math.inf
        if state.get("first"):
            self._first, fit = _FirstKernel(**state["first"]), None
        else:
            self._first, fit = self._first_kernel(
                state.get("origin", 0 if state else step), state.get("share")
            )
        self._built_at = state.get("built_at", step)
        self._keep(self._test_on(fit or self._fit(self._targets()), self._settled))

    def _targets(self) -> list[Array]:
        targets, offset = self.observations.entries.targets, self._first.offset
        return [targets] if offset is None else [targets, targets - on_host(offset)]

    def _fit(self, candidates: list[Array]) -> KernelFit:
        """The rank is doubled until it is well above the dimension that the best ridge uses."""
        observations = self.observations
        scale = observations.tensor(self._scale) * observations.units
        kernel = SketchedKernel(observations, scale, torch.from_numpy(observations.entries.targets))
        while True:
            fit = KernelFit(observations, kernel.decomposed(self._rank), self._scale, candidates)
            cramped = kernel.can_double(self._rank) and 2 * fit.dimension > self._rank
            if not observations.team.agreed(lambda: cramped):  # noqa: B023
                return fit
            self._rank *= 2

    def _first_kernel(self, step: int, share: float | None) -> tuple[_FirstKernel, KernelFit]:
        """A pretrained model may leave less to fit than y itself."""
        targets = self.observations.entries.targets
        offset = (targets - on_host(self.observations.residual())).astype(np.float32)
        fit = self._fit([targets, targets - offset.astype(float)])
        found = {
            doubts.NO_SIGNAL: not (self.settings.noise_variance or fit.finds_signal),
            doubts.DEPENDENT: errors_follow_the_order(fit) or has_near_copies(fit),
        }
        first = _FirstKernel(
            step,
            share or fit.noise.share(step_size_of(fit)),
            fit.noise_variance,
            fit.curve.training,
            fit.curve.left_out,
            torch.from_numpy(offset) if fit.choice else None,
            _signature(fit),
            fit.explained,
            [text for text, present in found.items() if present],
        )
        return first, fit

    def _test_on(self, fit: KernelFit, settled: bool) -> KernelTest:
        first = self._first
        share = network_share(first.share, first.explained, self.observations.coverage)
        share = 1.0 if self.settings.noise_variance or settled else share
        curve = ErrorCurve(first.training, first.left_out)
        return KernelTest(self.observations, fit, self.settings, share, curve)

    def _keep(self, test: KernelTest) -> None:
        self._test, self.noise_variance, self.left_out = (
            test,
            test.noise_variance,
            test.fit.left_out,
        )
        self.settings.on_kernel()

    def _new_test(self, settled: bool) -> KernelTest | None:
        """None if it fails: that must not cost the user the training so far."""
        try:
            return self._test_on(self._fit(self._targets()), settled)
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            can_shrink = is_out_of_memory(error) and self.observations.source.halved()
            if can_shrink or isinstance(error, LossChangedError):
                raise
            self._doubts.append(doubts.REBUILD_FAILED)
            return None

    def _rebuild(self, step: int, for_good: bool) -> None:
        test, self._built_at, self._settled = self._new_test(for_good), step, for_good
        if test is not None:
            self._keep(test)
            if float((_signature(test.fit) * self._first.signature.cpu()).sum()) < MIN_ALIGNMENT:
                self._doubts.append(doubts.KERNEL_MOVED)

    def check(self, step: int) -> Check:
        return self._test.check(step, self.observations.residual())

    def judge(self, step: int, may_stop: bool) -> Verdict:
        residual, origin = self.observations.residual(), self._first.step
        agreed = self.observations.team.agreed
        check = agreed(lambda: self._test.check(step, residual))
        passed = may_stop and check.ratio <= 1
        is_due = needs_new_kernel(passed, step - origin, self._built_at - origin)
        if is_due and not self._settled and math.isfinite(check.ratio):
            self._rebuild(step, for_good=passed)
            check = agreed(lambda: self._test.check(step, residual))
        stops = may_stop and check.ratio <= 1
        falling = check.training_mse < FAST_FALL * self._last_mse < math.inf
        if stops and falling and self._first.explained < WEAK_SIGNAL:
            self._doubts.append(doubts.NO_SIGNAL)
        self._last_mse = check.training_mse
        return Verdict(check, "criterion" if stops else "running")

    def final_estimate(self, step: int) -> tuple[float | None, LeftOut]:
        test, origin, rank = self._test, self._first.step, self._rank
        if needs_new_kernel(True, step - origin, self._built_at - origin):
            test, self._rank = self._new_test(self._settled) or test, rank
        return test.check(step, self.observations.residual()).estimated_mse, test.fit.left_out

    def doubts(self) -> list[str]:
        pairs = zip(self.noise_variance, self._first.noise_variance, strict=True)
        fell = any(now < FALL * first for now, first in pairs)
        found = [doubts.COLLAPSED] * self._test.fit.collapsed + [doubts.KEPT_FALLING] * fell
        found = [] if self.settings.noise_variance else found
        return [*self._first.doubts, *found, *self._doubts]

    def state(self) -> dict[str, Any]:
        return {
            "first": asdict(self._first),
            "built_at": self._built_at,
            "rank": self._rank,
            "settled": self._settled,
        }

    def state_for_other_rows(self) -> dict[str, Any]:
        """The share stays that of a kernel that had not seen any noise."""
        return {"origin": self._first.step, "share": self._first.share, "rank": self._rank}
