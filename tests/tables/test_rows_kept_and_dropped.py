"""A real row is never taken for a total, and a total or a second table is never taken for data."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

from tests.tables.test_table import read

DRAWS = np.random.default_rng(0)


def numbers(rows, names="abcy"):
    return pd.DataFrame(DRAWS.normal(50, 10, (rows, len(names))).round(1), columns=list(names))


def as_text(frame, **options):
    return frame.to_csv(index=False, **options)


def design():
    corners = np.array(list(itertools.product((10, 20), (1, 3), (0.5, 0.9), (200, 400))) * 2)
    runs = pd.DataFrame(np.vstack([corners, *[corners.mean(0)] * 3]), columns=list("abcd"))
    return runs.assign(y=(runs["a"] + DRAWS.normal(size=len(runs))).round(2))


def ratings():
    counts = {name: DRAWS.poisson(9, 200) * (DRAWS.random(200) < 0.25) for name in "abcd"}
    rating = DRAWS.choice(["Low", "Average", "High"], 200)
    return pd.DataFrame({"rating": rating, **counts, "y": DRAWS.normal(size=200).round(2)})


def with_labels(last):
    frame = numbers(30)
    frame.insert(0, "place", [*(f"p{row}" for row in range(29)), last])
    return frame


@pytest.mark.parametrize(
    "frame", [design(), ratings(), *map(with_labels, ["SD", "Max", "Mean", "Total"])]
)
def test_real_rows_that_look_like_summaries_are_kept(frame):
    assert len(read(as_text(frame)).x) == len(frame)


def total(frame):
    return ",".join(["Total", *(f"{value:.1f}" for value in frame.iloc[:, 1:].sum())]) + "\n"


def test_a_total_above_the_rows_is_dropped_and_the_flag_keeps_it():
    frame = with_labels("p29")
    text = "place,a,b,c,y\n" + total(frame) + as_text(frame, header=False)
    table = read(text)
    assert len(table.x) == 30
    assert any("--keep-rows" in note for note in table.notes)
    assert len(read(text, keep_rows=True).x) == 31
    assert len(read(text, keep_rows=True, skip_rows=[2]).x) == 30


def test_a_total_of_more_than_the_file_lists_is_dropped():
    frame = with_labels("p29")
    assert len(read(as_text(frame[:20]) + total(frame)).x) == 20


def test_rows_below_a_repeated_header_are_kept_and_named():
    table = read(as_text(numbers(30)) + "\n" + as_text(numbers(5)))
    assert len(table.x) == 35
    assert any("header comes again in row 33" in note for note in table.notes)


def test_any_number_of_subtotals_is_dropped():
    frame = numbers(1800)
    frame.insert(0, "place", [f"p{row}" for row in range(1800)])
    lots = [frame[start : start + 3] for start in range(0, 1800, 3)]
    text = "place,a,b,c,y\n" + "".join(as_text(lot, header=False) + total(lot) for lot in lots)
    assert len(read(text).x) == 1800


CLEAN = numbers(30).assign(a=np.arange(30) % 7 * 150_000 + 2000, b=lambda f: f["b"] - 50).round(1)


def in_letters(value):
    return f"{value / 1e6:g}M" if value >= 1e6 else f"{value / 1e3:g}K"


WRITTEN = {
    "a second table": as_text(CLEAN) + "\n" + as_text(numbers(8, "pqrs")),
    "years as names": as_text(CLEAN, header=[2019, 2020, 2021, 2022]),
    "numbers as names": as_text(CLEAN, header=[0, 1, 2, 3]),
    "wavelengths as names": as_text(CLEAN, header=[400, 410, 420, 430]),
    "status letters": as_text(
        CLEAN.assign(c=[f"{v} {'pe'[i % 2]}" if i % 3 else v for i, v in enumerate(CLEAN["c"])])
    ),
    "a trailing minus": as_text(CLEAN.assign(b=[f"{-v}-" if v < 0 else v for v in CLEAN["b"]])),
    "K and M": as_text(CLEAN.assign(a=[in_letters(2 * value) for value in CLEAN["a"]])),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_it_reads_as_the_clean_file_does(form):
    clean = read(as_text(CLEAN))
    table = read(WRITTEN[form])
    torch.testing.assert_close((table.x, table.y), (clean.x, clean.y))


def test_a_trailing_minus_is_read_after_any_number_of_digits():
    values = np.array([-7, -0.5, -12, -1234.5, 3, 8, -4, 20] * 3)
    cells = [f"{-value:g}-" if value < 0 else f"{value:g}" for value in values]
    table = read(as_text(numbers(len(values)).assign(y=cells)))
    np.testing.assert_allclose(table.restore(table.y)[:, 0], values, atol=1e-3)


@pytest.mark.parametrize("column", ["a", "y"])
def test_a_category_or_a_class_that_one_row_has_is_named(column):
    labels = ["north", "south"] * 15
    assert not any(
        "misspelled" in n for n in read(as_text(numbers(30).assign(**{column: labels}))).notes
    )
    labels[3] = "south."
    notes = read(as_text(numbers(30).assign(**{column: labels}))).notes
    assert any("misspelled: 'south.' in row 5" in note for note in notes)


@pytest.mark.parametrize("around", ["// exported\n{}", "# exported\n{}# end", "```json\n{}```"])
def test_json_records_are_read_between_comments(around):
    records = CLEAN.to_json(orient="records", lines=True)
    table = read(around.format(records))
    assert table.features == list(CLEAN)[:-1]
    torch.testing.assert_close(table.x, read(as_text(CLEAN)).x)
