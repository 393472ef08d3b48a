"""The benchmarks' own logic, and that the quick modes run."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from benchmarks.stopping.record import patience_stop, record

from benchmarks.stopping.recipes import RECIPES
from benchmarks.tasks import generated


def test_seeds_trained_in_one_pass_equal_those_trained_alone():
    recipe = replace(RECIPES["adam"], epochs=8)
    splits = [generated("student_t", seed, rows=100) for seed in (0, 1)]
    together, (alone,) = record(recipe, splits, (0, 1))[1], record(recipe, splits[1:], (1,))
    torch.set_flush_denormal(False)
    for name in ("epoch_test_mse", "hold_out_20", "hold_out_default"):
        assert together[name] == pytest.approx(alone[name], rel=1e-3)


def test_patience_counts_as_lightning_does():
    assert patience_stop([3, 2, 2, 2.5, 2.1, 1], 3) == (4, 1)
    assert patience_stop([3, 2, 1], 3) == (2, 2)


@pytest.mark.parametrize(("module", "figures"), [("gpu", 1), ("paper", 4)])
def test_quick_mode_writes_results_and_figures(module, figures, monkeypatch):
    monkeypatch.setattr("sys.argv", ["benchmark", "--quick"])
    runpy.run_module(f"benchmarks.{module}", run_name="__main__")
    saved = [json.loads(path.read_text()) for path in Path("results").glob("*.json")]
    assert len(saved) == len(list(Path("results").glob("*.png"))) == figures
    assert all(results["results"] for results in saved)
