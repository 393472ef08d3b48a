"""The program that `ntkstop width` prints trains, saves, and predicts a new file."""

import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_commands import command  # noqa: F401
from tests.data import regression, signal

OWN_MODEL = """\
from torch import nn


def make(inputs, width, outputs):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))
"""


def frame(rows, seed):
    x, y = regression(rows, 2, noise=0.2, seed=seed)
    kind = np.where(signal(x) > 0, "high", "low")
    return pd.DataFrame({"a": x[:, 0], "b": 50 + 9 * x[:, 1], "price": 900 + 10 * y, "kind": kind})


@pytest.fixture
def predictions(command, monkeypatch, capsys):  # noqa: F811
    """Runs the command, and then its program twice: to train, and to predict 50 new rows."""

    def run(*arguments):
        frame(200, 0).to_csv("rows.csv", index=False)
        frame(50, 1)[["b", "a"]].to_csv("new.csv", index=False)
        code, printed = command("width", "rows.csv", "--widths", "32,64", *arguments)
        assert code == 0
        Path("train.py").write_text(printed.out.split("To train it:")[1], "utf-8")
        for files in ([], ["new.csv"]):
            said = capsys.readouterr().out
            monkeypatch.setattr(sys, "argv", ["train.py", *files])
            runpy.run_path("train.py", run_name="__main__")
        assert "ntkstop: stopped at step" in said or "not stopped by" in said
        return printed.out, capsys.readouterr().out.splitlines()

    return run


def test_a_regression_is_predicted_in_the_units_of_the_target(predictions):
    shown, lines = predictions("--target", "price", "--drop", "kind")
    assert "estimated RMSE" in shown
    assert np.std(np.array(lines, float) - frame(50, 1)["price"]) < 3.5
    assert np.mean(np.array(lines, float)) == pytest.approx(frame(50, 1)["price"].mean(), abs=1.5)


def test_classes_are_predicted_by_name_with_a_model_of_the_user(predictions, monkeypatch):
    Path("own_nets.py").write_text(OWN_MODEL)
    monkeypatch.syspath_prepend(Path.cwd())
    shown, lines = predictions("--drop", "price", "--model", "own_nets:make")
    assert "estimated accuracy" in shown
    assert np.mean(np.array(lines) == frame(50, 1)["kind"]) > 0.85


def test_a_second_target_joins_the_first(command):  # noqa: F811
    frame(100, 0).to_csv("rows.csv", index=False)
    arguments = ["--target", "price", "--target", "b", "--widths", "8", "--json"]
    answer = json.loads(command("width", "rows.csv", *arguments)[1].out)
    assert answer["target"] == ["price", "b"]
    assert answer["candidates"][0]["estimated_loss"] < 1


def test_a_saved_program_overwrites_nothing_and_trains_only_when_run(command, capsys):  # noqa: F811
    frame(200, 0).to_csv("rows.csv", index=False)
    arguments = "width", "rows.csv", "--target", "price", "--widths", "16", "--save", "train.py"
    assert command(*arguments)[0] == 0
    program = Path("train.py").read_text("utf-8")
    assert "exists already" in command(*arguments)[0]
    assert Path("train.py").read_text("utf-8") == program
    names = runpy.run_path("train.py", run_name="train")
    assert not Path("model.pt").exists()
    names["train"]()
    # The noise of the price has a standard deviation of 2.
    rmse = re.search(r"RMSE (\S+)\), in units of price", capsys.readouterr().out)
    assert 1.6 < float(rmse[1]) < 3.5
