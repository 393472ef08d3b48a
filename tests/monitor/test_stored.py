"""What released versions stored opens whole. The samples are never regenerated."""

import pickle
from pathlib import Path

import pytest
import torch

from ntkstop import NTKMonitor
from ntkstop.monitor.state import report_in, state_of
from ntkstop.reporting.doubts import Doubt
from tests.data import descend, mlp

HERE = Path(__file__).parent


def resumed(name):
    stored = torch.load(HERE / name, weights_only=True)
    model = mlp(width=8)
    model.load_state_dict(stored["model"])
    monitor = NTKMonitor(model, stored["x"], stored["y"], average="average" in stored["monitor"])
    monitor.load_state_dict(stored["monitor"])
    assert [check.step for check in monitor.report.history] == list(range(1, 11))
    fields = stored["monitor"]["report"]
    assert {name: getattr(monitor.report, name) for name in fields} == fields
    curves = [value for check in monitor.report.history for value in (*check.scales, *check.ratios)]
    assert curves == stored["monitor"]["history"]["curves"].tolist()
    return stored, model, monitor


def to_the_stop(stored, model, monitor):
    monitor.load_state_dict(monitor.state_dict())
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    while not monitor.step():
        descend(model, optimizer, stored["x"], stored["y"])
        assert monitor.report.step < 500
    assert monitor.report.status == "criterion"
    assert 0 < monitor.report.estimated_mse < monitor.report.error_bound(0.9) ** 2


def test_version_1():
    stored, model, monitor = resumed("state_v1.pt")
    report = monitor.report
    assert report.estimated_mse is None
    for method in (report.error_bound, report.worst_rows):
        with pytest.raises(ValueError, match="version 1 checkpoint"):
            method()
    to_the_stop(stored, model, monitor)
    assert monitor.report.history[10].training_mse == pytest.approx(report.history[9].training_mse)


@pytest.mark.parametrize("version", [2, 3])
def test_later_versions(version):
    stored, model, monitor = resumed(f"state_v{version}.pt")
    assert monitor.report.worst_rows(3) == stored["worst_rows"]
    monitor.finish()
    # Version 2 mixed a trained kernel into the estimate.
    tolerance = 0.05 if version == 2 else 1e-3
    assert monitor.report.estimated_mse == pytest.approx(stored["final_estimate"], rel=tolerance)
    torch.testing.assert_close(model.state_dict(), stored["monitor"]["average"]["values"])
    to_the_stop(*resumed(f"state_v{version}.pt"))


def test_doubts_stored_as_sentences_get_their_keys_and_an_unknown_one_is_kept():
    state = torch.load(HERE / "state_v2.pt", weights_only=True)["monitor"]
    state["report"]["doubts"] = ["The rows look dependent, in older words.", "Something else."]
    report = report_in(state)
    assert report.doubts == [Doubt.DEPENDENT.value, "Something else."]
    assert state_of("adaptive", report, None)["report"]["doubts"] == [
        "DEPENDENT",
        "Something else.",
    ]


def test_a_report_pickled_with_version_2_as_in_a_skorch_net():
    report, bound, worst = pickle.loads((HERE / "report_v2.pickle").read_bytes())
    assert (report.error_bound(0.9), report.worst_rows(3), report.epoch) == (bound, worst, None)
