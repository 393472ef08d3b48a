"""Delimited text: decoding it, and cutting it into cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import accumulate, dropwhile, islice
from statistics import median_low

import charset_normalizer

from ntkstop.runtime.errors import InputError
from ntkstop.runtime.validation import MIN_ROWS
from ntkstop.tables.layout import SAMPLE_CELLS, usual
from ntkstop.tables.limits import require_size
from ntkstop.tables.numbers import fraction_of_units, is_missing, is_number

# In order of preference. Given more, the detector takes Western text with few accents for another.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
# In order of preference; a space stands for any run of blanks.
SEPARATORS = ("\t", ";", ",", "|", " ")
SAMPLE_LINES = 200
HEAD_CHARACTERS = 2**22
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_PROSE = re.compile(r"[:=]|[.,]( |$)|\b(the|of|by|is|are|and|from|for|with)\b", re.IGNORECASE)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is not None:
        try:
            return data.decode(encoding).lstrip("\ufeff")
        except (UnicodeDecodeError, LookupError) as error:
            raise InputError(
                f"The file is not {encoding} ({error}). Name its --encoding."
            ) from None
    matches = charset_normalizer.from_bytes(data, cp_isolation=ENCODINGS)
    found = min(matches, key=lambda match: ENCODINGS.index(match.encoding), default=None)
    if found is None:
        raise InputError(
            "The file is not a table in a known format, or not text in UTF-8, UTF-16 or cp1252. "
            "Name its --encoding, or save it as CSV or Parquet."
        )
    if found.encoding == "cp1252":
        notes.append("The file was read as cp1252, not UTF-8; if names look odd, set --encoding.")
    return str(found)


def _records(
    lines: list[str], separator: str, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    loose = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(
        loose if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            if strict and reader.line_num > start + 1 and _swallows_rows(cells, separator):
                raise csv.Error("a quote is never closed")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"Row {start} cannot be read: {error}. Mend its quotes.") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    inner = (line.split(separator) for cell in cells for line in cell.splitlines()[1:])
    return sum(sum(map(is_number, parts)) >= max(2, len(parts) / 2) for parts in inner) >= 2


def _fit(sample: list[str], separator: str) -> float:
    """How well `separator` cuts the sample into equal rows of numbers."""
    rows = [cells for _, cells in _records(sample, separator) if any(cells)]
    # Settings above the table may be written in another way, if ten rows follow them.
    rows = [*dropwhile(lambda row: len(row) < 2, rows[:-MIN_ROWS]), *rows[-MIN_ROWS:]]
    if (width := usual(len, rows)) < 2:
        return 0.0
    cells = [cell for row in rows if len(row) == width for cell in row[:SAMPLE_CELLS]]
    numeric = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
    return len(cells) / min(width, SAMPLE_CELLS) / len(rows) * (numeric + 0.01)


def _commented_header(
    above: list[str], rows: list[list[str]], separator: str, is_told: bool, notes: list[str]
) -> list[str]:
    """The last comment above data with no header, or the one before it if the last holds units."""
    bare = ["", *(line.strip().lstrip("#") for line in above)][-2:]
    upper, lower = (next(_records([line], separator), (0, []))[1] for line in bare)
    is_pair = len(upper) == len(lower) == len(rows[0])
    units = fraction_of_units(lower)
    has_units = bool(upper) and (
        units > 0.5 or (is_pair and (is_told or units > fraction_of_units(upper)))
    )
    names, line = (upper, bare[0]) if has_units else (lower, bare[1])
    numbers = [sum(map(is_number, row)) for row in (*rows, names)]
    plain = len(names) == len(rows[0]) and 2 * numbers[0] > numbers[1] > numbers[2]
    if plain and is_pair and not has_units and separator == " ":
        notes.append(
            "Two comments could be the header. If they are names and units, pass --header."
        )
        return []
    is_prose = line.endswith(".") or (separator == " " and _PROSE.search(line))
    return names if plain and not is_prose else []


def _without_comments(lines: list[str]) -> list[str]:
    if not any(map(_COMMENT.match, lines)):
        return lines
    if all(map(_COMMENT.match, lines[len(lines) // 2 :])):  # the rows begin like #12
        return lines
    # An odd quote may close a cell from the line before.
    quoted = accumulate((0 if _COMMENT.match(x) else x.count('"') for x in lines), initial=0)
    pairs = zip(lines, quoted, strict=False)
    return [x if (n % 2 and '"' in x) or not _COMMENT.match(x) else "" for x, n in pairs]


def split(
    text: str, separator: str | None, header: bool | None, dropped: int, notes: list[str]
) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line number, and the separator."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text = text[declared.end() :]
        separator = separator or declared[1]
    head = _without_comments(
        io.StringIO(text[:HEAD_CHARACTERS].rstrip("\x1a"), newline=None).readlines()
    )
    # From the end, since an instrument may write any number of settings first.
    sample = list(filter(str.strip, head))[-SAMPLE_LINES:]
    if separator is None:
        scores = {option: _fit(sample, option) for option in SEPARATORS}
        separator = next(s for s in SEPARATORS if scores[s] >= 0.95 * max(scores.values()))
    elif len(separator := separator.replace("\\t", "\t")) != 1:
        raise InputError(f"--separator must be one character; got {separator!r}.")
    filled = [sum(map(bool, cells)) for _, cells in _records(sample, separator)]
    require_size(max(text.count("\n"), text.count("\r")), median_low(filled or [0]), dropped)
    written = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    lines = _without_comments(written)
    grid = {n: row for n, row in _records(lines, separator, strict=True) if lines[n - 1]}
    first_rows = dict(islice(((n, row) for n, row in grid.items() if any(row)), 2))
    above = [line for line in written[: min(first_rows, default=1) - 1] if _COMMENT.match(line)]
    if skipped := lines.count("") - len(above):
        notes.append(f"{skipped} comment line(s) among the rows were skipped.")
    if above and len(first_rows) > 1 and header is not False:
        rows = list(first_rows.values())
        grid = {0: _commented_header(above, rows, separator, bool(header), notes)} | grid
    return grid, separator
