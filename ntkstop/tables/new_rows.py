"""Preparing new rows as a table's own were. Its names tell the layout, even of one row."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ntkstop.runtime.errors import InputError
from ntkstop.tables.columns import Column
from ntkstop.tables.inputs import inputs_of_new_rows
from ntkstop.tables.layout import Cells, Row, as_frame, is_blank, name_in
from ntkstop.tables.names import folded, with_distinct_names
from ntkstop.tables.numbers import fraction_of_units, is_missing, is_number
from ntkstop.tables.reading import FileOptions, read_frame

Preparation = dict[str, Any]


def inputs_of(source: Any, preparation: Preparation, notes: list[str]) -> np.ndarray:
    """`source` is a file or a data frame."""
    if isinstance(source, pd.DataFrame):
        frame = with_distinct_names(source.rename(columns=name_in))
        frame = frame.set_axis(range(1, len(frame) + 1))
    else:
        frame = _frame_in(source, preparation, notes)
    if frame.empty:
        raise InputError("There are no new rows. Check that the file is complete.")
    names = _matched(list(frame.columns), preparation)
    inputs: dict[str, np.ndarray] = {}
    absent = []
    for recipe in preparation["inputs"]:
        name = names.get(recipe["name"])
        if name is None:
            absent.append(recipe["name"])
            continue
        column = Column(name, frame[name], preparation["missing"])
        inputs |= inputs_of_new_rows(column, recipe)
        if column.remarks:
            notes.append(f"{name}: {'; '.join(column.remarks)}.")
    if absent:
        raise InputError(
            f"The new rows lack the column(s) {', '.join(map(repr, absent))}, which the table's "
            f"inputs came from. Add them, empty if need be. They have {list(frame.columns)[:30]}."
        )
    return np.stack(list(inputs.values()), 1)


def _matched(new: list[str], preparation: Preparation) -> dict[str, str]:
    """The new rows' name for each of the table's columns. Case counts only where it must."""
    own = preparation["columns"]
    matched = {name: name for name in own if name in new}
    others = [name for name in new if name not in matched]
    for name in (name for name in own if name not in matched):
        alike = [other for other in others if folded(other) == folded(name)]
        rivals = [other for other in own if other not in matched and folded(other) == folded(name)]
        if len(alike) == len(rivals) == 1:
            matched[name] = alike[0]
    return matched


def _frame_in(source: str | Path, preparation: Preparation, notes: list[str]) -> pd.DataFrame:
    """A few rows show little of their separator, so the table's own is tried first."""
    form = FileOptions(preparation["separator"], preparation["encoding"], None, None, unused=0)
    find = partial(_table_in, preparation, notes)
    if preparation.get("found_separator") and str(source) != "-":
        with suppress(ValueError):
            own_form = replace(form, separator=preparation["found_separator"])
            frame = with_distinct_names(read_frame(source, own_form, find, notes)[0])
            names = _matched(list(frame.columns), preparation)
            is_one_cell = frame.shape[1] == 1 and not preparation["has_header"]
            if all(r["name"] in names for r in preparation["inputs"]) and not is_one_cell:
                return frame
        notes.clear()
    return with_distinct_names(read_frame(source, form, find, notes)[0])


def _table_in(preparation: Preparation, notes: list[str], grid: Cells, loose: bool) -> pd.DataFrame:
    """Each row below the header is one, however little it holds, as predictions go beside them."""
    filled = {line: row for line, row in grid.items() if not all(map(is_blank, row))}
    if not filled:
        return pd.DataFrame(columns=["none"])
    if preparation["has_header"]:
        line, names = _header_in(filled, preparation)
        grid = {n: row for n, row in grid.items() if n > line and row != grid[line]}
    else:
        names = _names_by_position(filled, preparation)
    # An empty line is a row only where it is one empty cell.
    last = max(filled)
    grid = {
        n: row
        for n, row in grid.items()
        if len(row) > 1 or n in filled or (len(names) == 1 and n < last)
    }
    if grid and _holds_units(next(iter(grid.values())), names, preparation):
        del grid[min(grid)]
    while grid and len(names) > 1 and len(row := grid[max(grid)]) == 1 and not is_number(row[0]):
        notes.append(f"Row {max(grid)} was skipped as a remark below the table: {row[0][:30]!r}.")
        del grid[max(grid)]
    return as_frame(grid, len(names), loose).set_axis(names, axis=1)


def _holds_units(row: Row, names: list[str], preparation: Preparation) -> bool:
    if list(map(name_in, row)) in preparation.get("above", ()):
        return True
    numeric = {folded(r["name"]) for r in preparation["inputs"] if r["kind"] == "numbers"}
    pairs = zip(names, row, strict=False)
    cells = [cell for name, cell in pairs if folded(name) in numeric and not is_missing(cell)]
    return fraction_of_units(cells) > 0.5 and not any(map(is_number, cells))


def _header_in(grid: Cells, preparation: Preparation) -> tuple[int, list[str]]:
    """The first row with the most of the table's names."""
    known = set(map(folded, preparation["columns"]))
    rows = list(grid.items())[:1000]
    line, row = max(rows, key=lambda item: len(known & {folded(name_in(c)) for c in item[1]}))
    names = list(map(name_in, row))
    if not known & set(map(folded, names)):
        raise InputError(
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
    raise InputError(
        f"The table had {len(columns)} columns and no header, and the new rows have {width}. Give "
        "them the same columns in the same order, with or without the target."
    )
