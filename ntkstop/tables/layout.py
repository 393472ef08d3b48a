"""Finding the table in a grid of cells: its title, header, body and footer."""

import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from ntkstop.tables.numbers import are_units, is_missing, is_number

SAMPLE_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

Cells = dict[int, list[Any]]


def _blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _filled(row: list[Any]) -> int:
    return sum(not _blank(cell) for cell in row)


def _name(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if whole else "" if cell is None else cell).split())


def _numeric_columns(rows: list[list[Any]], width: int) -> dict[int, bool]:
    """With whether each has units. In one that has none, "10m" is a name."""
    numeric = {}
    for column in range(width):
        cells = [row[column] for row in rows if len(row) == width and not is_missing(row[column])]
        if sum(map(is_number, cells)) > len(cells) / 2:
            numeric[column] = sum(is_number(cell, False) for cell in cells) <= len(cells) / 2
    return numeric


def _counts_columns(row: list[Any]) -> bool:
    """Whether this is 0, 1, 2, …: the header that pandas writes for unnamed columns."""
    names = [_name(cell) for cell in row if not _blank(cell)]
    return len(names) > 2 and names == [str(i) for i in range(len(names))]


def _first_data_row(grid: Cells, width: int, numeric: dict[int, bool], header: bool | None) -> int:
    for position, (line, row) in enumerate(grid.items()):
        if len(row) < width or 2 * _filled(row) <= len(numeric) or _filled(row) < 2:
            continue
        cells = {i: row[i] for i in numeric if not is_missing(row[i])}
        words = [cell for i, cell in cells.items() if not is_number(cell, numeric[i])]
        if header is not None:
            return position + header
        if not words and not _counts_columns(row):
            return position
        if 0 < 2 * len(words) < len(cells):
            above = islice(grid.values(), max(0, position - 2), position)
            if any(_filled(other) >= _filled(row) for other in above):
                return position
            raise ValueError(
                f"Row {line} mixes numbers with words such as {words[0]!r}, so it may be a header "
                "or data. Say which with --header or --no-header."
            )
    raise ValueError("The file has no rows of numbers. Check that it is the right one.")


def _header(above: list[list[Any]], width: int, columns: int, loose: bool) -> list[Any] | None:
    """The row that names the columns, among those above the data. A row of units may follow it."""
    found = None
    if loose and len(above) > 1 and len(above[-2]) == width and are_units(above[-1]):
        return above[-2]
    for row in reversed(above):
        if len(row) == width - 1 and _filled(row) > 1:
            # R writes no name above its row names.
            row = [*row, ""] if len(row) == columns else ["", *row]
        fits = len(row) >= width >= _filled(row) and (2 * _filled(row) > columns or _blank(row[0]))
        if found is None and not fits and row is above[-1] and are_units(row):
            continue
        if not fits or (found is not None and (loose or _filled(row) < _filled(found))):
            break
        found = row
    return found


def _without_footer(body: Cells, columns: int, notes: list[str]) -> Cells:
    while body:
        line = next(reversed(body))
        cells = [cell for cell in body[line] if not _blank(cell)]
        remark = 2 * len(cells) <= columns and not is_number(cells[0])
        if not (remark or _TOTAL.fullmatch(str(cells[0]).strip())):
            break
        notes.append(f"Row {line}, which begins {str(cells[0])[:30]!r}, was skipped as a footer.")
        del body[line]
    return body


def _ends_in_a_remark(row: list[Any], width: int, numeric: dict[int, bool]) -> bool:
    """A cell that was split in two would push a number, and not a word, past the last column."""
    if len(row) <= width or width - 1 not in numeric or not _filled(row[width:]):
        return False
    return not any(
        is_number(cell) or (is_missing(cell) and not _blank(cell)) for cell in row[width:]
    )


def find_table(grid: Cells, header: bool | None, loose: bool, notes: list[str]) -> pd.DataFrame:
    """The body, indexed by its rows in the file. With `loose`, blanks separated the cells."""
    grid = {line: row for line, row in grid.items() if not all(map(_blank, row))}
    if not grid:
        raise ValueError("The file is empty. Check that it is the right one.")
    if len(grid) == 1 and not all(map(is_number, *grid.values())):
        raise ValueError("The file has only a header, and no rows. Check that it is complete.")
    sample = list(grid.values())[:SAMPLE_ROWS]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    if width < 2:
        raise ValueError("Only one column was found. If there are more, name the --separator.")
    columns = Counter(map(_filled, sample)).most_common(1)[0][0]
    numeric = _numeric_columns(sample, width)
    start = _first_data_row(grid, width, numeric, header)
    above = list(grid.values())[:start]
    names = None if header is False else _header(above, width, columns, loose)
    if skipped := start - (names is not None):
        notes.append(f"{skipped} row(s) above the data were skipped as a title.")
    body = {line: row for line, row in list(grid.items())[start:] if row != names}
    body = _without_footer(body, columns, notes)
    if names is not None:
        width = max(width, len(names))
    remarked = [line for line, row in body.items() if _ends_in_a_remark(row, width, numeric)]
    if remarked:
        remark = " ".join(map(str, body[remarked[0]][width:]))[:30]
        notes.append(
            f"Words after {len(remarked)} row(s) were skipped: {remark!r} in row {remarked[0]}."
        )
        body |= {line: body[line][:width] for line in remarked}
    for line, row in body.items():
        # An empty cell at the end is often left off, but a gap elsewhere would shift the rest.
        if _filled(row[width:]) or (loose and len(row) < width):
            raise ValueError(
                f"Row {line} has {len(row)} cells where the others have {width}. Quote cells that "
                "hold the separator, write NA for missing ones, or name the --separator."
            )
    if short := [line for line, row in body.items() if len(row) < min(width, columns)]:
        notes.append(f"{len(short)} row(s) end early, first row {short[0]}; the rest is missing.")
    cells = [row[:width] + [""] * (width - len(row)) for row in body.values()]
    frame = pd.DataFrame(cells, index=list(body), columns=range(width), dtype=object)
    labels = [_name(cell) for cell in names or []]
    labels += [""] * (width - len(labels))
    used = [i for i in range(width) if labels[i] or not all(map(_blank, frame[i]))]
    if names is None:
        notes.append("There is no header, so the columns are numbered from 1.")
        return frame[used].set_axis([f"column {i + 1}" for i in range(len(used))], axis=1)
    return frame[used].set_axis([labels[i] for i in used], axis=1)
