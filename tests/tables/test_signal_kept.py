"""Files that must simply read right: no signal is lost, and no new row."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from ntkstop import read_table
from ntkstop.tables import limits

DRAWS = np.random.default_rng(0)
A = DRAWS.normal(15, 5, 300).round(1)
B = DRAWS.normal(size=300).round(2)
NOISE = 0.5 * DRAWS.normal(size=300)
DAYS = np.arange(1, 301)
DATES = pd.date_range("2020-01-01", periods=300)
CSV = pd.DataFrame({"a": A, "°C": B, "y": A + B}).to_csv(index=False)


def table_of(columns, **options):
    pd.DataFrame(columns).to_csv("table.csv", index=False, **options)
    return read_table("table.csv", "y")


def linear_error(table):
    x = np.c_[table.x.numpy(), np.ones(len(table.x))]
    y = table.y.numpy().ravel()
    return (y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).std() * table.target_scale


def new_rows(table, text):
    Path("new.csv").write_text(text)
    return table.transform("new.csv")


@pytest.mark.parametrize("marker", [-999, -9999, -999.9, -99999])
@pytest.mark.parametrize("cells", [slice(None, None, 50), 7])
def test_a_far_out_sentinel_is_missing(marker, cells):
    marked = A.copy()
    marked[cells] = marker
    assert linear_error(table_of({"a": marked, "b": B, "y": A + B + NOISE})) < 1.2
    table = table_of({"b": B, "y": marked})
    assert len(table.y) == 300 - (marked == marker).sum()


def test_other_values_stay():
    amid = np.r_[-999, 1000 * B[1:]]
    repeated = np.where(DAYS % 2, 220.5, A)
    table = table_of({"amid": amid, "roof": repeated, "y": amid / 1000 + repeated})
    assert linear_error(table) < 1e-3


@pytest.mark.filterwarnings("ignore:ntkstop")
def test_a_sentinel_in_new_rows_is_missing_too():
    table = table_of({"a": A, "b": B, "y": A + B})
    assert torch.equal(new_rows(table, "a,b\n-9999,1\n"), new_rows(table, "a,b\n,1\n"))


@pytest.mark.parametrize("sign", ["<", "< ", "≤", "<="])
def test_a_value_below_a_limit_of_detection_is_at_its_bound(sign):
    amount = np.random.default_rng(1).lognormal(1, 1, 300).round(2)
    cells = [f"{sign}0.77" if value < 0.77 else value for value in amount]
    table = table_of({"amount": cells, "b": B, "y": amount + B + NOISE}, encoding="utf-8")
    assert linear_error(table) < 0.6
    with pytest.warns(UserWarning, match="bound"):
        bound = new_rows(table, "amount,b\n<0.77,1\n")
    assert torch.equal(bound, new_rows(table, "amount,b\n0.77,1\n"))


def test_bounds_alone_are_categories():
    table = table_of({"a": A, "y": np.where(B > 0, ">50K", "<=50K")})
    assert table.classes == ["<=50K", ">50K"]


@pytest.mark.parametrize(
    ("name", "values"), [("day", DAYS), ("", DAYS + 0.25), ("", DAYS + 1700), ("", DATES)]
)
def test_a_counter_with_signal_is_kept(name, values):
    assert linear_error(table_of({name: values, "b": B, "y": DAYS / 20 + B + NOISE})) < 0.6


@pytest.mark.parametrize(("name", "values"), [("day", DAYS), ("", 3 * DAYS), ("", DAYS)])
def test_a_counter_without_signal_is_left_out(name, values):
    assert table_of({name: values, "b": B, "y": B + NOISE}).features == ["b"]


def test_the_counter_of_a_table_that_is_sorted_by_its_target_is_left_out():
    assert table_of({"day": DAYS, "b": B, "y": np.sort(A)}).features == ["b"]
    kinds = np.repeat(["pine", "ash", "oak"], 100)
    assert table_of({"day": DAYS, "b": B, "y": kinds}).features == ["b"]


def test_many_categories_are_kept_if_they_have_signal():
    towns = DAYS % 120
    names = [f"town {chr(97 + n // 26)}{chr(97 + n % 26)}" for n in towns]
    assert linear_error(table_of({"town": names, "b": B, "y": A[towns] + B + NOISE})) < 0.6
    assert table_of({"town": names, "b": B, "y": B + NOISE}).features == ["b"]


@pytest.mark.parametrize(
    "form",
    ["%a, %d %b %Y", "%A %d/%m/%Y", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%B %d, %Y %I:%M %p"],
)
def test_dates(form):
    table = table_of({"date": DATES.strftime(form), "b": B, "y": DAYS / 20 + B})
    assert linear_error(table) < 1e-3
    assert torch.equal(table.transform("table.csv"), table.x)


@pytest.mark.parametrize("date", ["", "1999-01-13 ", "01/13/1999 "])
def test_the_hour_24_ends_its_day(date):
    hours = DAYS % 24 + 1
    table = table_of({"time": [f"{date}{hour:02}:00" for hour in hours], "y": hours + 0.5})
    assert linear_error(table) < 1e-3


@pytest.mark.parametrize(
    "words", [["May", "June"], ["1-5", "6-10"], ["A1", "B2"], ["now", "today"]]
)
def test_words_that_pandas_could_parse_are_no_dates(words):
    assert len(table_of({"kind": words * 150, "y": A}).features) == 2


def zipped(data):
    with zipfile.ZipFile("archive", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", data)
    return Path("archive").read_bytes()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compression(pack, monkeypatch):
    Path("packed").write_bytes(pack(CSV.encode()))
    assert len(read_table("packed").x) == 300
    Path("packed").write_bytes(pack(CSV.encode() + b"\n" * 2**21))
    monkeypatch.setitem(limits.LIMITS, "MiB", 1)
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read_table("packed")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding):
    Path("table.csv").write_bytes(CSV.encode(encoding))
    assert read_table("table.csv").features == ["a", "°C"]


def test_an_encoding_that_is_not_read_is_asked_for():
    Path("table.csv").write_bytes(CSV.replace("°C", "気温、湿度").encode("cp932"))
    with pytest.raises(ValueError, match="--encoding"):
        read_table("table.csv")
    assert read_table("table.csv", encoding="cp932").features[1] == "気温、湿度"


@pytest.mark.filterwarnings("ignore:ntkstop")
@pytest.mark.parametrize(
    "rows",
    [
        "pending,north\n0.5,south\n1.5,north",
        "1,north\n,\n3,south",
        ",\n1,north\n,",
        "1,north\n2,south\n3,Total",
        "1,north\nlost,\n3,south\n\nSource: the lab",
    ],
)
def test_one_row_for_each_new_row(rows):
    table = table_of({"dose": A, "site": ["north", "south"] * 150, "y": B})
    assert len(new_rows(table, f"dose,site\n{rows}\n")) == 3


@pytest.mark.filterwarnings("ignore:ntkstop")
def test_new_rows_of_one_column_with_a_decimal_comma_and_a_gap():
    table = table_of({"a": A, "y": B}, sep=";", decimal=",")
    x = new_rows(table, "a\n15,5\n\n20,5\n")
    assert len(x) == 3
    assert float(x[2] - x[0]) == pytest.approx(5 / A.std(), rel=1e-4)


def test_a_missing_column_is_not_replaced_by_its_capital():
    table = table_of({"t": B, "T": 300 + A, "y": A + B})
    with pytest.raises(ValueError, match="lack the column.*'t'"):
        new_rows(table, "T,site\n300,north\n310,south\n")


def test_new_dates_in_the_other_order_are_named():
    table = table_of({"date": DATES.strftime("%d/%m/%Y"), "b": B, "y": A})
    with pytest.raises(ValueError, match="01/13/2021"):
        new_rows(table, "date,b\n01/02/2021,1\n01/13/2021,1\n")
