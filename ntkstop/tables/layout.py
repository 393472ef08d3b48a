"""Finding the table in a grid of cells: the block of rows with the numbers, and its header."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from ntkstop.tables.numbers import is_missing, is_number, share_of_units
from ntkstop.tables.summaries import summary_rows

SAMPLE_ROWS, SAMPLE_CELLS = 200, 100

Row = list[Any]
Cells = dict[int, Row]


def _blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _filled(row: Row) -> int:
    return sum(not _blank(cell) for cell in row)


def _name(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if whole else "" if cell is None else cell).split())


def usual(measure: Callable[[Row], int], rows: Iterable[Row]) -> int:
    """Among the rows of data. A row's say grows with its numbers, so settings cannot outvote it."""
    votes = Counter[int]()
    for row in rows:
        votes[measure(row)] += 1 + sum(map(is_number, row[:SAMPLE_CELLS])) ** 4
    return votes.most_common(1)[0][0] if votes else 0


def _numeric_columns(rows: list[Row], width: int) -> dict[int, bool]:
    """With whether each has units. In one that has none, "10m" is a name."""
    numeric = {}
    for column in range(width):
        cells = [row[column] for row in rows if len(row) == width and not is_missing(row[column])]
        if sum(map(is_number, cells)) > len(cells) / 2:
            numeric[column] = sum(is_number(cell, False) for cell in cells) <= len(cells) / 2
    return numeric


def _words(row: Row, numeric: dict[int, bool]) -> tuple[list[Any], int]:
    """The row's words in the numeric columns, and how many of those columns it fills."""
    cells = {i: row[i] for i in numeric if i < len(row) and not is_missing(row[i])}
    return [cell for i, cell in cells.items() if not is_number(cell, numeric[i])], len(cells)


def _first_data_row(grid: Cells, width: int, numeric: dict[int, bool], header: bool | None) -> int:
    rows = list(grid.values())
    for position, (line, row) in enumerate(grid.items()):
        if len(row) < width or 2 * _filled(row) <= len(numeric) or _filled(row) < 2:
            continue
        words, count = _words(row, numeric)
        # Columns may be numbered: from 0 by pandas, or above their names.
        names, below = [_name(c) for c in row if not _blank(c)], rows[position + 1 :][:1]
        is_above_names = any(0 < len(w) == n for w, n in (_words(r, numeric) for r in below))
        counts = len(names) > 2 and names == [str(i + is_above_names) for i in range(len(names))]
        if header is not None and not (counts and is_above_names):
            return position + header
        if not words and not counts:
            return position
        if 0 < 2 * len(words) < count:
            if any(_filled(other) >= _filled(row) for other in rows[:position][-2:]):
                return position
            raise ValueError(
                f"Row {line} mixes numbers with words such as {words[0]!r}, so it may be a header "
                "or data. Say which with --header or --no-header."
            )
    raise ValueError("The file has no rows of numbers. Check that it is the right one.")


def _header(above: list[Row], width: int, columns: int, loose: bool) -> Row | None:
    """Among the full rows just above the data: the one above the units, or with the most names."""
    full: list[Row] = []
    for row in reversed(above):
        if (
            len(above) > 1
            and row is above[-1]
            and share_of_units(row) > 0.5
            and _filled(above[-2]) > 1
        ):
            return _header(above[-2:-1], width, columns, loose) or _header(
                [row], width, columns, loose
            )
        if len(row) == width - 1 and _filled(row) > 1:
            # R writes no name above its row names.
            row = [*row, ""] if len(row) == columns else ["", *row]
        fits = len(row) >= width >= _filled(row) and (2 * _filled(row) > columns or _blank(row[0]))
        if not fits or (full and loose):
            break
        full.insert(0, row)
    return max(
        full, key=lambda r: len({_name(c) for c in r if not is_number(c)} - {""}), default=None
    )


def _rows_of_data(
    body: Cells, width: int, columns: int, numeric: dict[int, bool], notes: list[str]
) -> Cells:
    """Without the remarks among them, below them and after their last cell."""
    remarks, ends, is_footer = [], [], True
    for line, row in reversed(body.items()):
        is_short = 2 * _filled(row) <= columns
        if is_short or len(row) != width:
            (words, count), first = _words(row, numeric), next(c for c in row if not _blank(c))
            if len(words) == count or (is_footer and is_short and not is_number(first)):
                remarks.append(line)
                continue
        # A cell that was split in two would push a number, and not a word, past the last column.
        past = [cell for cell in row[width:] if not _blank(cell)]
        if past and width - 1 in numeric and not any(is_number(c) or is_missing(c) for c in past):
            ends.append(line)
        is_footer = False
    for lines, what, start in ((remarks, "Remarks in", 0), (ends, "Words after", width)):
        if lines:
            text = " ".join(str(c) for c in body[lines[-1]][start:] if not _blank(c))[:30]
            notes.append(f"{what} {len(lines)} row(s) were skipped: {text!r} in row {lines[-1]}.")
    body |= {line: body[line][:width] for line in ends}
    return {line: body[line] for line in sorted(body.keys() - remarks)}


def find_table(grid: Cells, header: bool | None, loose: bool, notes: list[str]) -> pd.DataFrame:
    """The body, indexed by its rows in the file. With `loose`, blanks separated the cells."""
    grid = {line: row for line, row in grid.items() if not all(map(_blank, row))}
    if not grid:
        raise ValueError("The file is empty. Check that it is the right one.")
    if len(grid) == 1 and not all(map(is_number, *grid.values())):
        raise ValueError("The file has only a header, and no rows. Check that it is complete.")
    sample = list(grid.values())[:: 1 + len(grid) // SAMPLE_ROWS]
    width, columns = usual(len, sample), usual(_filled, sample)
    if width < 2:
        raise ValueError("Only one column was found. If there are more, name the --separator.")
    numeric = _numeric_columns([row for row in sample if _filled(row) >= columns], width)
    start = _first_data_row(grid, width, numeric, header)
    names = None if header is False else _header(list(grid.values())[:start], width, columns, loose)
    if skipped := start - (names is not None):
        notes.append(f"{skipped} row(s) above the data were skipped as a title.")
    width = max(width, len(names or ()))
    body = {line: row for line, row in list(grid.items())[start:] if row != names}
    body = _rows_of_data(body, width, columns, numeric, notes)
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
    if lines := summary_rows(frame, list(numeric)):
        frame, named = frame.drop(lines), ", ".join(map(str, lines[:10]))
        notes.append(f"{len(lines)} row(s) that summarize others were skipped: row(s) {named}.")
    labels = [*map(_name, names or []), *[""] * width]
    used = [i for i in range(width) if labels[i] or not all(map(_blank, frame[i]))]
    if names is None:
        notes.append("There is no header, so the columns are numbered from 1.")
        return frame[used].set_axis([f"column {i + 1}" for i in range(len(used))], axis=1)
    return frame[used].set_axis([labels[i] for i in used], axis=1)
