"""One training run, from its beginning to its closing line. Front ends only translate their hooks.

They call `begin`, then `watch` once the rows are known, `advance` after each optimizer step, and
`end`. Every process makes every call.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor, nn

from ntkstop.constants import LATE_SPACING, RATIO_ROOT
from ntkstop.kernels.predictor import require_measurable, trainable
from ntkstop.monitor import messages
from ntkstop.monitor.advice import width_for
from ntkstop.monitor.average import RunningAverage, ShadowSearch, by_name, write
from ntkstop.monitor.measurements import Measurements
from ntkstop.monitor.messages import cause_of, refusing
from ntkstop.monitor.migrations import migrated
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check, Report, thinned
from ntkstop.monitor.rule_run import Training
from ntkstop.monitor.state import progress_in, progress_state, report_in, state_of
from ntkstop.reporting.doubts import WARNED, Doubt
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.pairs import pair_source
from ntkstop.residuals.readers import examine
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights
from ntkstop.spectral.stopping import plain
from ntkstop.width.advice import WidthAdvice

DIVERGED = 1e6
MAX_HISTORY = 20_000


class Run:
    """It begins afresh, or where the stored `state` left off.

    Attributes:
        step: The optimizer steps so far, also after the stop.
        latest: The last check, or else the criterion before the first step.
    """

    def __init__(self, options: Options, state: dict[str, Any] | None = None) -> None:
        self.options, self._state = options, migrated(state) if state else {}
        self.report = report_in(self._state) if state else Report()
        self.step, self.next_check = self.report.step, 0
        self.latest: Check | None = None
        self.advice: WidthAdvice | None = None
        self.checkpoint_path: str | None = None
        self._warns = self._prints = False
        self.has_trained = self.has_given_up = self._has_failed = self._told_of_slow_path = False
        self._measurements: Measurements | None = None
        self._average: RunningAverage | None = None
        self._shadows: ShadowSearch | None = None
        self._row_doubts: list[Doubt] = []
        # Training's own weights, while the model or its checkpoint holds the average.
        self._live: dict[str, Tensor] | None = self._state.get("live")

    @property
    def is_watching(self) -> bool:
        return self._measurements is not None

    @property
    def logs(self) -> dict[str, float]:
        return messages.logs_of(self.latest)

    def begin(
        self, model: nn.Module, step: int = 0, is_first_process: bool = True, prints: bool = True
    ) -> None:
        """At the start of each call of the host's `fit`."""
        self._model, self._warns, self.has_trained = model, is_first_process, False
        self._prints = prints and is_first_process and self.options.verbose
        self.step = max(step, self.step)
        if self.options.average and self._average is None:
            self._average = RunningAverage(model, self._state.get("average"))
        # Training goes on from its own weights, unless others have taken the average's place.
        live = None if self.report.stopped else self._live
        if live and self._average and self._average.is_in_the_model():
            model.load_state_dict(live, strict=False)
        self._live = None

    def watch(self, training: Training, rows: Callable[[], Source | None]) -> None:
        """From now on, judge these rows of training, or the user's `data` in their place."""
        with self.guarded(training.replayer):
            require_measurable(training.model)
            source = self._source(training, rows())
            if self._measurements is not None:
                return self._measurements.change_rows(training, source, self.options)
            averaged = self._average.weights if self._average else training.other_weights
            measurements = Measurements(training, source, self.options, averaged)
            self.latest = self._resume(measurements) if self._state else self._start(measurements)
            self._measurements = measurements
            self._note_doubts(is_last=False)
            # A schedule-free optimizer swaps in weights of its own for evaluation.
            # accelerate's wrapper has the method whatever it wraps.
            if hasattr(getattr(training.optimizer, "optimizer", training.optimizer), "eval"):
                self.doubt(Doubt.OTHER_WEIGHTS)
            if self.options.width_advice:
                self.advice, line = width_for(source, self.options, training.model)
                self.say(line)

    def _source(self, training: Training, rows: Source | None) -> Source:
        options, data = self.options, self.options.hints.data
        if data is None:
            assert rows is not None
            return rows
        if rows is not None and (replayer := training.replayer):
            first = rows.first_batch()
            training.processes.gather(lambda: examine(replayer, options.hints, Batches(first, 0)))
        size = training.batch_size
        source = pair_source(*data, size, options.rows, options.seed, training.processes)
        return source.filled() if size and rows and rows.is_filled else source

    def _start(self, measurements: Measurements) -> Check:
        check = measurements.begin(self.step)
        spread = float(np.var(measurements.observations.entries.targets))
        self._diverged_mse = DIVERGED * max(check.training_mse, spread)
        self.next_check = _next_check(measurements, self.options, self.step)
        self.report.step = self.step
        self.report.noise_variance = plain(measurements.rule.noise_variance)
        return check

    def _resume(self, measurements: Measurements) -> Check:
        state, report = self._state, self.report
        if state["rule"] != self.options.rule:
            raise ValueError(
                f"The stored run used rule={state['rule']!r}. Resume it with that rule."
            )
        if state["has_groups"] != (self.options.groups is not None):
            had = "groups, which are not stored" if state["has_groups"] else "no groups"
            raise ValueError(f"The stored run had {had}. Resume it with the same groups=.")
        self.next_check, self._diverged_mse = state["next_check"], state["diverged_mse"]
        progress = state["progress"] and progress_in(state["progress"])
        check = measurements.resume(self.step, progress, state["fingerprint"], state["anchor"])
        return report.history[-1] if report.history and report.estimated_mse else check

    @property
    def fingerprint(self) -> list[float] | None:
        """Of the monitored targets."""
        if self._measurements is None:
            return self._state.get("fingerprint")
        return self._measurements.observations.entries.fingerprint()

    def advance(
        self,
        step: int,
        epoch: int | None = None,
        may_stop: Callable[[], bool] = lambda: True,
        is_due: bool | None = None,
    ) -> bool:
        """Note that `step` optimizer steps are done. True if a check was made.

        A host that can stop only at certain steps says with `is_due` when to check.
        """
        measurements, report = self._measurements, self.report
        if self._average and measurements and step > self.step:
            self._average.update()
        self.step, self.has_trained, self._live = step, True, None
        if report.stopped:
            return False
        report.step, report.epoch = step, epoch
        if is_due is None or (is_due and self._has_failed):
            is_due = step >= self.next_check
        if measurements is None or not is_due:
            return False
        measurements.rule.require_supported()
        if self._average:
            self._average.include_trainable()
        allowed, self.next_check = may_stop(), _next_check(measurements, self.options, step)
        with self._surviving():
            check, status = measurements.measured(step, lambda rule: rule.judge(step, allowed))
            self._record(check, status)
            # One high ratio may be only the jitter of the weights.
            ratio = min(earlier.ratio for earlier in report.history[-2:])
            self.next_check = _next_check(measurements, self.options, step, ratio)
            return True
        return False

    def end(self, limit: str, deliver: bool = False, keeps_weights: bool = False) -> None:
        """Bring the report up to the last step, and leave any average of ours in the model.

        `limit` names what ended an unstopped run. With `deliver`, the host's average goes in too.
        A host that `keeps_weights` has chosen some itself.
        """
        report, measurements, step = self.report, self._measurements, self.step
        is_judged = report.stopped and report.history[-1].step == step
        if measurements is not None and report.status != "diverged":
            if not is_judged:
                with self._surviving():
                    self._note(measurements.measured(step, lambda rule: rule.finish(step)), True)
            if (self._average or deliver) and not keeps_weights:
                self._deliver(measurements)
        check = self.latest
        if not report.stopped and report.history and check and check.agreement and check.ratio <= 1:
            self.doubt(Doubt.STILL_LEARNING)
        messages.note_limit(report, limit)

    def interrupt(self) -> None:
        """Deliver the average with no delay, and with no help from other processes."""
        if self._measurements is not None and self._average:
            self._measurements.go_alone()
            self._deliver(self._measurements)
        messages.note_limit(self.report, "an interrupt")

    def _deliver(self, measurements: Measurements) -> None:
        self._live = self._live or self._own_weights()
        # If batch norm cannot be refitted, the average still is better than nothing.
        weights = measurements.averaged()
        with self._surviving():
            weights = measurements.delivered_weights()
        with interrupts.held():
            write(weights)

    def _own_weights(self) -> dict[str, Tensor] | None:
        changing = (*trainable(self._model), *self._model.buffers())
        return by_name(self._model, {t: t for t in changing}) if self._average else None

    def undelivered_average(self) -> Weights:
        """For a checkpoint in mid-run, which then needs `state_dict(with_own_weights=True)`."""
        if self._average and self._measurements and self._live is None:
            return self._measurements.delivered_weights()
        return {}

    def release(self) -> None:
        """Let go of the model and the rows. What is left can still be stored, or resumed."""
        self._state = self.state_dict()
        self._measurements = self._average = self._shadows = None
        vars(self).pop("_model", None)

    def say(self, line: str | None = None, file: Any = None) -> None:
        """By default, the closing line."""
        if self._prints:
            print(line or messages.closing_line(self.report, self.checkpoint_path), file=file)

    def state_dict(self, with_own_weights: bool = False) -> dict[str, Any]:
        """It loads with `weights_only=True`."""
        if (measurements := self._measurements) is None:
            return self._state and self._state | state_of(self._state["rule"], self.report)
        state = state_of(self.options.rule, self.report) | {"fingerprint": self.fingerprint}
        if self.report.stopped:
            return state
        progress = measurements.rule.progress
        return state | {
            "next_check": self.next_check,
            "diverged_mse": self._diverged_mse,
            "anchor": list(measurements.anchor),
            "average": self._average and self._average.state(),
            "progress": progress and progress_state(progress),
            "has_groups": self.options.groups is not None,
            "live": self._live or (self._own_weights() if with_own_weights else None),
        }

    @contextmanager
    def guarded(self, replayer: Replayer | None = None) -> Iterator[None]:
        """An error in setting up is a refusal before the first update. Later, training is kept."""
        if not self.has_trained:
            with interrupts.held(), refusing(replayer):
                yield
            return
        self.has_given_up = True
        with self._surviving():
            yield
            self.has_given_up = False

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """No error of ours may cost the user the training so far."""
        try:
            with interrupts.held():
                yield
        except Exception as error:
            if not self._has_failed:
                self._warn(
                    f"measuring failed at step {self.step} ({cause_of(error)}). Training goes on, "
                    "and may not be stopped."
                )
            self._has_failed, self.next_check = True, max(self.next_check, 2 * self.step)
            self._estimate(None)
            self.doubt(Doubt.MEASURING_FAILED)
            if self._measurements is not None:
                self._measurements.is_stale = True

    def _warn(self, text: str) -> None:
        if self._warns:
            warnings.warn(f"ntkstop: {text}", stacklevel=3)

    def doubt(self, *doubts: Doubt) -> None:
        """Put them into the report, and warn of those that the user can still act on."""
        for doubt in doubts:
            if doubt.value not in self.report.doubts:
                self.report.doubts.append(doubt.value)
                if doubt in WARNED:
                    self._warn(doubt.value)

    def _note_doubts(self, is_last: bool) -> None:
        assert self._measurements is not None
        rule, report = self._measurements.rule, self.report
        observations, training = rule.observations, rule.training
        passing = Doubt.MEASURING_FAILED, Doubt.STILL_LEARNING, Doubt.NO_LOSS_ESTIMATE
        passed = {*passing, *self._row_doubts} - {*observations.doubts}
        report.doubts = [text for text in report.doubts if text not in {d.value for d in passed}]
        self._has_failed, self._row_doubts = False, observations.doubts
        self.doubt(*observations.doubts, *rule.doubts)
        if used := [observations.parameters[number] for number in observations.tracer.used]:
            if self._shadows is None or not self._shadows.knows(used):
                self._shadows = ShadowSearch(used, [*training.model.modules(), *training.owners])
            # The search walks through all attributes, so it is made ever more rarely.
            is_due = is_last or len(report.history).bit_count() == 1
            if is_due and self._shadows.finds_one():
                self.doubt(Doubt.OTHER_WEIGHTS)
        if observations.tracer.slow and not self._told_of_slow_path:
            self._told_of_slow_path = True
            if text := observations.tracer.slow_path_warning(training.model):
                self._warn(text)

    def _estimate(self, check: Check | None) -> None:
        report = self.report
        report.estimated_mse = check.estimated_mse if check else math.inf
        report.estimated_loss = check.estimated_loss if check else None
        report.estimated_accuracy = check.estimated_accuracy if check else None

    def _note(self, check: Check, is_last: bool) -> None:
        assert self._measurements is not None
        report, rule, self.latest = self.report, self._measurements.rule, check
        self._estimate(None if report.status == "diverged" else check)
        report.left_out, report.error_name = rule.errors, rule.observations.error_name
        self._note_doubts(is_last)
        is_unnamed = report.estimated_loss is None and report.estimated_mse != math.inf
        self.doubt(*[Doubt.NO_LOSS_ESTIMATE] * is_unnamed)

    def _record(self, check: Check, status: str) -> None:
        assert self._measurements is not None
        report, rule = self.report, self._measurements.rule
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        report.status = status if check.training_mse <= self._diverged_mse else "diverged"
        report.noise_variance = plain(list(rule.noise_variance))
        report.effective_dimension = check.effective_dimension
        report.reason = messages.reason(report.status, check, rule.observations.error_name)
        self._note(check, is_last=report.stopped)


def _next_check(measurements: Measurements, options: Options, step: int, ratio: float = 1) -> int:
    training = measurements.training
    if options.check_every is not None or training.full_batch:
        return step + (options.check_every or 1)
    one_pass = math.ceil(measurements.source.training_batches / training.batches_per_step)
    growth = min(2.0, ratio ** (1 / RATIO_ROOT)) - 1 if ratio > 1 else 0
    wait = max(1, one_pass, int(step * max(LATE_SPACING, growth)))
    return step + training.processes.agreed(lambda: wait)
