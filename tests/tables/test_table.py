import gzip
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xlwt

from ntkstop import read_table
from ntkstop.tables import limits

VALUES = np.random.default_rng(0).normal(5, 3, (40, 3)).round(2)
FRAME = pd.DataFrame(VALUES, columns=["größe", "wet mass", "y"])
CSV = FRAME.to_csv(index=False)


def read(content, *arguments, **options):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table("table", *arguments, **options)


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def old_excel(file):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([list(FRAME), *VALUES.tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(file)


FORMS = {
    "csv": CSV,
    "tsv": FRAME.to_csv(index=False, sep="\t"),
    "spaces": "\n".join("  ".join(f"{v:7.2f}" for v in row) for row in VALUES),
    "decimal_comma": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted_decimal_comma": FRAME.to_csv(index=False, decimal=","),
    "byte_order_mark": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "cp1252": CSV.replace("\n", "\r\n").encode("cp1252"),
    "title": f"Measurements, spring\n\n{CSV}",
    "empty_rows": CSV.replace("\n", "\n\n,,\n"),
    "no_header": FRAME.to_csv(index=False, header=False),
    "index": FRAME.to_csv(),
    "total": f"{CSV}Total,1,2\n",
    "gzip": gzip.compress(CSV.encode()),
    "xlsx": saved(lambda file: FRAME.to_excel(file, startrow=2, engine="openpyxl")),
    "xls": saved(old_excel),
    "parquet": saved(FRAME.to_parquet),
    "npy": saved(lambda file: np.save(file, VALUES)),
    "npz": saved(lambda file: np.savez(file, x=VALUES[:, :2], y=VALUES[:, 2])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form):
    table = read(FORMS[form])
    expected = torch.tensor((VALUES - VALUES.mean(0)) / VALUES.std(0)).float()
    torch.testing.assert_close(torch.cat([table.x, table.y], 1), expected)
    assert table.target_scale == pytest.approx(VALUES[:, 2].std())
    if form not in ("spaces", "no_header", "npy", "npz"):
        assert [*table.features, table.target] == list(FRAME)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CSV.encode())))
    assert torch.equal(read_table("-").x, read(CSV).x)


def test_each_kind_of_column_is_handled_and_named():
    frame = FRAME.astype(object).assign(
        id=range(100, 140),
        color=["red", "green"] * 20,
        remark=[f"note number {i}" for i in range(40)],
        same=7,
        day=pd.date_range("2020-01-01", periods=40).astype(str),
        spare=VALUES[::-1, 0],
    )
    frame.loc[[1, 2, 3], "größe"] = ["?", "NA", ""]
    frame.loc[10, "wet mass"] = "broken"
    frame.loc[20, "y"] = ""
    table = read(frame.to_csv(index=False), "y", drop=["spare"])
    assert table.features == ["größe", "wet mass", "color=green", "color=red", "day"]
    assert len(table.x) == 39
    notes = dict(note.split(": ", 1) for note in table.notes)
    expected = {
        "größe": "3 missing",
        "wet mass": "'broken' in row 12",
        "y": "1 row(s) without a target",
        "id": "identifier",
        "color": "one-hot",
        "remark": "free text",
        "same": "constant",
        "day": "dates",
        "spare": "as asked",
    }
    assert {name: words for name, words in expected.items() if words in notes[name]} == expected


@pytest.mark.parametrize("target", ["wet mass", "Wet Mass", 2, "2", "-2"])
def test_ways_to_name_the_target(target):
    assert read(CSV, target).target == "wet mass"


class Loud:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CSV, {"target": "wet mas"}, "Did you mean 'wet mass'"),
        (CSV, {"drop": ["y"]}, "is the target"),
        ("", {}, "empty"),
        ("\n".join(CSV.splitlines()[:4]), {}, "Too few rows"),
        (CSV + "1,2,3,4\n", {}, "Row 42 has 4 cells"),
        (FRAME.assign(y=1).to_csv(), {}, "is constant"),
        (FRAME.assign(y=["a", "b"] * 20).to_csv(), {"classes": False}, "holds text"),
        ("a;y\n" + "".join(f"1,{i}00;{i % 4}\n" for i in range(10)) * 2, {}, "--decimal"),
        (
            FRAME.assign(d=["01/02/2020", "03/02/2020"] * 20).to_csv(),
            {"target": "y"},
            "--day-first",
        ),
        (pickle.dumps(Loud()), {}, "never loaded"),
        (saved(lambda file: np.save(file, np.array([Loud()]))), {}, "never loaded"),
        (FORMS["xlsx"][:500], {}, "cannot be read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a table"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else type(value).__name__,
)
def test_a_bad_or_ambiguous_file_is_named(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_size_limits(monkeypatch):
    with open("huge.csv", "wb") as file:
        file.truncate(256 * 2**20 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_table("huge.csv")
    monkeypatch.setitem(limits.LIMITS, "cells", 100)
    with pytest.raises(ValueError, match="limit of 100 cells"):
        read(CSV)
