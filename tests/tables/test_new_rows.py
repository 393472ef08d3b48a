"""`Table.transform` prepares new rows as the table's own were, and `restore` reads outputs."""

import numpy as np
import pandas as pd
import pytest
import torch

from ntkstop import read_table

DRAWS = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "area": DRAWS.normal(80, 20, 40).round(1),
        "price": [f"${value:,.2f}" for value in DRAWS.normal(5000, 900, 40)],
        "day": pd.date_range("2021-03-01", periods=40, freq="3D").astype(str),
        "town": DRAWS.choice(["Ely", "Hull", "Ryde"], 40),
        "rent": DRAWS.normal(700, 90, 40).round(2),
    }
)


@pytest.fixture
def table():
    FRAME.to_csv("own.csv", index=False)
    return read_table("own.csv")


def transformed(table, frame, **options):
    frame.to_csv("new.csv", index=False, **options)
    return table.transform("new.csv")


@pytest.mark.parametrize("rows", [[7], [30, 2], range(40)])
@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4], [3, 2, 1, 0], [4, 1, 3, 0, 2]])
def test_any_rows_in_any_order_of_columns_with_or_without_the_target(table, rows, columns):
    frame = FRAME.iloc[list(rows), columns]
    for found in (transformed(table, frame), table.transform(frame)):
        torch.testing.assert_close(found, table.x[list(rows)])
    torch.testing.assert_close(transformed(table, frame, sep=";"), table.x[list(rows)])


def test_a_file_without_a_header_is_matched_by_position():
    numbers = FRAME[["area", "rent"]]
    numbers.to_csv("own.csv", index=False, header=False)
    table = read_table("own.csv")
    for frame in (numbers[:3], numbers[["area"]][:3]):
        torch.testing.assert_close(transformed(table, frame, header=False), table.x[:3])


def test_an_unseen_category_and_a_gap_are_named(table):
    with pytest.warns(UserWarning, match="town.*Leeds"):
        assert transformed(table, FRAME[:2].assign(town=["Leeds", "Ely"])).shape[0] == 2
    with pytest.warns(UserWarning, match="area.*missing"):
        assert transformed(table, FRAME[:2].assign(area=[None, 3.0])).isfinite().all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.drop(columns="area"), "lack the column.*'area'"),
        (FRAME.assign(area="large"), "area"),
        (FRAME.assign(price="€12"), "price"),
        (FRAME[:0], "no new rows"),
    ],
)
def test_rows_that_cannot_be_prepared_are_refused(table, frame, message):
    with pytest.raises(ValueError, match=message):
        transformed(table, frame)


@pytest.mark.parametrize("target", [["rent"], ["rent", "area"]])
def test_restore_gives_the_units_of_the_targets(table, target):
    table = read_table("own.csv", target)
    assert table.restore(table.y).numpy() == pytest.approx(FRAME[target].to_numpy(), abs=1e-3)
    with pytest.raises(ValueError, match="3 column"):
        table.restore(torch.zeros(5, 3))


def test_restore_gives_the_names_of_classes(table):
    table = read_table("own.csv", "town")
    assert table.classes == ["Ely", "Hull", "Ryde"]
    assert table.restore(table.y) == table.restore(torch.eye(3)[table.y]) == list(FRAME["town"])


def test_a_table_is_saved_with_the_model(table):
    torch.save({"table": table}, "model.pt")
    again = torch.load("model.pt", weights_only=True)["table"]
    assert torch.equal(transformed(again, FRAME[:3]), table.x[:3])
