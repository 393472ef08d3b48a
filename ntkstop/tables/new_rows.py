"""Preparing new rows as a table's own were. Its names tell the layout, even of one row."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ntkstop.tables.columns import Column
from ntkstop.tables.inputs import inputs_of_new_rows
from ntkstop.tables.layout import Cells, Row, Settled, body_frame, is_blank, name_in
from ntkstop.tables.names import folded, with_distinct_names
from ntkstop.tables.numbers import is_missing, is_number
from ntkstop.tables.reading import Form, read_frame

Preparation = dict[str, Any]


def inputs_of(source: Any, preparation: Preparation, notes: list[str]) -> np.ndarray:
    """`source` is a file or a data frame."""
    if isinstance(source, pd.DataFrame):
        frame = source.rename(columns=name_in).set_axis(range(1, len(source) + 1))
    else:
        frame = _frame_in(source, preparation, notes)
    if frame.empty:
        raise ValueError("There are no new rows. Check that the file is complete.")
    names = {folded(name): name for name in frame.columns}
    names |= {name: name for name in frame.columns}
    inputs: dict[str, np.ndarray] = {}
    absent = []
    for recipe in preparation["inputs"]:
        name = names.get(recipe["name"]) or names.get(folded(recipe["name"]))
        if name is None:
            absent.append(recipe["name"])
            continue
        column = Column(name, frame[name], preparation["missing"])
        inputs |= inputs_of_new_rows(column, recipe)
        if column.remarks:
            notes.append(f"{name}: {'; '.join(column.remarks)}.")
    if absent:
        raise ValueError(
            f"The new rows lack the column(s) {', '.join(map(repr, absent))}, which the table's "
            f"inputs came from. Add them, empty if need be. They have {list(frame.columns)[:30]}."
        )
    return np.stack(list(inputs.values()), 1)


def _frame_in(source: str | Path, preparation: Preparation, notes: list[str]) -> pd.DataFrame:
    form = Form(preparation["separator"], preparation["encoding"], None, None, unused=0)
    frame, _ = read_frame(source, form, partial(_table_in, preparation, notes), notes)
    return frame if frame.attrs.get("is_named") else with_distinct_names(frame, [])


def _table_in(preparation: Preparation, notes: list[str], grid: Cells, loose: bool) -> pd.DataFrame:
    grid = {line: row for line, row in grid.items() if not all(map(is_blank, row))}
    if not grid:
        return pd.DataFrame(columns=["none"])
    if preparation["has_header"]:
        line, names = _header_in(grid, preparation)
        grid = {n: row for n, row in grid.items() if n > line and row != grid[line]}
    else:
        names = _names_by_position(grid, preparation)
    numbers = {folded(r["name"]) for r in preparation["inputs"] if r["kind"] == "numbers"}
    numeric = {i: True for i, name in enumerate(names) if folded(name) in numbers}
    first = next(iter(grid), None)
    if first is not None and len(grid) > 1 and _holds_units(grid[first], numeric):
        del grid[first]
    if not grid:
        return pd.DataFrame(columns=["none"])
    frame = body_frame(grid, len(names), len(numeric), numeric, loose, Settled(), notes)
    frame = frame.set_axis(names, axis=1)
    frame.attrs["is_named"] = max(Counter(names).values()) == 1
    return frame


def _holds_units(row: Row, numeric: dict[int, bool]) -> bool:
    cells = [row[i] for i in numeric if i < len(row) and not is_missing(row[i])]
    return bool(cells) and not any(map(is_number, cells))


def _header_in(grid: Cells, preparation: Preparation) -> tuple[int, list[str]]:
    """The first row with the most of the table's names."""
    known = set(map(folded, preparation["columns"]))
    rows = list(grid.items())[:1000]
    line, row = max(rows, key=lambda item: len(known & {folded(name_in(c)) for c in item[1]}))
    names = list(map(name_in, row))
    if not known & set(map(folded, names)):
        raise ValueError(
            "The new rows have no header with the table's names, such as "
            f"{preparation['columns'][:3]}. Give them one."
        )
    below = next((cells for n, cells in rows if n > line), row)
    # R writes no name above its row names.
    return line, ["", *names] if len(below) == len(names) + 1 and not is_blank(below[-1]) else names


def _names_by_position(grid: Cells, preparation: Preparation) -> list[str]:
    width = Counter(map(len, grid.values())).most_common(1)[0][0]
    columns: list[str] = preparation["columns"]
    for names in (columns, [name for name in columns if name not in preparation["targets"]]):
        if len(names) == width:
            return names
    raise ValueError(
        f"The table had {len(columns)} columns and no header, and the new rows have {width}. Give "
        "them the same columns in the same order, with or without the target."
    )
