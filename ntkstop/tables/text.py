"""Delimited text: finding its encoding and its separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import charset_normalizer

from ntkstop.tables.limits import require_cells
from ntkstop.tables.numbers import is_missing, is_number

# In order of preference; a space stands for any run of blanks.
SEPARATORS = ("\t", ";", ",", "|", " ")
SAMPLE_LINES = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) > 0 and head.count(0) < 0.6 * len(head):
            return encoding
    return None


def _legacy_encoding(data: bytes) -> str:
    foreign = b"\n".join(islice((line for line in io.BytesIO(data) if not line.isascii()), 500))
    # Western text has its accents one or two at a time; the detector is unsure on so few.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", foreign):
        return "cp1252"
    best = charset_normalizer.from_bytes(foreign).best()
    return best.encoding if best else "latin-1"


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(data)
    if encoding is None and b"\0" in data[:4000]:
        raise ValueError("The file is not a table in a known format. Save it as CSV or Parquet.")
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"The file cannot be read as {encoding} ({error}). Name its --encoding."
            ) from None
    guess = _legacy_encoding(data)
    notes.append(
        f"The file is not UTF-8 and was read as {guess}; if names look odd, set --encoding."
    )
    return data.decode(guess, errors="replace")


def _records(text: str, separator: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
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


def _fit(sample: str, separator: str) -> tuple[float, int]:
    """How well `separator` cuts the sample into equal rows of numbers, and into how many cells."""
    rows = [cells for _, cells in _records(sample, separator) if any(cells)]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if width < 2:
        return 0.0, width
    cells = [cell for row in rows if len(row) == width for cell in row]
    numeric = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
    return len(cells) / width / len(rows) * (numeric + 0.01), width


def split(text: str, separator: str | None) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line number, and the separator."""
    text = text.rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, separator = text[declared.end() :], separator or declared[1]
    lines = (line for line in io.StringIO(text[: 2**22], newline=None) if line.strip())
    sample = "".join(islice(lines, SAMPLE_LINES))
    if separator is None:
        scores = {option: _fit(sample, option)[0] for option in SEPARATORS}
        separator = next(s for s in SEPARATORS if scores[s] >= 0.95 * max(scores.values()))
    elif len(separator := separator.replace("\\t", "\t")) != 1:
        raise ValueError(f"--separator must be one character; got {separator!r}.")
    require_cells(max(text.count("\n"), text.count("\r")), _fit(sample, separator)[1])
    return dict(_records(text, separator, strict=True)), separator
