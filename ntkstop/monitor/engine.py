"""`NTKMonitor`: the stopping decision over a training run."""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn

from ntkstop.kernels.probe import Forward, Probe, call_model
from ntkstop.monitor.judge import Settings, Verdict
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report, thinned
from ntkstop.monitor.sample import Sample
from ntkstop.monitor.state import report_in, state_of
from ntkstop.rows import as_rows, count_rows
from ntkstop.spectral.rules import RULES
from ntkstop.spectral.spectrum import require_eigh_memory
from ntkstop.spectral.stopping import plain
from ntkstop.validation import as_noise_variance, require_count

# A check is one forward pass, a third of a training pass. Between two, training handles this many
# times the monitored rows.
ROWS_BETWEEN_CHECKS = 2
MIN_SPACING = 16
# Late in a run, one check for each such share of the steps so far is fine enough.
LATE_SPACING = 1 / 64
DIVERGED = 1e6
MAX_HISTORY = 20_000


class NTKMonitor:
    """Call `step()` after each optimizer step, and stop when it returns True.

    Args:
        model: The model, before training.
        x: The training inputs: a tensor or array, or a tuple or dict of them.
        y: The training targets, (n,) or (n, outputs).
        noise_variance: σ² in the units of y, or one for each output. Estimated by default.
        rule: "adaptive", or "paper", which needs plain full-batch gradient descent.
        forward: `forward(model, x)` gives the prediction, where `model(x)` does not.
        batch_size: The rows in one step. With it, checks are spaced to stay cheap; without it,
            every call checks.
        check_every: Steps between checks, in place of that spacing.
        max_rows: The most rows to monitor; 1000 by default, and 4000 under rule="paper".
        optimizer: Needed under rule="paper", for its learning rate.
        residual: Under rule="paper", whose residual to test: "kernel" (default) or "network".
        c: The factor on the criterion's threshold. A smaller one stops later.
        seed: Fixes which rows are monitored.

    Attributes:
        report: The verdict and its history.
    """

    def __init__(
        self,
        model: nn.Module,
        x: Any,
        y: Any,
        noise_variance: Any = None,
        rule: str = "adaptive",
        *,
        forward: Forward | None = None,
        batch_size: int | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        optimizer: torch.optim.Optimizer | None = None,
        residual: str | None = None,
        c: float = 1.0,
        seed: int = 0,
    ) -> None:
        options = Options(noise_variance, rule, check_every, max_rows, residual, c, seed)
        kind, probe, x = options.judge, Probe(model, forward or call_model), as_rows(x)
        rows = count_rows(x)
        kind.require_rows(rows, options.rows)
        require_eigh_memory(min(rows, options.rows), probe.device, "Lower max_rows")
        if batch_size is not None:
            batch_size = require_count(batch_size, "batch_size")
        self._options, self._batch_size = options, batch_size
        drop_copies = RULES[options.rule].discounts_copies
        self._sample = Sample(probe, x, y, options.rows, options.seed, drop_copies)
        variance = as_noise_variance(noise_variance, self._sample.y.shape[1])
        full_batch = batch_size is None or batch_size >= rows
        settings = Settings(
            variance, options.c, residual or kind.residuals[0], optimizer, full_batch
        )
        self._judge = kind(self._sample, settings)
        self._diverged_mse = DIVERGED * max(self._sample.mse(), float(self._sample.y.var(0).max()))
        self.report = Report(noise_variance=plain(self._judge.noise_variance))
        self._begin_at(0)

    def step(self) -> bool:
        """Count one optimizer step. True: stop now."""
        return self._advance(self.report.step + 1)

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs. It loads with `weights_only=True`."""
        state = state_of(self.report) | {"rule": self._options.rule}
        if self.report.stopped:
            return state
        # The kernel is not stored: it is built again from the weights that gave it. With
        # mini-batches a resumed run differs anyway, and the present weights serve.
        anchor = self._judge.anchor if self._judge.settings.full_batch else []
        return state | {
            "next_check": self._next_check,
            "diverged_mse": self._diverged_mse,
            "targets": self._sample.y.square().sum().item(),
            "start": self._sample.start.cpu(),
            "anchor": [weights.cpu() for weights in anchor],
            "judge": self._judge.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up a stored run, once the model has its weights back."""
        report, sample = report_in(state), self._sample
        if not report.stopped:
            if state["rule"] != self._options.rule:
                raise ValueError(
                    f"The stored run used rule={state['rule']!r}. Resume it with that rule."
                )
            same_rows = state["start"].shape == sample.y.shape and math.isclose(
                state["targets"], sample.y.square().sum().item(), rel_tol=1e-9
            )
            # With other rows or other trainable parameters, the kernel of the present stays.
            if same_rows:
                sample.start = state["start"].to(sample.y)
                anchored = sample.fits(state["anchor"])
                with sample.at(state["anchor"]) if anchored else nullcontext():
                    self._judge.restore(state["judge"])
            self._next_check, self._diverged_mse = state["next_check"], state["diverged_mse"]
        self.report = report

    def _begin_at(self, step: int) -> None:
        self.report.step, self._next_check = step, step + self._spacing(step)

    def _spacing(self, step: int) -> int:
        if self._options.check_every is not None:
            return self._options.check_every
        if self._batch_size is None or self._judge.settings.full_batch:
            return 1
        cheap = ROWS_BETWEEN_CHECKS * len(self._sample.y) / self._batch_size
        return MIN_SPACING * max(1, round(max(cheap, LATE_SPACING * step) / MIN_SPACING))

    def _advance(self, step: int) -> bool:
        if self.report.stopped:
            return True
        self.report.step = step
        if step >= self._next_check:
            self._record(self._judge.judge(step))
            self._begin_at(step)
        return self.report.stopped

    def _record(self, verdict: Verdict) -> None:
        report, check = self.report, verdict.check
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        report.status = verdict.status if check.training_mse <= self._diverged_mse else "diverged"
        report.noise_variance = plain(list(self._judge.noise_variance))
        report.effective_dimension = check.effective_dimension
        for text in self._judge.doubts():
            report._doubt(text)
        errors = f"training MSE {check.training_mse:.3g}, noise variance {check.noise_variance:.3g}"
        report.reason = {
            "criterion": f"the residual looks like noise (ratio {check.ratio:.3f}, {errors})",
            "running": f"the ratio is {check.ratio:.3g} and must fall to 1 ({errors})",
            "cap": f"the paper's cap of n steps was reached, with the ratio at {check.ratio:.3g}",
            "diverged": (
                f"training diverged (training MSE {check.training_mse:.3g}); "
                "lower the learning rate"
            ),
        }[report.status]
