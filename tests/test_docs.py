"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from ntkstop.cli.app import app
from tests.callback.kit import Regressor, X, Y, adam, loader
from tests.data import mlp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python(page):
    model, names = mlp(), {"x": X, "y": Y, "train_loader": loader()}
    names |= {"model": model, "optimizer": adam(model.parameters())}
    for block in blocks(page, "python"):
        names["module"] = Regressor()
        exec(block, names)
    watchers = [names[name] for name in ("stop", "monitor") if name in names]
    assert all(watcher.report.stopped for watcher in watchers)


def test_commands():
    pd.DataFrame({"a": X[:, 0], "batch": X[:, 1], "strength": Y}).to_csv("data.csv", index=False)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if "ntkstop width" in line]
    assert len(commands) > 2
    for command in commands:
        assert CliRunner().invoke(app, command[1:]).exit_code == 0, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
