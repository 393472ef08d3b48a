"""The decision over a training run. Every front end drives one `RunMonitor`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ntkstop import doubts
from ntkstop.kernels.predictor import require_measurable, trainable
from ntkstop.memory import is_out_of_memory
from ntkstop.monitor.average import RunningAverage
from ntkstop.monitor.judge import Judge, Settings, Verdict
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check, Report, thinned
from ntkstop.monitor.state import migrated, report_in, state_of
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.grid import Reader
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.modes import trained_batch_norms
from ntkstop.residuals.observations import Observations, Weights
from ntkstop.spectral.stopping import plain
from ntkstop.team import Team
from ntkstop.validation import as_noise_variance

# A check is one forward pass over the rows. It comes once for each training pass over them, in
# multiples of this many steps, and late in a run once for each such share of the steps so far.
SPACING = 16
DIVERGED = 1e6
MAX_HISTORY = 20_000
# These also come as warnings, since the user can still act on them.
_WARNED = (doubts.AUGMENTED, doubts.REBUILD_FAILED, doubts.UNSUITED_LOSS, doubts.UNREAD_LOSS)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Training:
    """What a front end knows of the run.

    Attributes:
        other_weights: An average that someone else keeps and delivers, or nothing. If it holds no
            batch-norm statistics, they are fitted to it.
    """

    model: nn.Module
    choose_reader: Callable[[Batches], Reader]
    full_batch: bool
    batches_per_step: int = 1
    optimizer: torch.optim.Optimizer | None = None
    other_weights: Callable[[], Weights] = dict
    team: Team = field(default_factory=Team)


class RunMonitor:
    """Begins at `step`, or where the stored `state` left off. Every process makes every call.

    Attributes:
        latest: The last check, or else the criterion before the first step.
    """

    latest: Check

    def __init__(
        self,
        training: Training,
        source: Source,
        options: Options,
        step: int = 0,
        state: dict[str, Any] | None = None,
    ) -> None:
        require_measurable(training.model)
        self._training, self._source, self._options = training, source, options
        self._average = RunningAverage(training.model) if options.average else None
        self.report, self._step, self._stale = Report(step=step), step, True
        self.next_check = self._after(step)
        self._anchor: list[Tensor] = []
        self._fitting(self._observe)
        if state:
            self.load_state_dict(state)
        else:
            self._fitting(lambda: self._begin(None))
            self.report.noise_variance = plain(self._judge.noise_variance)
            self._diverged_mse = DIVERGED * max(
                self.latest.training_mse, float(np.var(self._observations.entries.targets))
            )
        if not self.report.stopped:
            self._add_doubts()

    def advance(self, step: int, may_stop: Callable[[], bool] = lambda: True) -> bool:
        """Note that `step` optimizer steps are done, and check if it is time. True: stop."""
        if self._average is not None and step > self._step:
            self._average.update()
        self._step = step
        if not self.report.stopped:
            self.report.step = step
            if step >= self.next_check:
                allowed = may_stop()
                self._record(self._measured(lambda: self._judge.judge(step, allowed)))
                self.next_check = self._after(step)
        return self.report.stopped

    def finish(self) -> None:
        """Bring the estimate up to the last step, and leave an average of our own in the model."""
        report = self.report
        checked = report.history and report.history[-1].step == self._step and report.stopped
        if not checked and report.status != "diverged":
            found = self._measured(lambda: self._judge.final_estimate(self._step))
            report.estimated_mse, report.left_out = self._training.team.agreed(lambda: found)
        if self._average is not None:
            self.deliver()

    def delivered_weights(self) -> Weights:
        """What is judged, and delivered, in place of the model's own tensors."""
        weights = self._training.other_weights() if self._average is None else self._average.values
        layers = [
            layer
            for layer in trained_batch_norms(self._training.model)
            if layer.running_mean not in weights
        ]
        return (
            weights | self._observations.norm_statistics(layers, weights)
            if weights and layers
            else weights
        )

    def deliver(self) -> None:
        if self.report.status != "diverged":
            with torch.no_grad():
                for tensor, values in self._fitting(self.delivered_weights).items():
                    tensor.copy_(values)

    def change_rows(self, source: Source) -> None:
        """From the next check on, judge these rows."""
        self._source, self._stale = source, True

    def state_dict(self) -> dict[str, Any]:
        state = state_of(self.report) | {"rule": self._options.rule}
        if self.report.stopped:
            return state
        return state | {
            "next_check": self.next_check,
            "diverged_mse": self._diverged_mse,
            "fingerprint": self._observations.entries.fingerprint(),
            "anchor": self._anchor,
            "average": self._average and self._average.state(),
            "judge": self._judge.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = migrated(state)
        report = report_in(state)
        if not report.stopped and state["rule"] != self._options.rule:
            raise ValueError(
                f"The stored run used rule={state['rule']!r}. Resume it with that rule."
            )
        self.report, self._step = report, max(self._step, report.step)
        if report.stopped:
            return
        self.next_check, self._diverged_mse = state["next_check"], state["diverged_mse"]
        if self._average is not None and state["average"]:
            self._average.restore(state["average"])
        # The kernel is not stored: it is built again from the weights that gave it. With
        # mini-batches a resumed run differs anyway, and the present weights serve.
        same_rows = state["fingerprint"] is None or self._observations.entries.equals(
            state["fingerprint"]
        )
        tensors = self._changing()
        anchored = same_rows and [a.shape for a in state["anchor"]] == [t.shape for t in tensors]
        stored = state["judge"] | ({} if anchored else {"built_at": self._step})
        anchor = dict(zip(tensors, state["anchor"], strict=True)) if anchored else None
        self._fitting(lambda: self._begin(stored if same_rows else None, anchor))
        self.latest = report.history[-1] if report.history and report.estimated_mse else self.latest

    def _after(self, step: int) -> int:
        if self._options.check_every is not None or self._training.full_batch:
            return step + (self._options.check_every or 1)
        one_pass = self._source.training_batches / self._training.batches_per_step
        wait = SPACING * max(1, round(max(one_pass, step / SPACING) / SPACING))
        return step + self._training.team.agreed(lambda: wait)

    def _changing(self) -> list[Tensor]:
        return [*trainable(self._training.model), *self._training.model.buffers()]

    def _keep_anchor(self) -> None:
        if self._training.full_batch:
            self._anchor = [tensor.detach().to("cpu", copy=True) for tensor in self._changing()]

    def _observe(self) -> None:
        """Survey the rows, if the last survey is stale."""
        if self._stale:
            training, seed = self._training, self._options.seed
            self._observations = Observations(
                self._source, training.choose_reader, seed, training.team
            )
            self._stale = False

    def _begin(self, state: dict[str, Any] | None, anchor: Weights | None = None) -> None:
        observations, options, training = self._observations, self._options, self._training
        weights = anchor or self.delivered_weights()
        if not (weights or options.judge.needs_plain_descent):
            # Statistics that have seen no batch would show a network that training never runs.
            unused = [
                layer
                for layer in trained_batch_norms(training.model)
                if not layer.num_batches_tracked
            ]
            weights = observations.norm_statistics(unused, {}) if unused else {}
        settings = Settings(
            as_noise_variance(options.noise_variance, observations.entries.output_count),
            options.c,
            options.residual or options.judge.residuals[0],
            training.optimizer,
            training.full_batch,
            self._keep_anchor,
        )
        with observations.measuring(weights):
            self._judge: Judge = options.judge(observations, settings, self._step, state)
            self.latest = self._judge.check(self._step)

    def _renew(self) -> None:
        """Follow a change in the rows, in the loss, or in what is trainable."""
        if not _same(trainable(self._training.model), self._observations.parameters):
            self._stale = True
        self._observe()
        old = self._judge.observations
        if self._observations is old:
            return
        same_parameters = _same(self._observations.parameters, old.parameters)
        if self._average is not None:
            self._average.include_trainable()
        self.report.doubts = [text for text in self.report.doubts if text not in old.doubts]
        if same_parameters and self._observations.entries.equals(old.entries.fingerprint()):
            self._judge.observations = self._observations
        else:
            self._begin(self._judge.state_for_other_rows() if same_parameters else None)

    def _measured(self, work: Callable[[], Result]) -> Result:
        def attempt() -> Result:
            self._renew()
            with self._observations.measuring(self.delivered_weights()):
                return work()

        try:
            return self._fitting(attempt)
        except LossChangedError:
            self._stale = True
            return self._fitting(attempt)

    def _fitting(self, work: Callable[[], Result]) -> Result:
        """`work()`, in batches that are halved for as long as memory runs out."""
        shrunk = False
        while True:
            try:
                if shrunk:
                    self._observe()
                return work()
            except RuntimeError as error:
                smaller = self._source.halved() if is_out_of_memory(error) else None
                if smaller is None:
                    raise
            self._source, self._stale, shrunk = smaller, True, True

    def _add_doubts(self) -> None:
        for text in [*self._observations.doubts, *self._judge.doubts()]:
            if text not in self.report.doubts:
                self.report.doubts.append(text)
                if text in _WARNED and self._training.team.rank == 0:
                    warnings.warn(f"ntkstop: {text}", stacklevel=2)

    def _record(self, verdict: Verdict) -> None:
        report, check = self.report, verdict.check
        self.latest = check
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        report.status = verdict.status if check.training_mse <= self._diverged_mse else "diverged"
        report.noise_variance = plain(list(self._judge.noise_variance))
        report.effective_dimension = check.effective_dimension
        report.estimated_mse = math.inf if report.status == "diverged" else check.estimated_mse
        report.left_out = self._judge.left_out
        self._add_doubts()
        report.reason = _reason(report.status, check)


def _same(some: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return list(map(id, some)) == list(map(id, others))


def _reason(status: str, check: Check) -> str:
    errors = f"training MSE {check.training_mse:.3g}, noise variance {check.noise_variance:.3g}"
    if status == "running" and check.ratio <= 1:
        return f"the ratio is {check.ratio:.3g}, but more layers are still to thaw ({errors})"
    return {
        "criterion": f"the residual looks like noise (ratio {check.ratio:.3f}, {errors})",
        "running": f"the ratio is {check.ratio:.3g} and must fall to 1 ({errors})",
        "cap": f"the paper's cap of n steps was reached, with the ratio at {check.ratio:.3g}",
        "diverged": f"training diverged (MSE {check.training_mse:.3g}); lower the learning rate",
    }[status]
