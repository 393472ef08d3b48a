"""Comments, units, markers and formats, as public tables have them."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import dump_svmlight_file

from ntkstop import read_table
from ntkstop.tables import limits
from tests.tables.test_table import read, saved

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "area": RNG.integers(1100, 9000, 40),
        "age": RNG.integers(1, 30, 40),
        "rent": RNG.integers(1500, 99_000, 40) * 100,
    }
)
BODY = FRAME.to_csv(index=False, header=False)
SPACED = BODY.replace(",", "  ")


def assert_clean(table, frame=FRAME):
    expected = torch.tensor(((frame - frame.mean()) / frame.std(ddof=0)).to_numpy()).float()
    torch.testing.assert_close(torch.cat([table.x, table.y], 1), expected)


def note_on(table, column):
    return next(note for note in table.notes if note.startswith(f"{column}: "))


def savetxt(**options):
    text = io.StringIO()
    np.savetxt(text, FRAME, **options)
    return text.getvalue()


def interrupted(text, comment):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:9], comment, *lines[9:]])


NAMED = {
    "savetxt": savetxt(header="area age rent"),
    "savetxt_commas": savetxt(header="area,age,rent", delimiter=",", footer="the end"),
    "no_space": f"#area\tage\trent\n{BODY.replace(',', chr(9))}",
    "title_and_names": f"# Flats in town, by the council.\n#\n# area age rent\n{SPACED}",
    "own_header": f'# one, two, three\n# a "quote\narea,age,rent\n{BODY}',
    "between": interrupted(f"area,age,rent\n{BODY}", "# 1,2,3\n  # don't, trust, these\n"),
    "percent": f"% from a logger\n// v2\narea age rent\n{SPACED}",
    "json_array": FRAME.to_json(orient="records", indent=2),
    "json_lines": FRAME.to_json(orient="records", lines=True),
    "arff": "% Flats\n@RELATION flats\n"
    + "".join(f"@ATTRIBUTE '{name}' NUMERIC\n" for name in FRAME)
    + f"@DATA\n% rows\n{BODY}",
}
UNNAMED = {
    "wrapped_names": f"#  floor  age   monthly\n#  area         rent\n{SPACED}",
    "two_candidates": f"# floor building monthly\n# area age rent\n{SPACED}",
    "prose": f"# Measured by hand\n{SPACED}",
    "setting": f"# rate = 50\n{interrupted(SPACED, '#' + chr(10))}",
}


@pytest.mark.parametrize("form", NAMED | UNNAMED)
def test_a_comment_is_the_header_only_if_it_plainly_is(form):
    table = read((NAMED | UNNAMED)[form])
    assert_clean(table)
    expected = list(FRAME) if form in NAMED else ["column 1", "column 2", "column 3"]
    assert [*table.features, table.target] == expected


def test_cells_that_begin_like_comments_are_kept():
    assert_clean(read(FRAME.set_axis([f"#{i}" for i in range(40)]).to_csv()))
    assert len(read(f"area,age,rent\n#N/A,3,5000\n#DIV/0!,4,600\n{BODY}").x) == 42
    assert "2 comment line(s)" in read(NAMED["between"]).notes[0]


@pytest.mark.parametrize("target", ["last", "first", "label"])
@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_predicts_its_label(target, zero_based):
    frame = FRAME.assign(age=FRAME.age.where(FRAME.age > 9, 0))
    x, y = frame[["area", "age"]], frame.rent
    content = saved(lambda f: dump_svmlight_file(x, y, f, zero_based=zero_based, comment="flats"))
    assert_clean(read(content, target), frame)


def test_arff_with_every_kind_of_attribute():
    kinds = {"a": "real", "kind": "{'big one',small}", "day": "date 'yyyy-MM-dd'", "y": "integer"}
    head = "@relation r\n" + "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items())
    labels = ["small", "'big one'"] * 10
    rows = [f"{i**2 or '?'},{kind},2020-01-{i + 1:02},{i % 7}" for i, kind in enumerate(labels)]
    table = read(head + "@data\n" + "\n".join(rows))
    assert table.features == ["a", "kind=big one", "kind=small", "day"]


def indian(number):
    head, groups = str(number)[:-3], [str(number)[-3:]]
    while head:
        head, groups = head[:-2], [head[-2:], *groups]
    return ",".join(groups)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "forms",
    [
        ("{} m²".format, "{} years".format, "${:,} ".format),
        ("{}sq ft".format, lambda n: f"{n} {'Year' if n < 9 else 'years'}", "{:,} €".format),
        ("{} m2".format, "{}°C".format, lambda n: f"Rs. {indian(n)}"),
        ("{}km/h".format, "{} eV".format, lambda n: f"₹{indian(n)}.00"),
        ("USD {}".format, "{}%".format, indian),
    ],
)
def test_units_and_currency_signs(forms, separator):
    written = FRAME.apply(lambda column: column.map(forms[list(FRAME).index(column.name)]))
    assert_clean(read(written.to_csv(index=False, sep=separator)))


def test_names_that_look_like_amounts_are_names():
    assert read(f"10m,20m,30m\n{BODY}").features == ["10m", "20m"]


@pytest.mark.parametrize("units", [("km", "mi"), ("mW", "MW"), ("k", ""), ("$", "€")])
def test_mixed_units_are_named_and_never_merged(units):
    frame = FRAME.assign(area=[f"{n} {units[i % 3 == 0]}" for i, n in enumerate(FRAME.area)])
    table = read(frame.to_csv(index=False))
    assert table.features == ["age"]
    assert f"mixed units ({units[0]}, {units[1] or 'none'})" in note_on(table, "area")
    with pytest.raises(ValueError, match="mixed units"):
        read(frame.to_csv(index=False), "area")


def test_a_rare_second_unit_is_taken_as_missing():
    frame = FRAME.assign(area=[f"{n} {'ha' if i == 5 else 'm2'}" for i, n in enumerate(FRAME.area)])
    note = note_on(read(frame.to_csv(index=False)), "area")
    assert "mixed units (m2, ha)" in note
    assert "1 missing" in note


@pytest.mark.parametrize(("marker", "column"), [(-200, "age"), (-8888, "rent"), (999, "age")])
def test_a_marker_for_missing_values_is_named_and_settled(marker, column):
    gaps = FRAME.astype(float)
    gaps.loc[[3, 8, 20], column] = np.nan
    content = gaps.fillna(marker).to_csv(index=False)
    note = note_on(read(content), column)
    assert "occurs 3 times" in note
    assert f"--missing {marker}" in note
    settled, blank = read(content, missing=[str(marker)]), read(gaps.to_csv(index=False))
    assert (settled.notes, settled.y.tolist()) == (blank.notes, blank.y.tolist())
    assert torch.equal(read(content, missing=marker).x, blank.x)


def test_a_clean_table_gets_no_note():
    assert read(FRAME.to_csv(index=False)).notes == []


def test_spellings_of_one_label_are_one_category():
    labels = ["Café", "Café", "cafe\u0301", " CAFÉ ", "bar", "bar", "bar", "Bar"] * 5
    table = read(FRAME.assign(kind=labels).to_csv(index=False), "rent")
    assert table.features == ["area", "age", "kind=Café", "kind=bar"]


@pytest.mark.parametrize(
    "name", ["PID", "userid", "id_flat", "Serial No.", "OrderNumber", "PAID_ID"]
)
def test_an_identifier_is_left_out(name):
    assert_clean(
        read(FRAME.assign(**{name: RNG.permutation(10**4)[:40]}).to_csv(index=False), "rent")
    )


@pytest.mark.parametrize("name", ["paid", "lipid", "bid", "reynolds_number"])
def test_a_measurement_with_unique_values_is_kept(name):
    frame = FRAME.assign(**{name: RNG.permutation(10**4)[:40]})
    assert name in read(frame.to_csv(index=False), "rent").features


@pytest.mark.parametrize("content", ["area,age,rent\n", "# flats\narea age rent", "a;b\n\n\n"])
def test_a_file_with_only_a_header_says_so(content):
    with pytest.raises(ValueError, match="only a header"):
        read(content)


def with_endings(text, endings):
    lines = text.splitlines()
    return "".join(f"{line}{endings.get(n, '')}\n" for n, line in enumerate(lines))


STATIONS = {
    "some_units": f"Flats in town\n  area  age  rent\n  m2\n{SPACED}",
    "most_units": f"area age rent\n m2 USD\n{SPACED}",
    "all_units": f"area age rent\n m2 years USD\n{SPACED}",
    "some_units_with_commas": f"area,age,rent\n,years,\n{BODY}",
    "second_comment_line": f"#area age rent\n#m2 yr USD\n{SPACED}",
    "remarks": "area age rent\n" + with_endings(SPACED, {37: " Provisional", 38: " to be revised"}),
    "footnotes": "area,age,rent\n"
    + with_endings(BODY, dict.fromkeys(range(0, 40, 3), "*") | {1: "[a]", 2: " †"}),
}


@pytest.mark.parametrize("form", STATIONS)
def test_the_forms_that_stations_publish(form):
    table = read(STATIONS[form])
    assert_clean(table)
    assert [*table.features, table.target] == list(FRAME)
    assert any(form[:4] in note.lower().replace("words", "remarks") for note in table.notes) == (
        form in ("remarks", "footnotes")
    )


@pytest.mark.parametrize("words", [["MM"], ["M", "trace"]])
def test_a_frequent_word_among_numbers_is_named_and_makes_no_categories(words):
    ages = [words[i % len(words)] if i % 3 == 0 else i % 7 for i in range(len(FRAME))]
    table = read(FRAME.assign(age=ages).to_csv(index=False))
    assert table.features == ["area", "age"]
    assert all(repr(word) in note_on(table, "age") for word in words)


@pytest.mark.parametrize(
    "places",
    [
        ["29 Palms", "100 Mile", "Reno", "Elko"],
        ["29 Palms", "100 Mile"],
        ["4th Ward", "5th Ward", "1st Ward"],
    ],
)
def test_places_that_begin_with_a_digit_are_categories(places):
    table = read(FRAME.assign(age=np.resize(places, len(FRAME))).to_csv(index=False))
    assert note_on(table, "age") == f"age: text, one-hot encoded: {len(places)} categories."


@pytest.mark.parametrize(
    ("rows", "columns", "limit"), [(20, 2500, "2,000 inputs"), (3000, 20, "50,000 cells")]
)
@pytest.mark.parametrize("form", ["csv", "parquet", "json"])
def test_past_a_limit_nothing_is_parsed(rows, columns, limit, form, monkeypatch):
    frame = pd.DataFrame(np.ones((rows, columns), int)).add_prefix("c")
    options = {"csv": {"index": False}, "json": {"orient": "records"}}.get(form, {})
    getattr(frame, f"to_{form}")("large", **options)
    monkeypatch.setitem(limits.LIMITS, "cells", 50_000)
    for parser in ("pandas.read_parquet", "pandas.read_json", "ntkstop.tables.table.find_table"):
        monkeypatch.setattr(parser, lambda *_, **__: pytest.fail("it was parsed"))
    with pytest.raises(ValueError, match=f"^The table is over the limit of {limit}. Save fewer"):
        read_table("large")
