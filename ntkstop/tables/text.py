"""Delimited text: finding its encoding and its separator."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, islice

import charset_normalizer

from ntkstop.tables.limits import require_at_most
from ntkstop.tables.numbers import is_missing, is_number

# In order of preference; a space stands for any run of blanks.
SEPARATORS = ("\t", ";", ",", "|", " ")
SAMPLE_LINES = 200
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_PROSE = re.compile(r"[:=]|[.,]( |$)|\b(the|of|by|is|are|and|from|for|with)\b", re.IGNORECASE)


def _legacy_encoding(data: bytes) -> str:
    foreign = b"\n".join(islice((line for line in io.BytesIO(data) if not line.isascii()), 500))
    # Western text has its accents one or two at a time; the detector is unsure on so few.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", foreign):
        return "cp1252"
    best = charset_normalizer.from_bytes(foreign).best()
    return best.encoding if best else "latin-1"


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    known = encoding or json.detect_encoding(data)
    if known == "utf-8" and b"\0" in data[:4000]:
        raise ValueError("The file is not a table in a known format. Save it as CSV or Parquet.")
    try:
        return data.decode(known).lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or known != "utf-8":
            raise ValueError(f"The file is not {known} ({error}). Name its --encoding.") from None
    guess = _legacy_encoding(data)
    notes.append(f"The file was read as {guess}, not UTF-8; if names look odd, set --encoding.")
    return data.decode(guess, errors="replace")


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
            raise ValueError(f"Row {start} cannot be read: {error}. Mend its quotes.") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    inner = (line.split(separator) for cell in cells for line in cell.splitlines()[1:])
    return sum(sum(map(is_number, parts)) >= max(2, len(parts) / 2) for parts in inner) >= 2


def _fit(sample: list[str], separator: str) -> tuple[float, int]:
    """How well `separator` cuts the sample into equal rows of numbers, and into how many cells."""
    rows = [cells for _, cells in _records(sample, separator) if any(cells)]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if width < 2:
        return 0.0, width
    cells = [cell for row in rows if len(row) == width for cell in row]
    numeric = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
    return len(cells) / width / len(rows) * (numeric + 0.01), width


def _commented_header(above: list[str], rows: list[list[str]], separator: str) -> list[str]:
    """The last comment above data with no header, if it alone has a name for each column."""
    bare = [line.strip().lstrip("#") for line in above[-2:]]
    *others, names = [cells for _, cells in _records(["", *bare], separator)]
    numbers = [sum(map(is_number, row)) for row in (*rows, names)]
    unclear = separator == " " and (len(others[-1]) == len(names) or _PROSE.search(bare[-1]))
    plain = len(names) == len(rows[0]) and 2 * numbers[0] > numbers[1] > numbers[2]
    return names if plain and not (unclear or bare[-1].endswith(".")) else []


def split(
    text: str, separator: str | None, header: bool | None, notes: list[str]
) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line number, and the separator."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, separator = text[declared.end() :], separator or declared[1]
    written = lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    if not all(map(_COMMENT.match, lines[len(lines) // 2 :])):  # else the rows begin like #12
        # An odd quote may close a cell from the line before.
        quoted = accumulate((0 if _COMMENT.match(x) else x.count('"') for x in lines), initial=0)
        lines = [
            x if (n % 2 and '"' in x) or not _COMMENT.match(x) else ""
            for x, n in zip(lines, quoted, strict=False)
        ]
    sample = list(islice(filter(str.strip, lines), SAMPLE_LINES))
    if separator is None:
        scores = {option: _fit(sample, option)[0] for option in SEPARATORS}
        separator = next(s for s in SEPARATORS if scores[s] >= 0.95 * max(scores.values()))
    elif len(separator := separator.replace("\\t", "\t")) != 1:
        raise ValueError(f"--separator must be one character; got {separator!r}.")
    require_at_most(len(lines) * _fit(sample, separator)[1], "cells")
    grid = {n: row for n, row in _records(lines, separator, strict=True) if any(row)}
    above = [line for line in written[: min(grid, default=1) - 1] if _COMMENT.match(line)]
    if skipped := lines.count("") - len(above):
        notes.append(f"{skipped} comment line(s) among the rows were skipped.")
    if above and len(grid) > 1 and header is not False:
        grid = {0: _commented_header(above, list(islice(grid.values(), 2)), separator)} | grid
    return grid, separator
