"""The whole decision of rule="adaptive": when to check, to rebuild the kernel, to stop, to restore.

`decide` is a pure function of raw figures, so a recorded run can be replayed through it.
`docs/method.md` gives the reasons.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ntkstop.constants import (
    CLEAR_FALL,
    CLEAR_RISE,
    FLAT_EPOCHS,
    FLAT_FALL,
    GRADIENT_LEVEL,
    HARM,
    LARGE_RISE,
    LATE_SPACING,
    LEAST_EPOCH,
    LINGERING,
    LONGEST_WAIT,
    NEGLIGIBLE,
    OLD,
    RECENT,
    SPEED_UP,
    STALE,
    UNFITTED,
)


class Point(NamedTuple):
    """One check's losses, in units that compare within the run."""

    step: int
    training: float
    left_out: float | None


@dataclass(frozen=True)
class Policy:
    """What stays the same over a run.

    Attributes:
        fixed_wait: The steps between checks, if they do not follow the run.
        epoch_steps: The steps of one epoch over the monitored rows.
        trusts_noise: Whether the user gave σ². The criterion then decides alone.
        ratio_may_stall: Whether the ratio can stay above one while the network overfits.
        asks_gradients: Whether the whole gradients have a say, as the ratio and the agreement see
            only a sample: some outputs of each row, or one draw of augmented rows.
        reads_the_loss: If not, there is no ratio and no agreement.
    """

    fixed_wait: int | None
    epoch_steps: int
    trusts_noise: bool = False
    ratio_may_stall: bool = False
    asks_gradients: bool = False
    reads_the_loss: bool = True


@dataclass(frozen=True)
class State:
    """All that one check leaves for the next.

    Attributes:
        origin: The step of the first kernel, from which the run's length is counted.
        built_at: The step of the kernel in use.
        first_loss: The training loss at the origin.
        recent: The checks of the last half of the run, and the one before them.
        lowest: The check with the lowest out-of-fold loss.
        agreed_at: The last step at which the rows may still have agreed on the gradient.
        spent_at: The step since which the gradient ratio has been below its level.
        grown_at: The last step at which training got more rows.
    """

    origin: int
    built_at: int
    first_loss: float = math.nan
    recent: tuple[Point, ...] = ()
    lowest: Point | None = None
    agreed_at: int = 0
    spent_at: int | None = None
    grown_at: int = 0


@dataclass(frozen=True)
class Evidence:
    """The figures of one check, as their formulas give them.

    Attributes:
        may_stop: False while the trainer holds the run, as `min_epochs` does.
        left_out: The out-of-fold loss, if there is one.
        explained: The fraction of the targets' variance that the network has fitted, or that the
            first kernel predicts if that is more.
        gradient_ratio: The test on whole gradients, if `needs_gradients` asks for it.
        relative_error: The standard error of the out-of-fold loss, as a fraction of it.
    """

    step: int
    may_stop: bool = True
    ratio: float = math.inf
    agreement: float = math.inf
    training_loss: float = math.nan
    left_out: float | None = None
    explained: float = 1.0
    gradient_ratio: float | None = None
    relative_error: float = 0.0


class StopReason(Enum):
    NOISE = "the residual looks like noise"
    HARM = "training has begun to do harm"
    OVERFITTED = "the out-of-fold loss is far above its lowest"
    FLAT = "the last half of the run has gained next to nothing"
    GRADIENTS = "the rows no longer agree on the gradient"
    CAP = "the paper's cap of n steps was reached"
    DIVERGED = "training diverged"


@dataclass(frozen=True)
class Wait:
    until: int


@dataclass(frozen=True)
class Rebuild:
    """Build a kernel at the present weights, and ask again."""


@dataclass(frozen=True)
class Stop:
    why: StopReason


Verdict = Wait | Rebuild | Stop


def decide(policy: Policy, state: State, evidence: Evidence) -> tuple[State, Verdict]:
    step = evidence.step
    state = noting(state, evidence)
    why = _why(policy, state, evidence) if evidence.may_stop else None
    if _needs_kernel(policy, state, evidence, why):
        return replace(state, built_at=step), Rebuild()
    if why is not None:
        return state, Stop(why)
    is_near = not policy.reads_the_loss or (policy.ratio_may_stall and evidence.agreement <= HARM)
    return state, Wait(step + wait(policy, step, 1 if is_near else evidence.ratio))


def wait(policy: Policy, step: int, ratio: float = 1.0) -> int:
    """The steps until the next check. The further the ratio is above one, the more."""
    if policy.fixed_wait is not None:
        return policy.fixed_wait
    by_ratio = step * (min(2.0, ratio) - 1)
    if policy.ratio_may_stall:
        by_ratio = min(by_ratio, LONGEST_WAIT * max(policy.epoch_steps, LEAST_EPOCH))
    return int(max(policy.epoch_steps, step * LATE_SPACING, by_ratio))


def noting(state: State, evidence: Evidence) -> State:
    """With this check, which may have been noted before on another kernel."""
    point = Point(evidence.step, evidence.training_loss, evidence.left_out)
    recent = tuple(earlier for earlier in state.recent if earlier.step < point.step)
    while len(recent) > 1 and recent[1].step <= _step_before(state, point.step, 1 / 2):
        recent = recent[1:]
    lowest = state.lowest
    # Of two checks that are about level, the earlier has fitted less of the noise.
    to_beat = math.inf if lowest is None else (1 - NEGLIGIBLE) * _left_out(lowest)
    if point.left_out is not None and point.left_out < to_beat:
        lowest = point
    has_agreed = evidence.gradient_ratio is None or evidence.gradient_ratio > 1
    agreed_at = point.step if has_agreed else state.agreed_at
    spent_at = (state.spent_at or point.step) if _gradients_disagree(evidence) else None
    recent = (*recent, point)
    return replace(state, recent=recent, lowest=lowest, agreed_at=agreed_at, spent_at=spent_at)


def has_risen(policy: Policy, state: State, evidence: Evidence) -> bool:
    """Whether the weights of `state.lowest` are clearly better than these.

    A small rise may come from a feature that the kernel lacks. So it counts only if the kernel has
    seen any signal at all, and in a plain regression only with a sign of harm.
    """
    rise = _rise(policy, state, evidence)
    if _is_overfitted(policy, state, evidence) or _sample_has_long_risen(policy, state, evidence):
        return True
    return rise > CLEAR_RISE and evidence.agreement <= HARM and _sees_signal(state)


def _sees_signal(state: State) -> bool:
    return state.lowest is not None and _left_out(state.lowest) < (1 - UNFITTED) * state.first_loss


def needs_gradients(policy: Policy, state: State, evidence: Evidence) -> bool:
    """They cost a backward pass, and are asked only where they could let the run end."""
    if not (policy.asks_gradients and evidence.may_stop):
        return False
    disagreeing = replace(evidence, gradient_ratio=0.0)
    return _why(policy, noting(state, disagreeing), disagreeing) is not None


def _why(policy: Policy, state: State, evidence: Evidence) -> StopReason | None:
    # With a higher training loss, a rise is a spike, from which training may recover.
    is_memorizing = state.lowest is not None and evidence.training_loss < state.lowest.training
    if policy.trusts_noise:
        if evidence.ratio <= 1:
            return StopReason.NOISE
    elif _is_held(policy, state, evidence):
        return None
    elif is_memorizing and _is_overfitted(policy, state, evidence):
        return StopReason.OVERFITTED
    elif not _still_falls(state) and (why := _test(policy, state, evidence)):
        return why
    return StopReason.FLAT if _is_flat(policy, state, evidence) else None


def _leaves_a_plateau(policy: Policy, state: State) -> bool:
    """A classifier also speeds up when it begins to memorize, so it may still be stopped."""
    return not policy.ratio_may_stall and _speeds_up(state)


def _speeds_up(state: State) -> bool:
    """On a fixed kernel the training loss falls ever more slowly. If not, features are forming."""
    if len(state.recent) < 3:
        return False
    first, *_, before, now = state.recent
    earlier = (first.training - before.training) / (before.step - first.step)
    latest = (before.training - now.training) / (now.step - before.step)
    return latest > SPEED_UP * earlier > 0 and now.training < (1 - NEGLIGIBLE) * before.training


def _is_held(policy: Policy, state: State, evidence: Evidence) -> bool:
    """A network may learn nothing for a while before it finds its features."""
    has_new_rows = state.grown_at > _step_before(state, evidence.step, 1 / 2)
    return evidence.explained < UNFITTED or has_new_rows or _leaves_a_plateau(policy, state)


def _test(policy: Policy, state: State, evidence: Evidence) -> StopReason | None:
    """The paper's criterion, and the two tests that need no σ²."""
    if policy.asks_gradients and not _gradients_disagree(evidence):
        return None
    if not policy.reads_the_loss:
        # The gradients agree no more on a plateau either, and nothing else shows its end.
        was_spent_by = _step_before(state, evidence.step, LINGERING)
        return StopReason.GRADIENTS if (state.spent_at or math.inf) <= was_spent_by else None
    # The excess agreement times the ratio is what is left to gain, as a fraction of the noise.
    if evidence.ratio <= 1 and (evidence.agreement - 1) * evidence.ratio <= NEGLIGIBLE:
        return StopReason.NOISE
    if policy.ratio_may_stall and evidence.agreement <= HARM:
        return StopReason.HARM
    return None


def _gradients_disagree(evidence: Evidence) -> bool:
    return evidence.gradient_ratio is not None and evidence.gradient_ratio <= GRADIENT_LEVEL


def _is_flat(policy: Policy, state: State, evidence: Evidence) -> bool:
    """Dropout, batch norm or a high rate can hold the other tests above their levels for ever."""
    middle = _step_before(state, evidence.step, 1 / 2)
    is_long = evidence.step - state.origin >= FLAT_EPOCHS * max(policy.epoch_steps, LEAST_EPOCH)
    if not is_long or state.recent[0].step > middle or _speeds_up(state):
        return False
    if evidence.left_out is not None and state.lowest is not None:
        before = _at(middle, state, "left_out")
        # With a rare class a few rows make up the loss, and it drifts by more than it gains.
        least_fall = max(FLAT_FALL, evidence.relative_error if policy.ratio_may_stall else 0)
        if state.lowest.step > middle and _left_out(state.lowest) <= (1 - least_fall) * before:
            return False
        if not policy.asks_gradients or _sample_has_long_risen(policy, state, evidence):
            return True
    # The loss may be negative, so its fall is held against all that it has fallen.
    fall = _at(middle, state, "training") - evidence.training_loss
    is_level = fall < FLAT_FALL * (state.first_loss - evidence.training_loss)
    return is_level or _gradients_disagree(evidence) or state.agreed_at <= middle


def _sample_has_long_risen(policy: Policy, state: State, evidence: Evidence) -> bool:
    """A sample of the labels shows only a small part of how far the network has overfitted."""
    if not policy.asks_gradients or state.lowest is None:
        return False
    is_past = state.lowest.step <= _step_before(state, evidence.step, 1 / 2)
    return is_past and _rise(policy, state, evidence) > FLAT_FALL


def _needs_kernel(policy: Policy, state: State, evidence: Evidence, why: StopReason | None) -> bool:
    length = evidence.step - state.origin
    length_when_built = state.built_at - state.origin
    if not math.isfinite(evidence.ratio):
        return False
    if why is None and _leaves_a_plateau(policy, state):
        return length > OLD * length_when_built > 0
    if why is None:
        # The first kernel lacks the learned features. On it, the test may never be met.
        return length >= STALE * max(length_when_built, 2 * max(policy.epoch_steps, LEAST_EPOCH))
    return why in (StopReason.NOISE, StopReason.HARM) and length > OLD * length_when_built


def _step_before(state: State, step: int, fraction: float) -> float:
    return step - fraction * (step - state.origin)


def _left_out(point: Point) -> float:
    return math.nan if point.left_out is None else point.left_out


def _at(step: float, state: State, loss: str) -> float:
    values = np.array([getattr(point, loss) for point in state.recent], float)
    return float(np.interp(step, [point.step for point in state.recent], values))


def _still_falls(state: State) -> bool:
    now = state.recent[-1]
    before = _at(_step_before(state, now.step, RECENT), state, "left_out")
    return _left_out(now) < (1 - CLEAR_FALL) * before


def _rise(policy: Policy, state: State, evidence: Evidence) -> float:
    if policy.trusts_noise or evidence.left_out is None or state.lowest is None:
        return 0.0
    return evidence.left_out / _left_out(state.lowest) - 1


def _is_overfitted(policy: Policy, state: State, evidence: Evidence) -> bool:
    """A classifier that grows too sure shows no harm, as its residual vanishes."""
    enough = CLEAR_RISE if _sees_signal(state) else LARGE_RISE
    return policy.ratio_may_stall and _rise(policy, state, evidence) > enough
