import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
HIGHEST_TEST_MSE = {"lightning_mlp": 0.12, "paper_network": 1.2, "plain_loop": 0.3}


def test_each_example_is_tested():
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*HIGHEST_TEST_MSE, "left_out_metrics"}


def test_left_out_metrics_are_near_those_of_test_rows():
    figures = runpy.run_path(str(EXAMPLES / "left_out_metrics.py"))["figures"]
    for name, tolerance in {"AUROC": 0.04, "confusion": 0.04, "R2": 0.06}.items():
        assert figures["left out"][name] == pytest.approx(figures["test"][name], abs=tolerance)


@pytest.mark.parametrize("name", HIGHEST_TEST_MSE)
def test_the_example_stops_by_itself_with_a_good_model(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    assert (names.get("stop") or names["monitor"]).report.status == "criterion"
    assert names["test_mse"] < HIGHEST_TEST_MSE[name]
