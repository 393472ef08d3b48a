"""rule="adaptive" over a training run: settle σ² on a recent kernel, then train down to it."""

from __future__ import annotations

import math
import warnings
from typing import Any

from torch import Tensor

from ntkstop.monitor import doubts
from ntkstop.monitor.judge import Judge, Settings, Verdict
from ntkstop.monitor.lens import Lens
from ntkstop.monitor.sample import Sample

# A kernel is recent until the run is this many times as long as when it was built.
RECENT = 1.25
# Even without a pass it is rebuilt when the run has grown by this factor, counted from
# FIRST_STEPS at least: a poor first kernel must not keep the rule from ever firing.
STALE = 8
FIRST_STEPS = 64
# A network learns features, so more of the estimate is signal to it than to a fixed kernel.
SHARE_POWER = 1.5
# The noise estimate "kept falling" if this many rebuilds each left it under this share.
FALLS, FALL = 2, 0.8
MIN_ALIGNMENT = 0.5
# A kernel this well aligned with the first has learned no features yet, so rebuilding it has not
# taken their part out of σ². Such a run also overfits slowly.
LAZY_ALIGNMENT, LAZY_SHARE = 0.97, 0.5


class AdaptiveJudge(Judge):
    default_rows = 1000
    residuals = ("network",)
    needs_plain_descent = False

    def __init__(self, sample: Sample, settings: Settings) -> None:
        super().__init__(sample, settings)
        self._built_at = self._falls = 0
        self._alignment, self._failed = 1.0, False
        self._build()
        # Where the first kernel sees only noise, a trained one would take noise for signal.
        self._no_signal = self._settled = not (settings.noise_variance or self.lens.finds_signal())
        # From the first kernel alone: a trained one has seen the noise.
        self._share = 1.0 if settings.noise_variance else self.lens.noise.share**SHARE_POWER
        self._first_signature: Tensor = self.lens.signature()

    @staticmethod
    def require_rows(rows: int, limit: int) -> None:
        """A sample of any number of rows will do."""

    def _build(self) -> None:
        settings = self.settings
        self.lens = Lens(self.sample, settings.noise_variance, settings.c)
        self.noise_variance = self.lens.noise_variance
        self._collapsed = not settings.noise_variance and bool(self.lens.noise.collapsed.any())
        self.anchor = self.sample.weights()

    def _rebuild(self, step: int) -> None:
        before, self._built_at = self.noise_variance, step
        try:
            self._build()
        except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            self._failed = True
            warnings.warn(f"ntkstop: {doubts.REBUILD_FAILED} Step {step}: {error}", stacklevel=2)
            return
        fell = any(now < FALL * old for now, old in zip(self.noise_variance, before, strict=True))
        self._falls += fell
        self._alignment = float((self.lens.signature() * self._first_signature).sum())

    def judge(self, step: int) -> Verdict:
        residual = self.sample.residual()
        check = self.lens.check(step, residual, self._share)
        # Once σ² is settled no kernel is built: it would fit the noise, and chase σ² down.
        if not self._settled:
            unconfirmed = check.ratio * self._share <= 1 and step > RECENT * self._built_at
            stale = step >= STALE * max(self._built_at, FIRST_STEPS) and math.isfinite(check.ratio)
            if unconfirmed or stale:
                self._rebuild(step)
                check = self.lens.check(step, residual, self._share)
            self._settled = check.ratio * self._share <= 1
            lazy = self._alignment > LAZY_ALIGNMENT and not self._failed
            if self._settled and lazy and not self.settings.noise_variance:
                self._share *= LAZY_SHARE
                check = self.lens.check(step, residual, self._share)
        return Verdict(check, "criterion" if check.ratio <= 1 else "running")

    def doubts(self) -> list[str]:
        found = {
            doubts.COLLAPSED: self._collapsed,
            doubts.NO_SIGNAL: self._no_signal,
            doubts.KEPT_FALLING: self._falls >= FALLS,
            doubts.KERNEL_MOVED: self._alignment < MIN_ALIGNMENT,
            doubts.REBUILD_FAILED: self._failed,
        }
        return [text for text, present in found.items() if present]

    def state(self) -> dict[str, Any]:
        return {
            "built_at": self._built_at,
            "falls": self._falls,
            "share": self._share,
            "settled": self._settled,
            "alignment": self._alignment,
            "failed": self._failed,
            "no_signal": self._no_signal,
            "signature": self._first_signature.cpu(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._built_at, self._falls = state["built_at"], state["falls"]
        self._first_signature = state["signature"].to(self._first_signature)
        self._alignment, self._failed = state["alignment"], state["failed"]
        if not self.settings.noise_variance:
            self._no_signal, self._share = state["no_signal"], state["share"]
        self._settled = state["settled"]
        self._build()
