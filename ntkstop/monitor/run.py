"""One training run, from its beginning to its closing line. Front ends only translate their hooks.

They call `begin`, then `watch` once the rows are known, `advance` after each optimizer step, and
`end`. Every process makes every call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from ntkstop.batches.source import Batches, Source
from ntkstop.kernels.predictor import require_measurable
from ntkstop.monitor.measurements import Measurements
from ntkstop.monitor.messages import wording
from ntkstop.monitor.messages.advice import width_for
from ntkstop.monitor.messages.doubting import Doubting
from ntkstop.monitor.messages.wording import cause_of, refusing
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Check, Report, thinned
from ntkstop.monitor.rules import decision
from ntkstop.monitor.rules.base import Measured, Training
from ntkstop.monitor.rules.decision import Stop, Verdict, Wait, Why
from ntkstop.monitor.rules.estimates import Estimates
from ntkstop.monitor.storage.migrations import migrated
from ntkstop.monitor.storage.state import progress_in, progress_state, report_in, state_of
from ntkstop.monitor.weights.delivery import Delivery, write
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import examine
from ntkstop.readers.pairs import pair_source
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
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
        latest: The last figures, or else the criterion before the first step.
        has_given_up: Whether setting up failed after training had begun.
    """

    def __init__(self, options: Options, state: dict[str, Any] | None = None) -> None:
        self.options = options
        self._state = migrated(state) if state else {}
        self.report = report_in(self._state) if state else Report()
        self.step = self.report.step
        self.next_check = 0
        self.latest: Check | None = None
        self.advice: WidthAdvice | None = None
        self.checkpoint_path: str | None = None
        self.has_trained = False
        self.has_given_up = False
        self._has_failed = False
        self._prints = False
        self._doubting = Doubting()
        self._measurements: Measurements | None = None
        self._delivery: Delivery | None = None
        self._goes_back = False

    @property
    def is_watching(self) -> bool:
        return self._measurements is not None

    @property
    def went_back(self) -> bool:
        return self.report.delivered_step < self.report.step

    @property
    def logs(self) -> dict[str, float]:
        return wording.logs_of(self.latest)

    @property
    def fingerprint(self) -> list[float] | None:
        """It tells whether two runs monitor the same targets."""
        if self._measurements is None:
            return self._state.get("fingerprint")
        return self._measurements.observations.fingerprint()

    def begin(
        self, model: nn.Module, step: int = 0, is_first_process: bool = True, prints: bool = True
    ) -> None:
        """Each call of the host's `fit` begins with this."""
        self.has_trained = False
        self.step = max(step, self.step)
        self._doubting.warns = is_first_process
        self._prints = prints and is_first_process and self.options.verbose
        if self._delivery is None:
            self._delivery = Delivery(model, self.options.average, self._state)
        self._delivery.model = model
        if not self.report.stopped:
            self._delivery.take_up_training()

    def note_validation_rows(self, remedy: str = "train on them too") -> None:
        """The host also has rows that it only evaluates on. A resumed run has been told."""
        if not (self.step or self.report.stopped):
            self.say(
                "ntkstop: this run also has validation rows. The stop does not use them, so "
                f"unless they serve something else, {remedy}."
            )

    def watch(self, training: Training, rows: Callable[[], Source | None]) -> None:
        """From now on, judge these rows of training, or the user's `data` in their place."""
        assert self._delivery is not None
        with self.guarded(training.replayer):
            require_measurable(training.model)
            source = self._source(training, rows())
            if self._measurements is not None:
                return self._measurements.change_rows(training, source, self.options)
            average = self._delivery.average
            averaged = average.weights if average else training.other_weights
            measurements = Measurements(training, source, self.options, averaged)
            self.latest = self._resume(measurements) if self._state else self._start(measurements)
            self._measurements = measurements
            self._doubting.update(self.report, measurements.rule, None, is_final=False)
            # A schedule-free optimizer swaps in weights of its own for evaluation.
            # accelerate's wrapper has the method whatever it wraps.
            if hasattr(getattr(training.optimizer, "optimizer", training.optimizer), "eval"):
                self.doubt(Doubt.OTHER_WEIGHTS)
            if self.options.width_advice:
                self.advice, line = width_for(measurements.observations, self.options)
                self.say(line)

    def _source(self, training: Training, rows: Source | None) -> Source:
        options = self.options
        if options.data is None:
            assert rows is not None
            return rows
        if rows is not None and (replayer := training.replayer):
            first = rows.first_batch()
            training.processes.gather(lambda: examine(replayer, options.hints, Batches(first, 0)))
        size = training.batch_size
        source = pair_source(*options.data, size, options.rows, options.seed, training.processes)
        return source.filled() if size and rows and rows.is_filled else source

    def _start(self, measurements: Measurements) -> Check:
        check = measurements.begin(self.step)
        observations = measurements.observations
        spread = 1.0
        if isinstance(observations, Observations):
            spread = float(np.var(observations.entries.targets))
        self._diverged_mse = DIVERGED * max(check.training_mse, spread)
        self.next_check = self.step + decision.wait(measurements.rule.policy, self.step)
        self.report.step = self.report.delivered_step = self.step
        self.report.noise_variance = plain(measurements.rule.noise_variance)
        return check

    def _resume(self, measurements: Measurements) -> Check:
        state = self._state
        if state["rule"] != self.options.rule:
            raise ValueError(
                f"The stored run used rule={state['rule']!r}. Resume it with that rule."
            )
        if state["has_groups"] != (self.options.groups is not None):
            had = "groups, which are not stored" if state["has_groups"] else "no groups"
            raise ValueError(f"The stored run had {had}. Resume it with the same groups=.")
        self.next_check = state["next_check"]
        self._diverged_mse = state["diverged_mse"]
        progress = state["progress"] and progress_in(state["progress"])
        check = measurements.resume(self.step, progress, state["fingerprint"], state["anchor"])
        history = self.report.history
        return history[-1] if history and self.report.estimated_mse else check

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
        measurements = self._measurements
        delivery = self._delivery
        report = self.report
        assert delivery is not None
        if measurements and step > self.step:
            measurements.rule.note_step()
            if delivery.average:
                delivery.average.update()
        delivery.live = None
        self.step = step
        self.has_trained = True
        if report.stopped:
            return False
        report.step = report.delivered_step = step
        report.epoch = epoch
        if is_due is None or (is_due and self._has_failed):
            is_due = step >= self.next_check
        if measurements is None or not is_due:
            return False
        measurements.rule.require_supported()
        if delivery.average:
            delivery.average.include_trainable()
        is_allowed = may_stop()
        with self._surviving():
            measured, verdict = measurements.measured(
                step, lambda rule: rule.judge(step, is_allowed)
            )
            self._record(measured, verdict)
            if self.options.restore_best and measurements.rule.lowest_step == step:
                delivery.note_lowest(step, measurements.judged_weights)
            return True
        return False

    def refresh_logs(self, at_most_once_a_pass: bool = False) -> bool:
        """Bring them up to this step, without deciding anything. True if they are new.

        To a scheduler, a value that is held between checks looks like a plateau.
        """
        measurements = self._measurements
        step = self.step
        if measurements is None or self.latest is None or self.report.stopped or self._has_failed:
            return False
        least_steps = measurements.rule.policy.pass_steps if at_most_once_a_pass else 1
        if step - self.latest.step < least_steps:
            return False
        with self._surviving():
            self.latest = measurements.measured(step, lambda rule: rule.measure(step)).check
            return True
        return False

    def end(self, limit: str, deliver: bool = False, keeps_weights: bool = False) -> None:
        """Bring the report up to the last step, and leave the weights to keep in the model.

        `limit` names what ended an unstopped run. With `deliver`, the host's average goes in too.
        A host that `keeps_weights` has chosen some itself.
        """
        report = self.report
        measurements = self._measurements
        step = self.step
        if measurements is not None and report.status != "diverged":
            if not (report.stopped and report.history[-1].step == step):
                with self._surviving():
                    last, self._goes_back = measurements.measured(step, lambda r: r.finish(step))
                    self._note(last, is_final=True)
            if self._goes_back and not keeps_weights:
                self._go_back(measurements)
            if (self.options.average or deliver) and not (keeps_weights or self.went_back):
                self._deliver_average(measurements)
        check = self.latest
        is_below_the_noise = check and check.agreement and check.ratio <= 1
        if report.history and is_below_the_noise and not (report.stopped or self.went_back):
            self.doubt(Doubt.STILL_LEARNING)
        wording.note_limit(report, limit)

    def interrupt(self) -> None:
        """Deliver the average with no delay, and with no help from other processes."""
        if self._measurements is not None and self.options.average:
            self._measurements.go_alone()
            self._deliver_average(self._measurements)
        wording.note_limit(self.report, "an interrupt")

    def _go_back(self, measurements: Measurements) -> None:
        """Deliver the weights of the check with the lowest left-out loss."""
        delivery = self._delivery
        step = measurements.rule.lowest_step
        if delivery is None or delivery.lowest is None or delivery.lowest[0] != step:
            return
        weights = delivery.lowest_weights()
        with self._surviving():
            measured = measurements.measured(self.step, lambda rule: rule.measure(step), weights)
            delivery.deliver(weights)
            # The host's own average would be copied over them at the end.
            others = measurements.training.other_weights()
            write({others[own]: weights[own] for own in others if own in weights})
            self.report.delivered_step = step
            self._note(measured, is_final=True)

    def _deliver_average(self, measurements: Measurements) -> None:
        assert self._delivery is not None
        # If batch norm cannot be refitted, the average still is better than nothing.
        weights = measurements.averaged()
        with self._surviving():
            weights = measurements.delivered_weights()
        self._delivery.deliver(weights)

    def undelivered_average(self) -> Weights:
        """The average for a checkpoint in mid-run, beside `state_dict(with_own_weights=True)`."""
        delivery = self._delivery
        if self._measurements and delivery and delivery.average and delivery.live is None:
            return self._measurements.delivered_weights()
        return {}

    def release(self) -> None:
        """Let go of the model and the rows. What is left can still be stored, or resumed."""
        self._state = self.state_dict()
        self._measurements = None
        self._delivery = None
        self._doubting.release()

    def say(self, line: str | None = None, file: Any = None) -> None:
        """By default, the closing line."""
        if self._prints:
            print(line or wording.closing_line(self.report, self.checkpoint_path), file=file)

    def state_dict(self, with_own_weights: bool = False) -> dict[str, Any]:
        """It loads with `weights_only=True`."""
        measurements = self._measurements
        if measurements is None or self._delivery is None:
            return self._state and self._state | state_of(self._state["rule"], self.report)
        state = state_of(self.options.rule, self.report) | {"fingerprint": self.fingerprint}
        if self.report.stopped:
            return state
        progress = measurements.rule.progress
        return state | {
            "next_check": self.next_check,
            "diverged_mse": self._diverged_mse,
            "anchor": list(measurements.anchor),
            "progress": progress and progress_state(progress),
            "has_groups": self.options.groups is not None,
            **self._delivery.state(with_own_weights),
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
        with interrupts.held():
            try:
                yield
            except Exception as error:
                self._note_failure(error)

    def _note_failure(self, error: Exception) -> None:
        if not self._has_failed:
            self._doubting.warn(
                f"measuring failed at step {self.step} ({cause_of(error)}). Training goes on, "
                "and may not be stopped."
            )
        self._has_failed = True
        self._goes_back = False
        self.next_check = max(self.next_check, 2 * self.step)
        self._estimate(Estimates(self.report.left_out))
        self.doubt(Doubt.MEASURING_FAILED)
        if self._measurements is not None:
            self._measurements.is_stale = True

    def doubt(self, doubt: Doubt) -> None:
        self._doubting.add(self.report, doubt)

    def _estimate(self, estimates: Estimates) -> None:
        report = self.report
        report.estimated_mse = estimates.mse
        report.estimated_loss = estimates.loss
        report.estimated_accuracy = estimates.accuracy
        report.standard_error = estimates.standard_error
        report.left_out = estimates.errors
        report.left_out_predictions = estimates.predictions

    def _note(self, measured: Measured, is_final: bool) -> None:
        assert self._measurements is not None
        rule = self._measurements.rule
        report = self.report
        self.latest = measured.check
        self._has_failed = False
        has_diverged = report.status == "diverged"
        self._estimate(Estimates() if has_diverged else measured.estimates)
        report.error_name = rule.observations.error_kind.value
        self._doubting.update(report, rule, None if has_diverged else measured, is_final)

    def _record(self, measured: Measured, verdict: Verdict) -> None:
        assert self._measurements is not None
        rule = self._measurements.rule
        report = self.report
        check = measured.check
        report.history.append(check)
        if len(report.history) > MAX_HISTORY:
            report.history = thinned(report.history, MAX_HISTORY // 2)
        why = verdict.why if isinstance(verdict, Stop) else None
        self._goes_back = isinstance(verdict, Stop) and verdict.goes_back
        if not check.training_mse <= self._diverged_mse:
            why = Why.DIVERGED
        if isinstance(verdict, Wait):
            self.next_check = verdict.until
        report.status = wording.status_of(why)
        report.reason = wording.reason(why, check, rule.observations.error_kind)
        report.noise_variance = plain(list(rule.noise_variance))
        report.effective_dimension = check.effective_dimension
        self._note(measured, is_final=report.stopped)
