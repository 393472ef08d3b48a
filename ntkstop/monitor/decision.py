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
    CLEAR_FALL,
    CLEAR_HARM,
    CLEAR_RISE,
    FAR_RISE,
    FIRST_RANK,
    GRADIENT_LEVEL,
    HARM,
    LATE_SPACING,
    LONG_PASSES,
    NEGLIGIBLE,
    OLD,
    RATIO_ROOT,
    RECENT,
    STALE,
    UNFITTED,
)

OFF: set[str] = set()


@dataclass(frozen=True)
class Policy:
    fixed_wait: int | None
    pass_steps: int
    trusts_noise: bool = False
    restores_best: bool = False
    is_plain: bool = True
    is_augmented: bool = False
    coverage: float = 1.0
    jitters: bool = False
    is_slope: bool = False


@dataclass(frozen=True)
class State:
    origin: int
    built_at: int
    left_out: tuple[tuple[int, float], ...] = ()
    lowest: tuple[int, float] | None = None
    last_ratio: float = math.inf
    passed_at: int | None = None


@dataclass(frozen=True)
class Evidence:
    step: int
    may_stop: bool
    ratio: float | None = None
    agreement: float = math.inf
    steady_agreement: float = math.inf
    explained: float = 1.0
    noise_is_spent: bool = True
    rank: int = FIRST_RANK
    left_out: float | None = None
    error_of_rise: float = 0.0
    gradient_ratio: float | None = None
    is_last: bool = False


class Why(Enum):
    NOISE = "noise"
    HARM = "harm"
    GRADIENTS = "gradients"
    OVERFITTED = "overfitted"
    LIMIT = "limit"
    CAP = "cap"
    DIVERGED = "diverged"


@dataclass(frozen=True)
class Wait:
    until: int


@dataclass(frozen=True)
class Renew:
    pass


@dataclass(frozen=True)
class Stop:
    why: Why
    goes_back: bool = False


Verdict = Wait | Renew | Stop


def decide(policy: Policy, state: State, evidence: Evidence) -> tuple[State, Verdict]:
    e = evidence
    step = e.step
    if e.ratio is None:
        if e.gradient_ratio <= 1 and state.passed_at is None:
            state = replace(state, passed_at=step)
        if (
            e.may_stop
            and state.passed_at
            and (e.gradient_ratio <= GRADIENT_LEVEL or step >= OLD * state.passed_at)
        ):
            return state, Stop(Why.GRADIENTS)
        return state, Wait(step + wait(policy, step))
    renewal = replace(state, built_at=step), Renew()
    rise = 0.0
    falling = False
    if e.left_out is not None and not policy.trusts_noise and math.isfinite(e.left_out):
        recent = state.left_out
        if recent and recent[-1][0] == step:
            recent = tuple((s, v * e.left_out / recent[-1][1]) for s, v in recent[:-1])
        start = state.origin + (1 - RECENT) * (step - state.origin)
        recent = (*recent[max(0, sum(s <= start for s, _ in recent) - 1) :], (step, e.left_out))
        lowest = state.lowest
        if lowest is None or e.left_out < lowest[1] or lowest[0] == step:
            lowest = step, e.left_out
        state = replace(state, left_out=recent, lowest=lowest)
        renewal = replace(state, built_at=step), Renew()
        rise = e.left_out / lowest[1] - 1
        if e.left_out - lowest[1] < 2 * e.error_of_rise and "significant" not in OFF:
            rise = 0
        if min(e.ratio, e.agreement, e.steady_agreement) > 1 and "signal left" not in OFF:
            rise = 0
        falling = "go on" not in OFF and e.left_out < (1 - CLEAR_FALL) * np.interp(
            start, *zip(*recent)
        )
    lingers = (not policy.is_plain and "harm classes" not in OFF) or (
        policy.is_augmented and "harm augmented" not in OFF
    )
    level = 1 - HARM * lingers * (1 if "harm coverage" in OFF else policy.coverage)
    ratio, agreement = e.ratio, e.agreement
    if policy.jitters and not policy.trusts_noise:
        if "allowance" not in OFF:
            ratio *= min(1, agreement / level)
        if "steady" not in OFF:
            agreement = min(agreement, e.steady_agreement)
    why = None
    if policy.trusts_noise:
        why = Why.NOISE if ratio <= 1 else None
    elif e.explained >= UNFITTED or "unfitted" in OFF:
        if ratio <= 1 and agreement <= level + ("negligible" not in OFF) * NEGLIGIBLE / max(
            ratio, 1e-9
        ):
            why = Why.NOISE
        elif (
            e.agreement <= CLEAR_HARM
            and "clear harm" not in OFF
            and (not policy.is_plain or policy.coverage < 1)
        ):
            why = Why.HARM
    is_first = state.built_at == state.origin
    steps, built = step - state.origin, state.built_at - state.origin
    long = state.lowest and step - state.lowest[0] >= max(
        state.lowest[0] - state.origin, LONG_PASSES * policy.pass_steps
    )
    far = bool(rise > FAR_RISE and long and "far" not in OFF)
    if e.is_last:
        why = Why.LIMIT
    else:
        if why and falling and "lazy" not in OFF and not is_first:
            is_due = False
        elif why or far or (is_first and ratio <= 1 and "first ratio" not in OFF):
            is_due = (
                steps > OLD * built
                and ("pass renewal" not in OFF)
                and (is_first or "second renewal" not in OFF)
            )
        else:
            is_due = "stale" not in OFF and steps >= STALE * max(
                built, STALE**2 * (1 if "stale rank" in OFF else e.rank / FIRST_RANK)
            )
        if is_due and (not e.noise_is_spent or "spent" in OFF) and math.isfinite(ratio):
            return renewal
        if why and state.passed_at is None:
            state = replace(state, passed_at=step)
        if falling:
            why = None
        if why and e.gradient_ratio is not None and "veto" not in OFF:
            if e.gradient_ratio > GRADIENT_LEVEL and steps < OLD * (state.passed_at - state.origin):
                why = None
        if far and not why:
            why = Why.OVERFITTED
    if why and (e.may_stop or e.is_last):
        back = policy.restores_best and rise > CLEAR_RISE and "go back" not in OFF
        if (back or why is Why.OVERFITTED) and state.built_at < step and "confirm" not in OFF:
            return replace(state, built_at=step), Renew()
        return state, Stop(why, back)
    spacing = ratio if "two ratios" in OFF else min(ratio, state.last_ratio)
    return replace(state, last_ratio=ratio), Wait(
        step + wait(policy, step, 1 if "ratio spacing" in OFF else spacing)
    )


def wait(policy: Policy, step: int, ratio: float = 1.0) -> int:
    if policy.fixed_wait is not None:
        return policy.fixed_wait
    growth = min(2.0, ratio ** (1 / RATIO_ROOT)) - 1 if ratio > 1 else 0
    return max(policy.pass_steps, int(step * max(LATE_SPACING, growth)))
