"""Finding the table in a grid of cells: the block of rows with the numbers, and its header."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd

from ntkstop.runtime.errors import InputError
from ntkstop.tables.numbers import fraction_of_units, is_missing, is_number
from ntkstop.tables.summaries import find_summaries

SAMPLE_ROWS = 200
SAMPLE_CELLS = 100
YEARS = range(1800, 2201)
_PAGE = re.compile(r"(?i)\b(page|continued)\b")

Row = list[Any]
Cells = dict[int, Row]


@dataclass(frozen=True)
class RowOptions:
    """What the user has told of the rows. `skipped` are lines of the file."""

    header: bool | None = None
    skipped: tuple[int, ...] = ()
    keeps_rows: bool = False


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _filled(row: Row) -> int:
    return len(row) - sum(map(is_blank, row))


def _of_width(row: Row, width: int) -> Row:
    if len(row) == width:
        return row
    return row[:width] + [""] * (width - len(row))


def name_in(cell: Any) -> str:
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


def _counts(row: Row) -> bool:
    """Whether its numbers go in equal steps, as those of columns, years or wavelengths do."""
    texts = [name_in(cell) for cell in row if is_number(cell, any_unit=False)]
    if not all(text.isdecimal() for text in texts):
        return False
    numbers = list(map(int, texts))
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    if len(numbers) == 2:
        return numbers[0] in YEARS and steps <= {1, -1}
    return len(steps) == 1 and steps != {0}


def _is_numbered_header(rows: list[Row], numeric: dict[int, bool]) -> bool:
    """Whether the first of `rows` counts, and lies outside the range of the rest in some column."""
    first, *others = rows
    if not _counts(first):
        return False
    for column in numeric:
        cells = [name_in(row[column]) for row in others if column < len(row)]
        cells = [cell for cell in cells if not is_missing(cell)]
        if not all(cell.isdecimal() for cell in cells):
            return True
        own = name_in(first[column])
        if cells and own.isdecimal():
            numbers = sorted(map(int, cells))
            reach = max(1, (numbers[-1] - numbers[0]) // 10)
            if not numbers[0] - reach <= int(own) <= numbers[-1] + reach:
                return True
    return False


def _is_all_words(row: Row, numeric: dict[int, bool]) -> bool:
    words, count = _words(row, numeric)
    return 0 < len(words) == count


def _first_data_row(
    grid: Cells, width: int, numeric: dict[int, bool], header: bool | None, notes: list[str]
) -> int:
    rows = list(grid.values())
    has_names = False
    for position, (line, row) in enumerate(grid.items()):
        if len(row) < width or 2 * _filled(row) <= len(numeric) or _filled(row) < 2:
            continue
        words, count = _words(row, numeric)
        below = rows[position + 1 : position + SAMPLE_ROWS]
        if below and _counts(row) and _is_all_words(below[0], numeric):
            continue  # the numbers of the columns, above their names
        if header is not None:
            return position + header
        if not has_names and _is_numbered_header([row, *below], numeric):
            notes.append(f"Row {line} was read as the header. If it is data, pass --no-header.")
            return position + 1
        if not words:
            if not has_names and _counts(row):
                notes.append(f"Row {line} was read as data. If it is the header, pass --header.")
            return position
        if 2 * len(words) < count:
            if any(_filled(other) >= _filled(row) for other in rows[:position][-2:]):
                return position
            raise InputError(
                f"Row {line} mixes numbers with words such as {words[0]!r}, so it may be a header "
                "or data. Say which with --header or --no-header."
            )
        has_names = len({name_in(word) for word in words}) == count
    raise InputError("The file has no rows of numbers. Check that it is the right one.")


def _header(above: list[Row], width: int, columns: int, loose: bool) -> Row | None:
    """Among the full rows just above the data: the one above the units, or with the most names."""
    full: list[Row] = []
    for row in reversed(above):
        if (
            len(above) > 1
            and row is above[-1]
            and fraction_of_units(row) > 0.5
            and _filled(above[-2]) > 1
        ):
            return _header(above[-2:-1], width, columns, loose) or _header(
                [row], width, columns, loose
            )
        if len(row) == width - 1 and _filled(row) > 1:
            # R writes no name above its row names.
            row = [*row, ""] if len(row) == columns else ["", *row]
        fits = len(row) >= width >= _filled(row) and (
            2 * _filled(row) > columns or is_blank(row[0])
        )
        if not fits or (full and loose):
            break
        full.insert(0, row)
    return max(
        full, key=lambda r: len({name_in(c) for c in r if not is_number(c)} - {""}), default=None
    )


def _tables_in(grid: Cells, start: int, numeric: dict[int, bool]) -> list[Cells]:
    """A new table begins at a title that has a header below it. A page break has none."""
    lines = list(grid)
    rows = list(grid.values())
    starts = [0]
    for position in range(start + 2, len(rows) - 1):
        title = rows[position - 1]
        is_apart = lines[position] > lines[position - 1] + 1
        if not is_apart and len(title) > 1 and not (is_blank(title[1]) and is_blank(title[-1])):
            continue
        is_title = _filled(title) == 1 and not any(is_number(cell) for cell in title)
        row = rows[position]
        is_header = _is_all_words(row, numeric) and len(set(row)) > 1 and _filled(row) > 1
        is_repeated = row in rows[:start]
        is_followed_by_data = any(map(is_number, rows[position + 1]))
        is_a_new_title = (
            is_title and title not in rows[:start] and not _PAGE.search(name_in(title[0]))
        )
        if is_header and is_followed_by_data and (is_a_new_title or not is_repeated):
            starts.append(position - is_title)
    return [
        dict(zip(lines[a:b], rows[a:b], strict=True)) for a, b in pairwise([*starts, len(rows)])
    ]


def _rows_of_data(
    body: Cells, width: int, columns: int, numeric: dict[int, bool], notes: list[str]
) -> Cells:
    """Without the remarks among them, below them and after their last cell."""
    remarks = []
    ends = []
    is_footer = True
    for line, row in reversed(body.items()):
        is_short = 2 * _filled(row) <= columns
        if is_short or len(row) != width:
            words, count = _words(row, numeric)
            first = next(cell for cell in row if not is_blank(cell))
            if len(words) == count or (is_footer and is_short and not is_number(first)):
                remarks.append(line)
                continue
        is_footer = False
        if len(row) > width and width - 1 in numeric:
            # A cell that was split in two would push a number, and no word, past the last column.
            past = [cell for cell in row[width:] if not is_blank(cell)]
            if past and not any(is_number(cell) or is_missing(cell) for cell in past):
                ends.append(line)
    for lines, what, start in ((remarks, "Remarks in", 0), (ends, "Words after", width)):
        if lines:
            text = " ".join(str(c) for c in body[lines[-1]][start:] if not is_blank(c))[:30]
            notes.append(f"{what} {len(lines)} row(s) were skipped: {text!r} in row {lines[-1]}.")
    body |= {line: body[line][:width] for line in ends}
    return {line: body[line] for line in sorted(body.keys() - remarks)}


def as_frame(body: Cells, width: int, loose: bool) -> pd.DataFrame:
    """With `loose`, blanks separated the cells."""
    for line, row in body.items():
        # An empty cell at the end is often left off, but a gap elsewhere would shift the rest.
        if len(row) != width and (_filled(row[width:]) or (loose and len(row) < width)):
            raise InputError(
                f"Row {line} has {len(row)} cells where the others have {width}. Quote cells that "
                "hold the separator, write NA for missing ones, or name the --separator."
            )
    cells = [_of_width(row, width) for row in body.values()]
    return pd.DataFrame(cells, index=list(body), columns=range(width), dtype=object)


def _body_frame(
    body: Cells,
    width: int,
    columns: int,
    numeric: dict[int, bool],
    loose: bool,
    settled: RowOptions,
    notes: list[str],
) -> pd.DataFrame:
    """The observations among the rows below the header. Most of those fill so many `columns`."""
    body = _rows_of_data(body, width, columns, numeric, notes)
    frame = as_frame(body, width, loose)
    if short := [line for line, row in body.items() if len(row) < min(width, columns)]:
        notes.append(f"{len(short)} row(s) end early, first row {short[0]}; the rest is missing.")
    if settled.keeps_rows or frame.empty:
        return frame
    summaries = find_summaries(frame, list(numeric))
    if summaries.found:
        notes.append(
            f"{len(summaries.found)} row(s) that summarize others were skipped: row(s) "
            f"{', '.join(map(str, summaries.found[:10]))}. If they are data, pass --keep-rows."
        )
    for line in summaries.doubtful:
        notes.append(
            f"Row {line} is labelled like a summary, but its numbers are none, so it was kept. To "
            f"leave it out, pass --skip-row {line}."
        )
    return frame.drop(summaries.found)


def find_table(settled: RowOptions, notes: list[str], grid: Cells, loose: bool) -> pd.DataFrame:
    """The body, indexed by its rows in the file. With `loose`, blanks separated the cells."""
    grid = {line: row for line, row in grid.items() if not all(map(is_blank, row))}
    for line in settled.skipped:
        grid.pop(line, None)
    if not grid:
        raise InputError("The file is empty. Check that it is the right one.")
    if len(grid) == 1 and not all(map(is_number, *grid.values())):
        raise InputError("The file has only a header, and no rows. Check that it is complete.")
    rows = list(grid.values())
    sample = rows[:: 1 + len(grid) // SAMPLE_ROWS]
    width = usual(len, sample)
    columns = usual(_filled, sample)
    if width < 2:
        raise InputError("Only one column was found. If there are more, name the --separator.")
    numeric = _numeric_columns([row for row in sample if _filled(row) >= columns], width)
    remarks: list[str] = []
    start = _first_data_row(grid, width, numeric, settled.header, remarks)
    tables = [grid] if settled.keeps_rows else _tables_in(grid, start, numeric)
    if len(tables) > 1:
        longest = max(tables, key=len)
        notes.append(
            f"The file holds {len(tables)} tables, and the longest was read: rows {min(longest)} "
            f"to {max(longest)}. If they are parts of one, pass --keep-rows."
        )
        return find_table(settled, notes, longest, loose)
    notes += remarks
    names = None if settled.header is False else _header(rows[:start], width, columns, loose)
    if skipped := start - (names is not None):
        notes.append(f"{skipped} row(s) above the data were skipped as a title.")
    width = max(width, len(names or ()))
    below = dict(list(grid.items())[start:])
    body = {line: row for line, row in below.items() if row != names}
    if len(body) < len(below) and not settled.keeps_rows:
        notes.append(
            f"The header comes again in row {min(below.keys() - body.keys())}, and the rows below "
            "were read as more of the same table. Any that are not can be named with --skip-row."
        )
    frame = _body_frame(body, width, columns, numeric, loose, settled, notes)
    labels = [*map(name_in, names or []), *[""] * width]
    used = [i for i in range(width) if labels[i] or not all(map(is_blank, frame[i]))]
    if names is None:
        notes.append("There is no header, so the columns are numbered from 1.")
        frame = frame[used].set_axis([f"column {i + 1}" for i in range(len(used))], axis=1)
        frame.attrs["has_header"] = False
        return frame
    frame = frame[used].set_axis([labels[i] for i in used], axis=1)
    frame.attrs["above"] = [list(map(name_in, row)) for row in rows[:start][-2:]]
    return frame
