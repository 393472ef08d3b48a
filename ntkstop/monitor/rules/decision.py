"""The whole decision of rule="adaptive": when to check, to renew the kernel, to stop, to go back.

`decide` is a pure function of raw figures, so a recorded run can be replayed through it.
`docs/method.md` gives the reasons.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ntkstop.constants import (
    CHASED,
    CLEAR_FALL,
    CLEAR_RISE,
    FAR_RISE,
    GRADIENT_FLOOR,
    GRADIENT_LEVEL,
    HARM,
    LARGE_GAIN,
    LATE_SPACING,
    LONG_PASSES,
    NEGLIGIBLE,
    OLD,
    RATIO_ROOT,
    RECENT,
    STALE,
    UNFITTED,
)

# A step, and the left-out loss there.
Point = tuple[int, float]


@dataclass(frozen=True)
class Policy:
    """What stays the same over a run.

    Attributes:
        fixed_wait: The steps between checks, if they do not follow the run.
        pass_steps: The steps of one training pass over the monitored rows.
        jitters: Whether the judged weights are raw ones, under mini-batches.
        trusts_noise: Whether the user gave σ². The criterion then decides alone.
        ratio_may_stall: Whether the ratio can stay above one while the network overfits.
        asks_gradients: Whether the whole gradients have a say, as the ratio and the agreement see
            only a sample: some outputs of each row, or one draw of augmented rows.
        reads_the_loss: If not, the gradient ratio is all the evidence that there is.
    """

    fixed_wait: int | None
    pass_steps: int
    jitters: bool = False
    trusts_noise: bool = False
    restores_best: bool = False
    ratio_may_stall: bool = False
    asks_gradients: bool = False
    reads_the_loss: bool = True


@dataclass(frozen=True)
class State:
    """All that one check leaves for the next.

    Attributes:
        origin: The step of the first kernel, from which the run's length is counted.
        built_at: The step of the kernel in use.
        recent: The left-out losses of the last part of the run.
        lowest: The lowest left-out loss so far.
        passed_at: The step at which the gradient ratio of an unread loss first fell to one.
    """

    origin: int
    built_at: int
    recent: tuple[Point, ...] = ()
    lowest: Point | None = None
    passed_at: int | None = None


@dataclass(frozen=True)
class Evidence:
    """The figures of one check, as their formulas give them.

    Attributes:
        may_stop: False while the host holds the run, as `min_epochs` does.
        steady_agreement: The agreement of the mean residual of the last checks.
        left_out: The left-out loss on the kernel in use, if there is one.
        explained: The share of the targets' variance that the network has fitted, or that the
            first kernel predicts if that is more.
        noise_fall: How many times σ² is below the first kernel's.
        gradient_ratio: The test on whole gradients, if `needs_gradients` asks for it.
        is_last: Whether training has ended before the stop.
    """

    step: int
    may_stop: bool = True
    ratio: float = math.inf
    agreement: float = math.inf
    steady_agreement: float = math.inf
    left_out: float | None = None
    explained: float = 1.0
    noise_fall: float = 1.0
    gradient_ratio: float | None = None
    is_last: bool = False


class Why(Enum):
    NOISE = "the residual looks like noise"
    HARM = "training has begun to do harm"
    OVERFITTED = "the left-out loss has long been far above its lowest"
    GRADIENTS = "the rows no longer agree on the gradient"
    LIMIT = "training ended first"
    CAP = "the paper's cap of n steps was reached"
    DIVERGED = "training diverged"


@dataclass(frozen=True)
class Wait:
    until: int


@dataclass(frozen=True)
class Renew:
    """Build a kernel at the present weights, and ask again."""


@dataclass(frozen=True)
class Stop:
    """With `goes_back`, deliver the weights of `State.lowest`."""

    why: Why
    goes_back: bool = False


Verdict = Wait | Renew | Stop


def decide(policy: Policy, state: State, evidence: Evidence) -> tuple[State, Verdict]:
    if not policy.reads_the_loss:
        return _by_gradients_alone(policy, state, evidence)

    step = evidence.step
    if evidence.left_out is not None and not policy.trusts_noise:
        state = _with_left_out(state, step, evidence.left_out)
    ratio, agreement = _allowing_for_jitter(policy, evidence)
    # Without harm, a rise may come from a feature that the kernel lacks.
    rise = _rise(state, step) if agreement <= HARM else 0.0

    why = _test(policy, ratio, agreement, evidence.gradient_ratio)
    if why is None and rise > FAR_RISE and _lowest_is_long_past(policy, state, step):
        why = Why.OVERFITTED
    # A network may learn nothing for a while before it finds its features.
    is_unfitted = evidence.explained < UNFITTED and not policy.trusts_noise
    if is_unfitted or _still_falls(state, step) or not evidence.may_stop:
        why = None
    if evidence.is_last:
        why = Why.LIMIT
    goes_back = policy.restores_best and rise > CLEAR_RISE

    if _needs_kernel(state, evidence, why, goes_back) and math.isfinite(ratio):
        return replace(state, built_at=step), Renew()
    if why is not None:
        return state, Stop(why, goes_back)
    return state, Wait(step + wait(policy, step, ratio))


def wait(policy: Policy, step: int, ratio: float = 1.0) -> int:
    """The steps until the next check. The further the ratio is above one, the more."""
    if policy.fixed_wait is not None:
        return policy.fixed_wait
    growth = LATE_SPACING
    if ratio > 1:
        growth = max(growth, min(2.0, ratio ** (1 / RATIO_ROOT)) - 1)
    return max(policy.pass_steps, int(step * growth))


def needs_gradients(policy: Policy, evidence: Evidence) -> bool:
    """They cost a backward pass, and are asked only once a sample's figures may end the run."""
    if not (policy.asks_gradients and evidence.may_stop):
        return False
    ratio, agreement = _allowing_for_jitter(policy, evidence)
    return ratio <= 1 or _test(policy, ratio, agreement) is not None


def is_far_past_the_best(state: State, step: int, left_out: float) -> bool:
    state = _with_left_out(state, step, left_out)
    return _rise(state, step) > FAR_RISE


def _allowing_for_jitter(policy: Policy, evidence: Evidence) -> tuple[float, float]:
    """The ratio and the agreement. Jitter raises both, as it looks like signal that is left."""
    if not policy.jitters or policy.trusts_noise:
        return evidence.ratio, evidence.agreement
    ratio = evidence.ratio * min(1.0, evidence.agreement)
    return ratio, min(evidence.agreement, evidence.steady_agreement)


def _test(
    policy: Policy, ratio: float, agreement: float, gradient_ratio: float | None = None
) -> Why | None:
    """The paper's criterion, and the agreement, which needs no σ²."""
    if policy.trusts_noise:
        return Why.NOISE if ratio <= 1 else None
    # The agreement of a sample errs both ways, so the whole gradients overrule it at either end.
    if gradient_ratio is not None and gradient_ratio > GRADIENT_LEVEL:
        return None
    if gradient_ratio is not None and gradient_ratio <= GRADIENT_FLOOR and ratio <= 1:
        return Why.NOISE
    # The excess agreement times the ratio is what is left to gain, as a share of the noise.
    if ratio <= 1 and (agreement - 1) * ratio <= NEGLIGIBLE:
        return Why.NOISE
    if policy.ratio_may_stall and agreement <= HARM:
        return Why.HARM
    return None


def _needs_kernel(state: State, evidence: Evidence, why: Why | None, goes_back: bool) -> bool:
    length = evidence.step - state.origin
    length_when_built = state.built_at - state.origin
    if why is None:
        # A poor kernel may never give a pass.
        return length >= STALE * max(length_when_built, STALE**2)
    if goes_back or why is Why.OVERFITTED:
        # An older kernel takes the learning of a new feature for overfitting.
        return length > length_when_built
    if evidence.noise_fall > CHASED:
        # Each further kernel would lower σ² again, and the run would never end.
        return False
    return why is not Why.LIMIT and length > OLD * length_when_built


def _start_of_recent(state: State, step: int) -> float:
    return step - RECENT * (step - state.origin)


def _with_left_out(state: State, step: int, loss: float) -> State:
    recent = state.recent
    if recent and recent[-1][0] == step:
        loss = _on_a_new_kernel(state, step, loss)
        # A new kernel has measured the same weights. That is no fall, so the past moves along.
        factor = loss / recent[-1][1]
        recent = tuple((earlier, factor * value) for earlier, value in recent[:-1])
    start = _start_of_recent(state, step)
    while len(recent) > 1 and recent[1][0] <= start:
        recent = recent[1:]
    lowest = state.lowest
    if lowest is None or lowest[0] == step or loss < lowest[1]:
        lowest = (step, loss)
    return replace(state, recent=(*recent, (step, loss)), lowest=lowest)


def _on_a_new_kernel(state: State, step: int, loss: float) -> float:
    """It has seen the labels, and flatters. So only a large gain clears a rise on the old one."""
    assert state.lowest is not None
    lowest_step, lowest_loss = state.lowest
    old_loss = state.recent[-1][1]
    had_risen = lowest_step < step and old_loss > (1 + CLEAR_RISE) * lowest_loss
    has_gained = loss <= (1 - LARGE_GAIN) * lowest_loss
    if had_risen and not has_gained:
        return max(loss, old_loss)
    return loss


def _left_out_at(state: State, step: int) -> float | None:
    if state.recent and state.recent[-1][0] == step:
        return state.recent[-1][1]
    return None


def _still_falls(state: State, step: int) -> bool:
    loss = _left_out_at(state, step)
    if loss is None:
        return False
    steps, losses = zip(*state.recent, strict=True)
    before = float(np.interp(_start_of_recent(state, step), steps, losses))
    return loss < (1 - CLEAR_FALL) * before


def _rise(state: State, step: int) -> float:
    """How far the left-out loss is above its lowest."""
    loss = _left_out_at(state, step)
    if loss is None or state.lowest is None:
        return 0.0
    return loss / state.lowest[1] - 1


def _lowest_is_long_past(policy: Policy, state: State, step: int) -> bool:
    assert state.lowest is not None
    lowest_step = state.lowest[0]
    return step - lowest_step >= max(lowest_step - state.origin, LONG_PASSES * policy.pass_steps)


def _by_gradients_alone(policy: Policy, state: State, evidence: Evidence) -> tuple[State, Verdict]:
    """Their ratio may linger below one, so it holds the run only until that has doubled."""
    step = evidence.step
    ratio = evidence.gradient_ratio
    assert ratio is not None
    if ratio <= 1:
        state = replace(state, passed_at=state.passed_at or step)
    has_lingered = state.passed_at is not None and step >= OLD * state.passed_at
    if evidence.may_stop and (ratio <= GRADIENT_LEVEL or has_lingered):
        return state, Stop(Why.GRADIENTS)
    return state, Wait(step + wait(policy, step))
