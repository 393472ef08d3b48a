"""What released versions stored opens whole. The samples are never regenerated."""

import io
import pickle
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from ntkstop import NTKEarlyStopping, NTKMonitor
from ntkstop.monitor.storage.migrations import migrated
from ntkstop.monitor.storage.state import report_in
from ntkstop.reporting.doubts import Doubt
from tests.data import descend, mlp
from tests.project import Regressor, X, Y, fit, same_weights

HERE = Path(__file__).parent
# The samples hold a module of the tests' own, under the name that it had.
sys.modules["tests.callback.kit"] = sys.modules[Regressor.__module__]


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


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6])
def test_later_versions(version):
    stored, model, monitor = resumed(f"state_v{version}.pt")
    assert monitor.report.worst_rows(3) == stored["worst_rows"]
    monitor.finish()
    # Version 2 mixed a trained kernel into the estimate.
    tolerance = 0.05 if version == 2 else 1e-3
    assert monitor.report.estimated_mse == pytest.approx(stored["final_estimate"], rel=tolerance)
    torch.testing.assert_close(model.state_dict(), stored["monitor"]["average"]["values"])
    to_the_stop(*resumed(f"state_v{version}.pt"))


def test_version_5_keeps_its_left_out_predictions_and_its_best_weights():
    stored, _, monitor = resumed("state_v5.pt")
    torch.testing.assert_close(list(monitor.report.left_out_predictions), stored["left_out"])
    again = monitor.state_dict()
    torch.testing.assert_close(again["lowest"]["weights"], stored["monitor"]["lowest"]["weights"])
    step, _, loss = again["progress"]["decision"]["lowest"]
    assert (step, loss) == stored["monitor"]["progress"]["decision"]["lowest"]


def test_doubts_stored_as_sentences_get_their_keys_and_an_unknown_one_is_kept():
    state = torch.load(HERE / "state_v2.pt", weights_only=True)["monitor"]
    state["report"]["doubts"] = ["The rows look dependent, in older words.", "Something else."]
    report = report_in(state)
    assert report.doubts == [Doubt.DEPENDENT.value, "Something else."]
    assert migrated(state)["report"]["doubts"] == ["DEPENDENT", "Something else."]


def test_a_report_pickled_with_version_2_as_in_a_skorch_net():
    report, bound, worst = pickle.loads((HERE / "report_v2.pickle").read_bytes())
    assert (report.error_bound(0.9), report.worst_rows(3), report.epoch) == (bound, worst, None)


RELEASES = sorted(path.stem.removeprefix("objects_") for path in HERE.glob("objects_*.pickle"))
NEEDS = {"skorch": "skorch", "transformers": "transformers"}
PUBLIC = {"NTKEarlyStopping", "NTKMonitor", "Report", "Check", "WidthAdvice", "Candidate", "Table"}
PUBLIC |= {
    "TwoLayerNet",
    "StoppingTime",
    "KernelRegressor",
    "RandomFeatureRegressor",
    "Symmetrized",
}


def our_names_in(pickled):
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.update([name] * module.startswith("ntkstop"))
            return super().find_class(module, name)

    Listing(io.BytesIO(pickled)).load()
    return names


def opened(release):
    """Each object as that release pickled it, and once more as this one does."""
    samples = pickle.loads((HERE / f"objects_{release}.pickle").read_bytes())
    facts = samples.pop("facts")
    usable = [name for name in samples if find_spec(NEEDS.get(name, "torch"))]
    again = {name: pickle.dumps(pickle.loads(samples[name])) for name in usable}
    assert set().union(*map(our_names_in, again.values())) <= PUBLIC
    return facts, {name: pickle.loads(pickled) for name, pickled in again.items()}


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_object_that_a_release_pickled_opens_and_works(release):
    facts, found = opened(release)
    stop, advice = found["callback"], found["advice"]
    assert stop.report == found["report"]
    assert (stop.report.step, stop.report.history[-1].step) == (facts["step"], facts["step"])
    assert report_in(stop.state_dict()).reason == stop.report.reason
    assert stop.advice.build_model()(X).shape == (120, 1)
    assert same_weights(advice.build_model(), found["network"])
    assert found["network"](X).abs().max() < 1e-4 > found["symmetrized"](X).abs().max()
    assert (found["table"].x.shape, found["table"].groups) == ((120, 1), None)
    assert found["time"].met
    for name, predictions in facts["predictions"].items():
        assert found[name].predict(X[:3].numpy()) == pytest.approx(predictions, rel=1e-4)
    assert found["unfinished"].state_dict()["next_check"] == 6
    fit(stop, fresh := Regressor())
    fit(
        NTKEarlyStopping(
            c=0.9, data=(X, Y), average=None if release in ("5508de3", "v6") else False
        ),
        expected := Regressor(),
    )
    assert same_weights(fresh, expected)
    if "skorch" in found:
        assert (found["skorch"].average, found["skorch"].report.step) == (True, 9)
    if "transformers" in found:
        assert found["transformers"].report.stopped


def test_a_monitor_that_the_first_release_pickled_goes_on():
    monitor = pickle.loads((HERE / "monitor_5508de3.pickle").read_bytes())
    monitor.step()
    assert [check.step for check in monitor.report.history] == [1, 2]
    assert monitor.report.history[1].training_mse == pytest.approx(
        monitor.report.history[0].training_mse
    )


def test_callbacks_that_were_saved_with_a_model_open_under_weights_only():
    pytest.importorskip("ntkstop.skorch")
    stored = torch.load(HERE / "callbacks_v5.pt", weights_only=True)
    reports = {name: callback.report for name, callback in stored["callbacks"].items()}
    assert {name: report.step for name, report in reports.items()} == stored["steps"]
    assert {name: report.estimated_mse for name, report in reports.items()} == stored["estimates"]
