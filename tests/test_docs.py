"""The manual's code runs, and its links lead somewhere."""

import inspect
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import ntkstop
from ntkstop import constants
from ntkstop.cli.app import app
from ntkstop.monitor.report import Check, Report
from ntkstop.reporting.doubts import Doubt
from ntkstop.spectral.stopping import StoppingTime
from ntkstop.tables.table import Table
from ntkstop.width.advice import WidthAdvice
from ntkstop.width.search import Candidate
from tests.data import mlp
from tests.project import Regressor, X, Y, adam, loader

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
# These pages define their own modules, and each of their runs stops by itself.
STORIES = ("tutorial.md",)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def words(text):
    """Without the numbers, which move with the machine."""
    return re.sub(r"-?\d[\d.,e-]*", "0", text).split()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python(page, capsys):
    """Each block runs. Where output is shown right after it, that is what it prints."""
    model, names, text = mlp(), {"x": X, "y": Y, "train_loader": loader()}, page.read_text("utf-8")
    names |= {"model": model, "optimizer": adam(model.parameters()), "Regressor": Regressor}
    for block in blocks(page, "python"):
        names |= {} if page.name in STORIES else {"module": Regressor()}
        exec(block, names)
        printed = capsys.readouterr().out
        shown = re.match(r"```\n\n```text\n(.*?)```", text.partition(block)[2], re.DOTALL)
        if shown:
            assert " ".join(words(shown[1])) in " ".join(words(printed))
        for name in re.findall(r"(?m)^(stop|monitor) =", block):
            assert names[name].report.history
            assert names[name].report.status == "criterion" or page.name not in STORIES
    assert any(re.search(check, text) for check in ("```text", "assert ", "(?m)^(stop|monitor) ="))


def test_each_public_name_is_in_the_reference_and_its_docstring_has_every_argument():
    names = [getattr(ntkstop, name) for name in ntkstop.__all__]
    names += [getattr(ntkstop.sklearn, name) for name in ntkstop.sklearn.__all__]
    names += [ntkstop.skorch.NTKEarlyStopping]
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in names if f".{name.__name__}\n" not in reference] == []
    for public in [*names, ntkstop.NTKMonitor.from_loss]:
        arguments = inspect.signature(public).parameters
        assert [a for a in arguments if not re.search(f"`{a}`| {a}:", public.__doc__)] == [], public


@pytest.mark.parametrize("result", [Report, Check, WidthAdvice, Candidate, StoppingTime, Table])
def test_each_attribute_of_a_result_has_its_own_entry(result):
    public = [field.name for field in fields(result) if not field.name.startswith("_")]
    assert [name for name in public if f"  {name}: " not in result.__doc__] == []
    assert f".{result.__name__}\n" in (ROOT / "docs" / "reference.md").read_text("utf-8")


def test_each_doubt_has_its_remedy_in_the_manual():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    assert [d.name for d in Doubt if " ".join(d.value.split()[:3]) not in page] == []


def test_each_constant_that_decides_has_its_reason_in_the_manual():
    page = (ROOT / "docs" / "method.md").read_text("utf-8")
    assert set(re.findall(r"`([A-Z_]{3,})`", page)) == set(filter(str.isupper, vars(constants)))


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
    assert targets, "every page leads to another"
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_table_has_a_head_and_rows_of_one_length(page):
    for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text("utf-8")):
        rows = table.splitlines()
        assert re.fullmatch(r"(\|-+)+\|", rows[1]), rows[0]
        assert [
            row for row in rows if row.count("|") - row.count("\\|") != rows[1].count("|")
        ] == []
