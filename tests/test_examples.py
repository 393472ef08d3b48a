import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
HIGHEST_TEST_MSE = {"lightning_mlp": 0.12, "paper_network": 1.2, "plain_loop": 0.3}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_the_example_stops_by_itself_with_a_good_model(path):
    names = runpy.run_path(str(path))
    assert (names.get("stop") or names["monitor"]).report.status == "criterion"
    assert names["test_mse"] < HIGHEST_TEST_MSE[path.stem]
