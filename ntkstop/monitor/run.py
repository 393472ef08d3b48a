"""One training run, from its beginning to its closing line. Front ends only translate their hooks.

They call `begin`, then `watch` once the rows are known, `advance` after each optimizer step, and
`end` however training ends. `close` prints the closing line, and `release` lets go of the model.
All else only reads. Every process makes every call.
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
from ntkstop.monitor.evaluator import Evaluator
from ntkstop.monitor.messages import wording
from ntkstop.monitor.messages.advice import width_for
from ntkstop.monitor.messages.failures import cause_of, refusing
from ntkstop.monitor.messages.reporter import Reporter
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
    """It begins afresh, or where the stored `state` left off."""

    def __init__(
        self, options: Options, state: StoredState | None = None, report: Report | None = None
    ) -> None:
        """A pickled `report` has more of a long history than the state."""
        stored = migrated(state) if state else {}
        report = report or (report_in(stored) if stored else Report())
        self.options = options
        self._step = report.step
        self.advice: WidthAdvice | None = None
        self._stored: Callable[[], StoredState] = lambda: stored
        self._reporter = Reporter(report, stored["report"]["doubts"] if stored else [])
        self._training: Training | None = None
        self._weights: KeptWeights | None = None
        self._checks: Checks | None = None
        self._is_training = False
        self._has_weights_to_leave = False
        self._has_given_up = False
        self._prints = False

    @property
    def report(self) -> Report:
        return self._reporter.report

    @property
    def next_check(self) -> int | None:
        """The step from which one is due. None until the rows are watched."""
        return self._checks.next_step if self._checks else None

    def begin(self, training: Training, step: int = 0) -> None:
        """Each call of the trainer's `fit` begins with this."""
        self._step = max(step, self._step)
        self._training = training
        self._is_training = False
        self._has_weights_to_leave = not self.report.stopped
        self._reporter.warns = training.processes.rank == 0
        self._prints = self._reporter.warns and training.prints and self.options.verbose
        if self._weights is None:
            is_averaged = training.other_average is not None or training.is_schedule_free
            averages = self.options.averages(is_averaged)
            self._weights = KeptWeights(training.model, averages, self._stored())
        if not self.report.stopped:
            self._weights.take_up_training()
            if training.validation_remedy and not self._step:
                self._say(wording.on_validation_rows(training.validation_remedy))

    def watch(self, rows: Callable[[], Source | None]) -> None:
        """From now on, monitor these rows of training, or the user's `data` in their place.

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
                self._checks.evaluator.change_rows(training, source, self.options)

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
        reporter = self._reporter
        assert weights is not None
        averaged = training.other_average or weights.averaged
        evaluator = Evaluator(training, source, self.options, averaged)
        state = self._stored()
        next_step = self._resume(evaluator, state) if state else self._start(evaluator)
        self._checks = Checks(evaluator, weights, reporter, self.options, next_step)
        reporter.note_rule(evaluator.rule)
        if training.is_schedule_free:
            reporter.doubt(Doubt.OTHER_WEIGHTS)
        if self.options.width_advice:
            self.advice, line = width_for(evaluator.observations, self.options)
            self._say(line)

    def _start(self, evaluator: Evaluator) -> int:
        check = self._reporter.latest = evaluator.begin(self._step)
        observations = evaluator.observations
        spread = 1.0
        if isinstance(observations, Observations):
            spread = float(np.var(observations.entries.targets))
        self._reporter.diverged_mse = DIVERGED * max(check.training_mse, spread)
        self.report.step = self.report.delivered_step = self._step
        self.report.noise_variance = plain(evaluator.rule.noise_variance)
        return self._step + decision.wait(evaluator.rule.policy, self._step)

    def _resume(self, evaluator: Evaluator, state: StoredState) -> int:
        if state["rule"] != self.options.rule:
            raise InputError(
                f"The stored run used rule={state['rule']!r}. Resume it with that rule."
            )
        if state["has_groups"] != (self.options.groups is not None):
            had = "groups, which are not stored" if state["has_groups"] else "no groups"
            raise InputError(f"The stored run had {had}. Resume it with the same groups=.")
        progress = state["progress"] and rule_state_in(state["progress"])
        check = evaluator.resume(self._step, progress, state["fingerprint"], state["anchor"])
        history = self.report.history
        self._reporter.latest = history[-1] if history and self.report.estimated_mse else check
        self._reporter.diverged_mse = state["diverged_mse"]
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
            self._reporter.note_failure(self._step, cause_of(error))

    def advance(
        self,
        step: int | None = None,
        epoch: int | None = None,
        may_stop: Callable[[], bool] = lambda: True,
        is_due: bool | None = None,
    ) -> bool:
        """Note that `step` optimizer steps are done, by default one more. True if a check was made.

        A trainer that can stop only at certain steps says with `is_due` when to check.
        """
        step = self._step + 1 if step is None else step
        checks = self._checks
        report = self.report
        assert self._weights is not None
        if checks and step > self._step:
            self._weights.note_step()
        self._step = step
        self._is_training = True
        self._has_weights_to_leave = True
        if report.stopped:
            return False
        report.step = report.delivered_step = step
        report.epoch = epoch
        if checks is None:
            return False
        if is_due is None or (is_due and self._reporter.has_failed):
            is_due = step >= checks.next_step
        has_checked = False
        if is_due:
            with phase("checks"):
                has_checked = checks.make(step, may_stop())
        # A constraint is applied after each step, or between epochs.
        ends_an_epoch = (step + 1) % checks.evaluator.rule.epoch_steps == 0
        self._weights.watch_next_step(ends_an_epoch or step + 1 == checks.next_step)
        return has_checked

    def logs(self, most_epochs: float = math.inf) -> dict[str, float]:
        """The `ntk/` values. If they are so many epochs old, they are measured afresh."""
        checks = self._checks
        reporter = self._reporter
        is_running = self._is_training and not (self.report.stopped or reporter.has_failed)
        if checks and reporter.latest and is_running:
            age = self._step - reporter.latest.step
            if age > 0 and age >= most_epochs * checks.evaluator.rule.epoch_steps:
                with phase("checks"):
                    checks.refresh(self._step)
        return wording.logs_of(reporter.latest, self.report.error_name)

    def evaluated_weights(self) -> Weights:
        """Our average in mid-run, for a checkpoint beside `state_dict(with_own_weights=True)`."""
        if self._checks and self._weights and self._weights.averaged() and self._is_training:
            with self._checks.surviving(self._step):
                return self._checks.evaluator.weights_to_evaluate()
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
                    self._checks.evaluator.go_alone()
                chosen = self._checks.weights_to_leave(self._step)
                self._weights.leave_in_model(chosen)
        if keeps_weights:
            self._reporter.withhold_estimates()
            self._reporter.doubt(Doubt.OTHER_MODEL)
        self._is_training = False
        self._has_weights_to_leave = False
        wording.note_limit(self.report, limit)
        return bool(chosen)

    def close(self, checkpoint_path: str | None = None, file: TextIO | None = None) -> None:
        """Print the closing line."""
        line = wording.closing_line(self.report, self._reporter.doubts, checkpoint_path)
        self._say(line, file)

    def release(self) -> None:
        """Let go of the model and the rows. What is left can still be stored, or resumed."""
        self._stored = self._resumption(with_own_weights=False)
        self._training = None
        self._weights = None
        self._checks = None
        self._reporter.release()

    def _say(self, line: str, file: TextIO | None = None) -> None:
        if self._prints:
            print(line, file=file)

    def state_dict(self, with_own_weights: bool = False) -> StoredState:
        """It loads with `weights_only=True`."""
        state = self._resumption(with_own_weights)()
        return state and state | state_of(state["rule"], self.report, self._reporter.doubt_names)

    def _resumption(self, with_own_weights: bool) -> Callable[[], StoredState]:
        """Storing the rule's state takes cross-validation to its end, so that waits until asked."""
        if self._checks is None or self._weights is None:
            return self._stored
        evaluator = self._checks.evaluator
        fingerprint = evaluator.observations.fingerprint()
        known: StoredState = {"rule": self.options.rule, "fingerprint": fingerprint}
        if self.report.stopped:
            return lambda: known
        known |= {
            "next_check": self._checks.next_step,
            "diverged_mse": self._reporter.diverged_mse,
            "anchor": list(evaluator.kernel_weights),
            "has_groups": self.options.groups is not None,
            **self._weights.state(with_own_weights),
        }
        return partial(with_rule_state, known, evaluator.rule.progress)
