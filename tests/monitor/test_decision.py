"""The decision as a pure function: each of its cases, and recorded runs replayed through it."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from ntkstop import NTKMonitor
from ntkstop.monitor.rules import decision
from ntkstop.monitor.rules.decision import (
    Evidence,
    Policy,
    Rebuild,
    State,
    Stop,
    StopReason,
    Wait,
    decide,
)
from ntkstop.reporting.doubts import Doubt
from tests.data import descend, mlp, regression

PLAIN = Policy(fixed_wait=None, epoch_steps=1)
STALLING = replace(PLAIN, ratio_may_stall=True)
PASS = {"ratio": 0.9, "agreement": 0.95}
HARM = {"ratio": 2.0, "agreement": 0.85}
NO_PASS = {"ratio": 2.0, "agreement": 1.5}


def verdict(step=100, policy=PLAIN, built_at=None, **figures):
    """By default on a kernel from this very step, so that no new one is asked for."""
    state = State(0, step if built_at is None else built_at)
    return decide(policy, state, Evidence(step, **figures))[1]


def last_check(losses, policy=PLAIN, **figures):
    """The state before it, and its evidence. `losses` are the out-of-fold ones by step."""
    *earlier, last = losses
    state = State(0, last, first_loss=2.0)
    for step in earlier:
        evidence = Evidence(step, False, **NO_PASS, training_loss=1.0, left_out=losses[step])
        state, _ = decide(policy, state, evidence)
    return state, Evidence(last, left_out=losses[last], **{"training_loss": 0.5} | figures)


def last_verdict(losses, policy=PLAIN, **figures):
    return decide(policy, *last_check(losses, policy, **figures))[1]


def has_risen(losses, policy=PLAIN, **figures):
    return decision.has_risen(policy, *last_check(losses, policy, **figures))


def test_a_pass_of_both_tests_stops():
    assert verdict(**PASS) == Stop(StopReason.NOISE)
    assert isinstance(verdict(ratio=1.01, agreement=0.95), Wait)
    assert isinstance(verdict(ratio=0.9, agreement=1.1), Wait)
    assert isinstance(verdict(may_stop=False, **PASS), Wait)


def test_agreement_is_waived_where_little_is_left_to_gain():
    assert verdict(ratio=0.1, agreement=1.1) == Stop(StopReason.NOISE)


def test_a_given_noise_variance_leaves_the_ratio_alone_to_decide():
    trusting = replace(PLAIN, trusts_noise=True, ratio_may_stall=True)
    assert verdict(policy=trusting, ratio=0.99, agreement=5) == Stop(StopReason.NOISE)
    assert isinstance(verdict(policy=trusting, ratio=1.01, agreement=0.5), Wait)
    assert last_verdict({10: 9.0, 20: 1.0}, trusting, **PASS) == Stop(StopReason.NOISE)
    assert last_verdict({10: 1.0, 20: 9.0}, trusting, ratio=0.9, agreement=0.5) == Stop(
        StopReason.NOISE
    )


def test_harm_stops_only_a_run_whose_ratio_may_stall():
    assert verdict(policy=STALLING, **HARM) == Stop(StopReason.HARM)
    assert isinstance(verdict(policy=STALLING, ratio=2.0, agreement=0.95), Wait)
    assert isinstance(verdict(**HARM), Wait)


def test_a_pass_on_a_kernel_from_the_first_half_brings_a_new_one():
    assert verdict(100, built_at=49, **PASS) == Rebuild()
    assert verdict(100, built_at=50, **PASS) == Stop(StopReason.NOISE)


@pytest.mark.parametrize(("built_at", "due"), [(0, 64), (64, 256)])
def test_a_kernel_that_gives_no_pass_is_renewed_in_the_end(built_at, due):
    assert isinstance(verdict(due - 1, built_at=built_at, **HARM), Wait)
    assert verdict(due, built_at=built_at, **HARM) == Rebuild()


@pytest.mark.parametrize(("ratio", "until"), [(1.1, 90), (1.5, 120), (100.0, 160)])
def test_the_further_the_ratio_is_from_one_the_later_is_the_next_check(ratio, until):
    assert verdict(80, ratio=ratio) == Wait(until)
    assert verdict(80, STALLING, ratio=ratio, agreement=0.8, may_stop=False) == Wait(90)
    assert verdict(80, replace(PLAIN, fixed_wait=3), ratio=ratio) == Wait(83)
    assert verdict(80, replace(PLAIN, epoch_steps=500), ratio=ratio) == Wait(580)


def test_a_run_goes_on_while_its_left_out_loss_clearly_falls():
    assert isinstance(last_verdict({20: 1.0, 30: 0.87}, **PASS), Wait)
    assert last_verdict({20: 1.0, 30: 0.89}, **PASS) == Stop(StopReason.NOISE)


def test_a_run_goes_on_until_it_has_fitted_something():
    assert isinstance(verdict(explained=0.04, **PASS), Wait)
    assert verdict(explained=0.06, **PASS) == Stop(StopReason.NOISE)


def test_a_large_rise_ends_a_classifier_unless_its_training_loss_rose_too():
    assert last_verdict({20: 1.0, 30: 1.6}, STALLING, **NO_PASS) == Stop(StopReason.OVERFITTED)
    assert has_risen({20: 1.0, 30: 1.6}, STALLING, **NO_PASS)
    assert isinstance(last_verdict({20: 1.0, 30: 1.6}, STALLING, training_loss=3, **NO_PASS), Wait)


@pytest.mark.parametrize(("lowest", "enough"), [(1.0, 1.15), (1.95, 1.5)])
def test_a_smaller_rise_ends_it_if_the_kernel_has_seen_signal(lowest, enough):
    """The run began at a loss of 2."""
    below, above = ({20: lowest, 30: lowest * (enough + more)} for more in (-0.01, 0.01))
    assert isinstance(last_verdict(below, STALLING, **NO_PASS), Wait)
    assert last_verdict(above, STALLING, **NO_PASS) == Stop(StopReason.OVERFITTED)
    assert has_risen(above, STALLING, **NO_PASS)


def test_an_overfitted_run_needs_no_new_kernel():
    state, evidence = last_check({20: 1.0, 30: 1.6}, STALLING, **PASS)
    assert decide(STALLING, replace(state, built_at=0), evidence)[1] == Stop(StopReason.OVERFITTED)


def test_a_ratio_that_may_stall_puts_the_next_check_off_by_at_most_twelve_epochs():
    assert verdict(160, replace(STALLING, epoch_steps=10), ratio=9.0) == Wait(280)
    assert verdict(160, replace(PLAIN, epoch_steps=10), ratio=9.0) == Wait(320)
    assert verdict(1600, replace(STALLING, epoch_steps=10), ratio=9.0) == Wait(1800)


@pytest.mark.parametrize(("last_loss", "is_flat"), [(0.98, True), (0.9, False)])
def test_a_classifier_is_not_flat_while_its_training_loss_falls_ever_faster(last_loss, is_flat):
    state = State(0, 200, first_loss=2.0)
    for step, loss in {100: 1.0, 150: 0.99, 200: last_loss}.items():
        evidence = Evidence(step, training_loss=loss, left_out=1.0, **NO_PASS)
        state, found = decide(STALLING, state, evidence)
    assert (found == Stop(StopReason.FLAT)) == is_flat


def test_a_flat_run_ends_though_its_ratio_never_passes():
    assert last_verdict({100: 1.0, 200: 0.98}, **NO_PASS) == Stop(StopReason.FLAT)
    assert isinstance(last_verdict({100: 1.0, 200: 0.96}, **NO_PASS), Wait)
    assert isinstance(last_verdict({50: 1.0, 100: 1.0}, **NO_PASS), Wait)
    assert isinstance(last_verdict({100: 1.0, 200: 1.0}, explained=0.01, **NO_PASS), Wait)


def test_a_classifier_is_flat_too_if_its_loss_fell_by_less_than_its_standard_error():
    losses = {100: 1.0, 200: 0.9}
    flat = Stop(StopReason.FLAT)
    assert last_verdict(losses, STALLING, relative_error=0.11, **NO_PASS) == flat
    assert isinstance(last_verdict(losses, STALLING, relative_error=0.09, **NO_PASS), Wait)
    assert isinstance(last_verdict(losses, relative_error=0.11, **NO_PASS), Wait)


def test_with_no_left_out_loss_a_run_ends_when_its_training_loss_is_flat():
    state, evidence = last_check({100: None, 200: None}, training_loss=0.99, **NO_PASS)
    assert decide(PLAIN, state, evidence)[1] == Stop(StopReason.FLAT)
    falling = replace(evidence, training_loss=0.9)
    assert isinstance(decide(PLAIN, state, falling)[1], Wait)


def test_a_regression_goes_on_while_its_training_loss_falls_ever_faster():
    def after(training_losses, policy=PLAIN):
        state = State(0, 40)
        for step, loss in zip((20, 30, 40), training_losses, strict=True):
            state, found = decide(policy, state, Evidence(step, training_loss=loss, **PASS))
        return found

    assert isinstance(after([1.0, 0.99, 0.97]), Wait)
    assert after([1.0, 0.98, 0.97]) == Stop(StopReason.NOISE)
    assert after([1.0, 0.99, 0.97], STALLING) == Stop(StopReason.NOISE)


def test_gradients_cannot_hold_a_run_whose_left_out_loss_has_long_been_rising():
    sampling = replace(STALLING, asks_gradients=True)
    held = {"gradient_ratio": 3.0, **NO_PASS}
    assert isinstance(last_verdict({100: 1.0, 200: 1.02}, sampling, **held), Wait)
    assert last_verdict({100: 1.0, 200: 1.04}, sampling, **held) == Stop(StopReason.FLAT)
    assert has_risen({100: 1.0, 200: 1.04}, sampling, **held)


def test_of_two_level_checks_the_earlier_is_the_best():
    state, evidence = last_check({10: 1.0, 20: 0.99})
    assert decision.noting(state, evidence).lowest.step == 10
    assert decision.noting(state, replace(evidence, left_out=0.98)).lowest.step == 20


def test_a_run_whose_rows_have_grown_goes_on_for_as_long_again():
    state = State(0, 100, grown_at=51)
    assert isinstance(decide(PLAIN, state, Evidence(100, **PASS))[1], Wait)
    assert decide(PLAIN, state, Evidence(102, **PASS))[1] == Stop(StopReason.NOISE)


def test_only_clearly_worse_weights_are_given_up():
    assert has_risen({20: 1.0, 30: 1.17}, **HARM)
    assert not has_risen({20: 1.0, 30: 1.13}, **HARM)
    assert not has_risen({20: 1.95, 30: 2.5}, **HARM), "the best is no better than the start"


def test_a_rise_without_harm_may_be_a_new_feature_and_does_not_count():
    assert not has_risen({20: 1.0, 40: 1.4}, ratio=2.0, agreement=0.97)


def test_a_dip_of_the_gradient_ratio_does_not_stop_a_run_but_a_long_low_one_does():
    unread = replace(PLAIN, reads_the_loss=False, asks_gradients=True)

    def last_of(ratios):
        state = State(0, 0)
        for step, ratio in ratios.items():
            state, found = decide(unread, state, Evidence(step, gradient_ratio=ratio))
        return found

    assert last_of({25: 0.4, 50: 0.4, 100: 0.4}) == Stop(StopReason.GRADIENTS)
    assert isinstance(last_of({25: 0.4, 50: 0.4, 99: 0.4}), Wait)
    assert isinstance(last_of({25: 0.4, 50: 0.9, 100: 0.4}), Wait)


def test_a_pass_on_a_sample_waits_for_the_whole_gradients():
    sampling = replace(PLAIN, asks_gradients=True)
    assert decision.needs_gradients(sampling, State(0, 9), Evidence(9, **PASS))
    assert not decision.needs_gradients(sampling, State(0, 9), Evidence(9, **HARM))
    assert not decision.needs_gradients(PLAIN, State(0, 9), Evidence(9, **PASS))
    assert isinstance(verdict(policy=sampling, gradient_ratio=0.9, **PASS), Wait)
    assert verdict(policy=sampling, gradient_ratio=0.4, **PASS) == Stop(StopReason.NOISE)


@pytest.mark.parametrize(
    ("outputs", "input_noise", "is_a_sample"), [(5, 0, False), (6, 0, True), (1, 0.1, True)]
)
@pytest.mark.filterwarnings("ignore:.*augmentation")
def test_many_outputs_and_augmented_rows_are_samples(outputs, input_noise, is_a_sample):
    x, y = torch.randn(200, 3), torch.randn(200, outputs)

    def collate(rows):
        return x[rows] + input_noise * torch.randn(len(rows), 3), y[rows]

    def loss(model, batch):
        return (model(batch[0]) - batch[1]).square().mean()

    rows = DataLoader(range(200), 50, collate_fn=collate)
    monitor = NTKMonitor.from_loss(mlp(outputs=outputs), rows, loss)
    assert monitor._run._checks.evaluator.rule.policy.asks_gradients == is_a_sample


@pytest.mark.parametrize("is_in_order", [False, True])
def test_overlapping_windows_are_asked_for_gradients_only_in_stretches(is_in_order):
    order = torch.arange(200) if is_in_order else torch.randperm(200)
    windows = torch.randn(217).unfold(0, 18, 1)[order]
    monitor = NTKMonitor(mlp(12, outputs=6), windows[:, :12], windows[:, 12:])
    assert monitor._run._checks.evaluator.rule.policy.asks_gradients == is_in_order
    assert (Doubt.DEPENDENT.value in monitor.report.doubts) != is_in_order


FIGURE = st.floats(0.01, 100)


@given(st.lists(st.tuples(FIGURE | st.just(math.inf), FIGURE, FIGURE), min_size=1), st.booleans())
def test_any_evidence_brings_at_most_one_new_kernel_a_check_and_time_goes_on(checks, stalls):
    policy = replace(PLAIN, ratio_may_stall=stalls)
    state = State(0, 0)
    step = 1
    for ratio, agreement, left_out in checks:
        evidence = Evidence(step, True, ratio, agreement, agreement, left_out)
        state, found = decide(policy, state, evidence)
        if found == Rebuild():
            state, found = decide(policy, state, evidence)
        if isinstance(found, Stop):
            break
        assert step < found.until <= 2 * step
        step = found.until


@pytest.mark.parametrize("average", [False, True])
def test_a_recorded_run_replays_and_its_logged_ratio_is_the_evidence(average, monkeypatch):
    recorded = []

    def recording(policy, state, evidence):
        after, found = decide(policy, state, evidence)
        recorded.append((policy, evidence, found))
        return after, found

    monkeypatch.setattr(decision, "decide", recording)
    x, y = regression(200)
    model = mlp()
    monitor = NTKMonitor(model, x, y, batch_size=50, average=average)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for rows in torch.randint(200, (2000, 50)):
        descend(model, optimizer, x[rows], y[rows])
        if monitor.step():
            break

    state = State(0, 0)
    for policy, evidence, found in recorded:
        state, again = decide(policy, state, evidence)
        assert again == found
    assert {type(found) for _, _, found in recorded} == {Wait, Rebuild, Stop}
    ratios = {evidence.step: evidence.ratio for _, evidence, _ in recorded}
    assert ratios == {check.step: check.ratio for check in monitor.report.history}
    assert all(check.ratio == check.ratios[0] for check in monitor.report.history)
