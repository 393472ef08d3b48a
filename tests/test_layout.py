"""The folders show the way of the data: none imports from one further down."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import ntkstop
from ntkstop.monitor.options import Options
from ntkstop.monitor.run import Run

ROOT = Path(ntkstop.__file__).parent
ORDER = [
    "constants",
    "released",
    "runtime",
    "reporting",
    "tables",
    "spectral",
    "kernels",
    "left_out",
    "networks",
    "batches",
    "replay",
    "readers",
    "observations",
    "width",
    "monitor",
    "front_ends",
    "sklearn",
    "skorch",
    "transformers",
    "cli",
    "__main__",
]


def imports_of(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    froms = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    return {name for n in froms for name in (n.module, *(f"{n.module}.{a.name}" for a in n.names))}


def modules():
    paths = [path for path in ROOT.rglob("*.py") if path.stem != "__init__"]
    assert len(paths) > 50
    return {".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in paths}


def test_no_import_cycle():
    left = {name: imports_of(path) for name, path in modules().items()}
    while leaves := [name for name, used in left.items() if not used & left.keys()]:
        left = {name: used for name, used in left.items() if name not in leaves}
    assert list(left) == []


def test_no_folder_imports_from_a_later_one():
    found = modules()
    rank = {name: ORDER.index(name.split(".")[1]) for name in found}
    pairs = [(name, used) for name in found for used in imports_of(found[name]) & found.keys()]
    assert [(name, used) for name, used in pairs if rank[used] > rank[name]] == []


def test_no_two_private_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in modules().values()]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == ["NTKEarlyStopping"]


def test_a_run_has_the_members_that_the_architecture_lists():
    text = (ROOT.parent / "docs" / "architecture.md").read_text("utf-8")
    table = text.split("| Member of a `Run` |")[1].split("\n\n")[0]
    cells = [line.split("|")[1] for line in table.splitlines()[2:]]
    listed = {name.strip(" `") for cell in cells for name in cell.split(",")}
    assert {name for name in dir(Run(Options())) if not name.startswith("_")} == listed


def test_the_callback_loads_no_package_for_tables():
    program = (
        "import sys, ntkstop; from tests.project import fit;"
        "fit(stop := ntkstop.NTKEarlyStopping()); stop.report.worst_rows();"
        "sys.exit(' '.join({'pandas', 'pyarrow', 'sklearn'} & sys.modules.keys()) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT.parent, capture_output=True)
    assert done.returncode == 0, done.stderr[-200:]
