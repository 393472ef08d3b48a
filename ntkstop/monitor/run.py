"""One training run, from its beginning to its closing line. Front ends only translate their hooks.

They call `begin`, then `watch` once the rows are known, `advance` after each optimizer step, `end`
however training ends, and `close`. Every process makes every call.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TextIO

import numpy as np

from ntkstop.batches.source import Batches, Source, likely_rows
from ntkstop.kernels.predictor import require_measurable
from ntkstop.monitor.checks import Checks
from ntkstop.monitor.measurements import Measurements
from ntkstop.monitor.messages import wording
from ntkstop.monitor.messages.advice import width_for
from ntkstop.monitor.messages.failures import cause_of, refusing
from ntkstop.monitor.messages.journal import Journal
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report
from ntkstop.monitor.rules import decision
from ntkstop.monitor.storage.migrations import migrated
from ntkstop.monitor.storage.state import report_in, rule_state_in, state_of, with_rule_state
from ntkstop.monitor.training import Training
from ntkstop.monitor.weights.kept import KeptWeights
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import examine
from ntkstop.readers.pairs import pair_source
from ntkstop.reporting.doubts import Doubt
from ntkstop.reporting.phases import phase
from ntkstop.runtime import interrupts
from ntkstop.runtime.aliases import StoredState
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.isolation import Weights
from ntkstop.spectral.stopping import plain
from ntkstop.width.advice import WidthAdvice

# A run has diverged once its training MSE is so many times that of its start.
DIVERGED = 1e6


class Run:
    """It begins afresh, or where the stored `state` left off.

    Attributes:
        step: The optimizer steps so far, also after the stop.
    """

    def __init__(
        self, options: Options, state: StoredState | None = None, report: Report | None = None
    ) -> None:
        """A pickled `report` has more of a long history than the state."""
        stored = migrated(state) if state else {}
        report = report or (report_in(stored) if stored else Report())
        self.options = options
        self.step = report.step
        self.advice: WidthAdvice | None = None
        self.checkpoint_path: str | None = None
        self._stored: Callable[[], StoredState] = lambda: stored
        self._journal = Journal(report, stored["report"]["doubts"] if stored else [])
        self._training: Training | None = None
        self._weights: KeptWeights | None = None
        self._checks: Checks | None = None
        self._is_training = False
        self._has_weights_to_leave = False
        self._has_given_up = False
        self._prints = False

    @property
    def report(self) -> Report:
        return self._journal.report

    @property
    def next_check(self) -> int | None:
        """The step from which one is due. None until the rows are watched."""
        return self._checks.next_step if self._checks else None

    @property
    def fingerprint(self) -> list[float] | None:
        """It tells whether two runs monitor the same targets."""
        if self._checks is None:
            return self._stored().get("fingerprint")
        return self._checks.measurements.observations.fingerprint()

    def begin(self, training: Training, step: int = 0) -> None:
        """Each call of the trainer's `fit` begins with this."""
        self.step = max(step, self.step)
        self._training = training
        self._is_training = False
        self._has_weights_to_leave = not self.report.stopped
        self._journal.warns = training.processes.rank == 0
        self._prints = self._journal.warns and training.prints and self.options.verbose
        if self._weights is None:
            is_averaged = training.other_average is not None or training.is_schedule_free
            averages = self.options.averages(is_averaged)
            self._weights = KeptWeights(training.model, averages, self._stored())
        if not self.report.stopped:
            self._weights.take_up_training()
            if training.validation_remedy and not self.step:
                self._say(wording.on_validation_rows(training.validation_remedy))

    def watch(self, rows: Callable[[], Source | None]) -> None:
        """From now on, judge these rows of training, or the user's `data` in their place.

        `rows()` may refuse the run, or give None while the rows are not yet known.
        """
        training = self._training
        assert training is not None
        if self._has_given_up or self.report.stopped:
            return
        with self._setting_up(training), phase("set-up"):
            own_rows = rows()
            source = self._source(training, own_rows)
            if source is None:
                return
            require_measurable(training.model)
            if training.full_batch is None:
                training = replace(training, full_batch=(own_rows or source).is_one_batch)
            if self._checks is None:
                self._set_up(training, source)
            else:
                self._checks.measurements.change_rows(training, source, self.options)

    def _source(self, training: Training, rows: Source | None) -> Source | None:
        options = self.options
        if options.data is None:
            return rows
        size = training.batch_size
        if rows is not None and (replayer := training.replayer):
            first = training.processes.together(lambda: Batches(rows.first_batch(), 0))
            training.processes.gather(lambda: examine(replayer, options.hints, first))
            size = size or likely_rows(first.stored(0))
        source = pair_source(*options.data, size, options.rows, options.seed, training.processes)
        return source.filled() if size and rows and rows.is_filled else source

    def _set_up(self, training: Training, source: Source) -> None:
        weights = self._weights
        journal = self._journal
        assert weights is not None
        averaged = training.other_average or weights.averaged
        measurements = Measurements(training, source, self.options, averaged)
        state = self._stored()
        next_step = self._resume(measurements, state) if state else self._start(measurements)
        self._checks = Checks(measurements, weights, journal, self.options, next_step)
        journal.note_rule(measurements.rule)
        if training.is_schedule_free:
            journal.doubt(Doubt.OTHER_WEIGHTS)
        if self.options.width_advice:
            self.advice, line = width_for(measurements.observations, self.options)
            self._say(line)

    def _start(self, measurements: Measurements) -> int:
        check = self._journal.latest = measurements.begin(self.step)
        observations = measurements.observations
        spread = 1.0
        if isinstance(observations, Observations):
            spread = float(np.var(observations.entries.targets))
        self._journal.diverged_mse = DIVERGED * max(check.training_mse, spread)
        self.report.step = self.report.delivered_step = self.step
        self.report.noise_variance = plain(measurements.rule.noise_variance)
        return self.step + decision.wait(measurements.rule.policy, self.step)

    def _resume(self, measurements: Measurements, state: StoredState) -> int:
        if state["rule"] != self.options.rule:
            raise InputError(
                f"The stored run used rule={state['rule']!r}. Resume it with that rule."
            )
        if state["has_groups"] != (self.options.groups is not None):
            had = "groups, which are not stored" if state["has_groups"] else "no groups"
            raise InputError(f"The stored run had {had}. Resume it with the same groups=.")
        progress = state["progress"] and rule_state_in(state["progress"])
        check = measurements.resume(self.step, progress, state["fingerprint"], state["anchor"])
        history = self.report.history
        self._journal.latest = history[-1] if history and self.report.estimated_mse else check
        self._journal.diverged_mse = state["diverged_mse"]
        return int(state["next_check"])

    @contextmanager
    def _setting_up(self, training: Training) -> Iterator[None]:
        """An error is a refusal before the first update. Later, training is kept."""
        try:
            with interrupts.held(), refusing(training.replayer):
                yield
        except Exception as error:
            if not self._is_training:
                raise
            self._has_given_up = True
            self._journal.note_failure(self.step, cause_of(error))

    def advance(
        self,
        step: int,
        epoch: int | None = None,
        may_stop: Callable[[], bool] = lambda: True,
        is_due: bool | None = None,
    ) -> bool:
        """Note that `step` optimizer steps are done. True if a check was made.

        A trainer that can stop only at certain steps says with `is_due` when to check.
        """
        checks = self._checks
        report = self.report
        assert self._weights is not None
        if checks and step > self.step:
            self._weights.note_step()
        self.step = step
        self._is_training = True
        self._has_weights_to_leave = True
        if report.stopped:
            return False
        report.step = report.delivered_step = step
        report.epoch = epoch
        if checks is None:
            return False
        if is_due is None or (is_due and self._journal.has_failed):
            is_due = step >= checks.next_step
        has_checked = False
        if is_due:
            with phase("checks"):
                has_checked = checks.make(step, may_stop())
        # A constraint is applied after each step, or between epochs.
        ends_an_epoch = (step + 1) % checks.measurements.rule.epoch_steps == 0
        self._weights.watch_next_step(ends_an_epoch or step + 1 == checks.next_step)
        return has_checked

    def logs(self, most_epochs: float = math.inf) -> dict[str, float]:
        """The `ntk/` values. If they are so many epochs old, they are measured afresh."""
        checks = self._checks
        journal = self._journal
        is_running = self._is_training and not (self.report.stopped or journal.has_failed)
        if checks and journal.latest and is_running:
            age = self.step - journal.latest.step
            if age > 0 and age >= most_epochs * checks.measurements.rule.epoch_steps:
                with phase("checks"):
                    checks.refresh(self.step)
        return wording.logs_of(journal.latest, self.report.error_name)

    def judged_weights(self) -> Weights:
        """Our average in mid-run, for a checkpoint beside `state_dict(with_own_weights=True)`."""
        if self._checks and self._weights and self._weights.averaged() and self._is_training:
            with self._checks.surviving(self.step):
                return self._checks.measurements.weights_to_judge()
        return {}

    def end(self, limit: str, is_interrupted: bool = False, keeps_weights: bool = False) -> bool:
        """The one way out. It leaves the best weights in the model, and the report about them.

        `limit` names what ended an unstopped run. A trainer that `keeps_weights` chooses some
        itself. True if the model now holds other weights than training's own.
        """
        chosen: Weights = {}
        if self._checks and self._weights and self._has_weights_to_leave and not keeps_weights:
            with interrupts.held(), phase("ending"):
                if is_interrupted:
                    self._checks.measurements.go_alone()
                chosen = self._checks.weights_to_leave(self.step)
                self._weights.leave_in_model(chosen)
        if keeps_weights:
            self._journal.withhold_estimates()
            self._journal.doubt(Doubt.OTHER_MODEL)
        self._is_training = False
        self._has_weights_to_leave = False
        wording.note_limit(self.report, limit)
        return bool(chosen)

    def close(self, file: TextIO | None = None) -> None:
        """Print the closing line."""
        line = wording.closing_line(self.report, self._journal.doubts, self.checkpoint_path)
        self._say(line, file)

    def release(self) -> None:
        """Let go of the model and the rows. What is left can still be stored, or resumed."""
        self._stored = self._resumption(with_own_weights=False)
        self._training = None
        self._weights = None
        self._checks = None
        self._journal.release()

    def _say(self, line: str, file: TextIO | None = None) -> None:
        if self._prints:
            print(line, file=file)

    def state_dict(self, with_own_weights: bool = False) -> StoredState:
        """It loads with `weights_only=True`."""
        state = self._resumption(with_own_weights)()
        return state and state | state_of(state["rule"], self.report, self._journal.doubt_names)

    def _resumption(self, with_own_weights: bool) -> Callable[[], StoredState]:
        """Storing the rule's state takes cross-validation to its end, so that waits until asked."""
        if self._checks is None or self._weights is None:
            return self._stored
        measurements = self._checks.measurements
        known: StoredState = {"rule": self.options.rule, "fingerprint": self.fingerprint}
        if self.report.stopped:
            return lambda: known
        known |= {
            "next_check": self._checks.next_step,
            "diverged_mse": self._journal.diverged_mse,
            "anchor": list(measurements.anchor),
            "has_groups": self.options.groups is not None,
            **self._weights.state(with_own_weights),
        }
        return partial(with_rule_state, known, measurements.rule.progress)
