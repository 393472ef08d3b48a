import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from ntkstop import NTKMonitor
from tests.callback.kit import X, Y
from tests.data import mlp


def test_two_gloo_processes_stop_together_and_fail_together(tmp_path):
    here = Path(__file__)
    paths = [str(here.parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, str(here.with_name("two_ranks.py"))]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    ranks = [json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1)]
    assert all("y is constant" in seen.pop("error") for seen in ranks)
    assert ranks[0] == ranks[1]
    assert ranks[0]["stopped"]
    assert ranks[0]["trained"] == ranks[0]["reported"]
    alone = NTKMonitor(mlp(), X[:119], Y[:119]).report.noise_variance
    assert ranks[0]["first_noise"] == pytest.approx(alone)
    assert done.stdout.count("ntkstop: stopped") == 1
