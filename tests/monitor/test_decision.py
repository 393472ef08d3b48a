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
from ntkstop.monitor.rules.decision import Evidence, Policy, Renew, State, Stop, Wait, Why, decide
from tests.data import descend, mlp, regression

PLAIN = Policy(fixed_wait=None, pass_steps=1, restores_best=True)
PASS = {"ratio": 0.9, "agreement": 0.95}
HARM = {"ratio": 2.0, "agreement": 0.85}


def verdict(step=100, policy=PLAIN, built_at=None, **figures):
    """By default on a kernel from this very step, so that no new one is asked for."""
    state = State(0, step if built_at is None else built_at)
    return decide(policy, state, Evidence(step, **figures))[1]


def last_verdict(losses, policy=PLAIN, on_new_kernel=None, **figures):
    """`losses` are the left-out ones by step. Only the last check may stop, with these figures."""
    state = State(0, 0)
    *earlier, last = losses
    for step in earlier:
        state, _ = decide(policy, state, Evidence(step, False, 2.0, 1.5, left_out=losses[step]))
    evidence = Evidence(last, left_out=losses[last], **figures)
    state, found = decide(policy, state, evidence)
    if found == Renew():
        state, found = decide(
            policy, state, replace(evidence, left_out=on_new_kernel or losses[last])
        )
    return found


def test_a_pass_of_both_tests_stops():
    assert verdict(**PASS) == Stop(Why.NOISE)
    assert isinstance(verdict(ratio=1.01, agreement=0.95), Wait)
    assert isinstance(verdict(ratio=0.9, agreement=1.1), Wait)
    assert isinstance(verdict(may_stop=False, **PASS), Wait)


def test_agreement_is_waived_where_little_is_left_to_gain():
    assert verdict(ratio=0.1, agreement=1.1) == Stop(Why.NOISE)


def test_a_given_noise_variance_leaves_the_ratio_alone_to_decide():
    trusting = replace(PLAIN, trusts_noise=True, jitters=True, ratio_may_stall=True)
    assert verdict(policy=trusting, ratio=0.99, agreement=5) == Stop(Why.NOISE)
    assert isinstance(verdict(policy=trusting, ratio=1.01, agreement=0.5), Wait)
    assert last_verdict({10: 9.0, 20: 1.0}, trusting, **PASS) == Stop(Why.NOISE)
    assert last_verdict({10: 1.0, 20: 9.0}, trusting, ratio=0.9, agreement=0.5) == Stop(Why.NOISE)


def test_harm_lowers_the_ratio_only_of_weights_that_jitter():
    figures = {"ratio": 1.1, "agreement": 0.85}
    assert isinstance(verdict(**figures), Wait)
    assert verdict(policy=replace(PLAIN, jitters=True), **figures) == Stop(Why.NOISE)


def test_the_agreement_of_the_mean_residual_counts_only_for_weights_that_jitter():
    figures = {"ratio": 0.9, "agreement": 1.3, "steady_agreement": 0.95}
    assert isinstance(verdict(**figures), Wait)
    assert verdict(policy=replace(PLAIN, jitters=True), **figures) == Stop(Why.NOISE)


def test_harm_stops_only_a_run_whose_ratio_may_stall():
    stalling = replace(PLAIN, ratio_may_stall=True)
    assert verdict(policy=stalling, **HARM) == Stop(Why.HARM)
    assert isinstance(verdict(policy=stalling, ratio=2.0, agreement=0.95), Wait)
    assert isinstance(verdict(**HARM), Wait)


def test_a_pass_on_a_kernel_from_the_first_half_brings_a_new_one():
    assert verdict(100, built_at=49, **PASS) == Renew()
    assert verdict(100, built_at=50, **PASS) == Stop(Why.NOISE)


def test_no_kernel_chases_a_noise_variance_that_has_fallen_far():
    assert verdict(100, built_at=49, noise_fall=9.0, **PASS) == Renew()
    assert verdict(100, built_at=49, noise_fall=11.0, **PASS) == Stop(Why.NOISE)


@pytest.mark.parametrize(("built_at", "due"), [(0, 512), (512, 4096)])
def test_a_kernel_that_gives_no_pass_is_renewed_in_the_end(built_at, due):
    assert isinstance(verdict(due - 1, built_at=built_at, **HARM), Wait)
    assert verdict(due, built_at=built_at, **HARM) == Renew()


@pytest.mark.parametrize(("ratio", "until"), [(1.1, 90), (2.25, 120), (100.0, 160)])
def test_the_further_the_ratio_is_from_one_the_later_is_the_next_check(ratio, until):
    assert verdict(80, ratio=ratio) == Wait(until)
    assert verdict(80, replace(PLAIN, fixed_wait=3), ratio=ratio) == Wait(83)
    assert verdict(80, replace(PLAIN, pass_steps=500), ratio=ratio) == Wait(580)


def test_a_run_goes_on_while_its_left_out_loss_clearly_falls():
    assert isinstance(last_verdict({20: 1.0, 30: 0.91}, **PASS), Wait)
    assert last_verdict({20: 1.0, 30: 0.93}, **PASS) == Stop(Why.NOISE)


def test_a_run_goes_on_until_it_has_fitted_something():
    assert isinstance(verdict(explained=0.04, **PASS), Wait)
    assert verdict(explained=0.06, **PASS) == Stop(Why.NOISE)


def test_the_lower_loss_of_a_new_kernel_is_no_fall():
    assert last_verdict({20: 1.0, 30: 1.0}, on_new_kernel=0.5, **PASS) == Stop(Why.NOISE)


def test_a_run_ends_when_it_has_long_been_far_above_its_lowest():
    assert last_verdict({20: 1.0, 40: 1.2}, **HARM) == Stop(Why.OVERFITTED, goes_back=True)
    assert isinstance(last_verdict({20: 1.0, 39: 1.2}, **HARM), Wait)
    assert isinstance(last_verdict({20: 1.0, 40: 1.08}, **HARM), Wait)
    assert isinstance(last_verdict({20: 1.0, 40: 1.2}, replace(PLAIN, pass_steps=3), **HARM), Wait)


@pytest.mark.parametrize(
    ("loss", "restores_best", "goes_back"),
    [(1.07, True, True), (1.03, True, False), (1.07, False, False)],
)
@pytest.mark.parametrize("is_last", [False, True])
def test_a_run_goes_back_only_from_clearly_worse_weights(loss, restores_best, goes_back, is_last):
    policy = replace(PLAIN, restores_best=restores_best)
    found = last_verdict({20: 1.0, 30: loss}, policy, ratio=0.9, agreement=0.85, is_last=is_last)
    assert found == Stop(Why.LIMIT if is_last else Why.NOISE, goes_back)


def test_a_rise_without_harm_may_be_a_new_feature_and_does_not_count():
    assert isinstance(last_verdict({20: 1.0, 40: 1.5}, ratio=2.0, agreement=0.97), Wait)


def test_only_a_large_gain_on_a_new_kernel_clears_a_rise():
    losses = {20: 1.0, 40: 1.5}
    assert isinstance(last_verdict(losses, on_new_kernel=0.6, **HARM), Wait)
    assert last_verdict(losses, on_new_kernel=0.8, **HARM) == Stop(Why.OVERFITTED, True)


def test_gradients_stop_a_run_at_their_level_or_after_lingering_below_one():
    unread = replace(PLAIN, reads_the_loss=False)
    assert verdict(policy=unread, gradient_ratio=0.4) == Stop(Why.GRADIENTS)
    assert isinstance(verdict(policy=unread, gradient_ratio=0.4, may_stop=False), Wait)
    state, first = decide(unread, State(0, 0), Evidence(50, gradient_ratio=0.9))
    assert isinstance(first, Wait)
    assert isinstance(decide(unread, state, Evidence(99, gradient_ratio=0.9))[1], Wait)
    assert decide(unread, state, Evidence(100, gradient_ratio=0.9))[1] == Stop(Why.GRADIENTS)


def test_a_pass_on_a_sample_waits_for_the_whole_gradients():
    sampling = replace(PLAIN, asks_gradients=True)
    assert decision.needs_gradients(sampling, Evidence(9, **PASS))
    assert not decision.needs_gradients(sampling, Evidence(9, **HARM))
    assert not decision.needs_gradients(PLAIN, Evidence(9, **PASS))
    assert isinstance(verdict(policy=sampling, gradient_ratio=0.9, **PASS), Wait)
    assert verdict(policy=sampling, gradient_ratio=0.4, **PASS) == Stop(Why.NOISE)


def test_spent_gradients_overrule_the_agreement_of_a_sample_but_not_its_ratio():
    sampling = replace(PLAIN, asks_gradients=True)
    lingering = {"ratio": 0.9, "agreement": 1.2}
    assert decision.needs_gradients(sampling, Evidence(9, **lingering))
    assert verdict(policy=sampling, gradient_ratio=0.1, **lingering) == Stop(Why.NOISE)
    assert isinstance(verdict(policy=sampling, gradient_ratio=0.3, **lingering), Wait)
    assert isinstance(verdict(policy=sampling, gradient_ratio=0.1, ratio=1.1, agreement=1.2), Wait)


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
    assert monitor._run._measurements.rule.policy.asks_gradients == is_a_sample


@pytest.mark.parametrize("groups", [None, torch.arange(200) // 20])
def test_overlapping_windows_are_asked_for_gradients_only_in_groups(groups):
    windows = torch.randn(217).unfold(0, 18, 1)
    monitor = NTKMonitor(mlp(12, outputs=6), windows[:, :12], windows[:, 12:], groups=groups)
    assert monitor._run._measurements.rule.policy.asks_gradients == (groups is not None)


FIGURE = st.floats(0.01, 100)


@given(st.lists(st.tuples(FIGURE | st.just(math.inf), FIGURE, FIGURE), min_size=1), st.booleans())
def test_any_evidence_brings_at_most_one_new_kernel_a_check_and_time_goes_on(checks, jitters):
    policy = replace(PLAIN, jitters=jitters)
    state = State(0, 0)
    step = 1
    for ratio, agreement, left_out in checks:
        evidence = Evidence(step, True, ratio, agreement, agreement, left_out)
        state, found = decide(policy, state, evidence)
        if found == Renew():
            state, found = decide(policy, state, evidence)
        if isinstance(found, Stop):
            assert not found.goes_back or state.lowest[0] < step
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
    assert {type(found) for _, _, found in recorded} == {Wait, Renew, Stop}
    ratios = {evidence.step: evidence.ratio for _, evidence, _ in recorded}
    assert ratios == {check.step: check.ratio for check in monitor.report.history}
    assert all(check.ratio == check.ratios[0] for check in monitor.report.history)
