import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ntkstop import NTKMonitor
from tests.data import mlp, regression
from tests.front_ends.test_endings import GOOD


def launch(strategy):
    here = Path(__file__)
    paths = [str(here.parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, str(here.with_name("two_ranks.py")), strategy]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("ntkstop: stopped") == 1


def test_two_processes_share_the_rows_stop_together_and_fail_together(tmp_path):
    launch("ddp")
    ranks = [json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1)]
    assert all("y holds NaN" in seen.pop("error") for seen in ranks)
    assert [seen.pop("differentiated") for seen in ranks] == [300, 301]
    assert ranks[0] == ranks[1]
    assert (ranks[0]["stopped"], ranks[0]["rows"]) == (True, 601)
    indices, targets, outputs = map(torch.tensor, ranks[0]["left_out"])
    assert indices.tolist() == list(range(601))
    torch.testing.assert_close(targets, regression(601)[1])
    assert 0.25 < (outputs - targets).square().mean() < 0.4
    assert ranks[0]["trained"] == ranks[0]["reported"]
    alone = NTKMonitor(mlp(), *regression(601)).report.noise_variance
    assert ranks[0]["first_noise"] == pytest.approx(alone, rel=0.04)
    expected = [193, pytest.approx(NTKMonitor(mlp(), *regression(193)).report.noise_variance, 1e-3)]
    assert ranks[0]["awkward"] == dict.fromkeys(ranks[0]["awkward"], expected)
    assert len(ranks[0]["awkward"]) == 8
    assert max(ranks[0]["accidents"]) < GOOD


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_notebook"])
def test_the_report_reaches_the_parent(strategy, tmp_path):
    launch(strategy)
    seen = json.loads((tmp_path / "parent.json").read_text())
    assert seen["stopped"]
    assert seen["mse"][0] == pytest.approx(seen["mse"][1])
    assert 0.9 < seen["bound"] < 1.6
