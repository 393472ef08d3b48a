"""Opening a file of any supported format, told by its content, as a frame of raw cells."""

import io
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from xopen import xopen

from ntkstop.runtime.errors import InputError
from ntkstop.tables.layout import Cells
from ntkstop.tables.limits import LIMITS, require_at_most, require_size

# Gives the table in a grid of cells, and is told whether blanks separated them.
Find = Callable[[Cells, bool], pd.DataFrame]

_NO_PICKLES = "Pickled data is never loaded, as it can run code. Save the table as CSV or Parquet."


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each reader has its own errors for a damaged file
        damaged = f"The file cannot be read as {kind} ({error}). Save it again."
        raise InputError(_NO_PICKLES if "pickle" in str(error) else damaged) from None


def read_bytes(source: str | Path) -> bytes:
    most = LIMITS["MiB"] * 2**20 + 1
    try:
        if str(source) == "-":
            data = sys.stdin.buffer.read(most)
        else:
            with Path(source).expanduser().open("rb") as file:
                data = file.read(most)
    except OSError as error:
        raise InputError(f"Cannot open {source}: {error.strerror}. Check the path.") from None
    require_at_most(len(data) / 2**20, "MiB")
    with _reading("compressed data"), xopen(io.BytesIO(data), "rb", threads=0) as unpacked:
        data = unpacked.read(most)
    require_at_most(len(data) / 2**20, "MiB")
    return _unzipped(data)


def _members(data: bytes) -> list[zipfile.ZipInfo]:
    """The files in a zip archive, which Excel's and NumPy's formats are too."""
    if not data.startswith(b"PK\x03\x04"):
        return []
    with (
        _reading("a zip archive, Excel or NumPy data"),
        zipfile.ZipFile(io.BytesIO(data)) as archive,
    ):
        members = archive.infolist()
    require_at_most(sum(member.file_size for member in members) / 2**20, "MiB")
    return [m for m in members if not (m.is_dir() or m.filename.startswith("__MACOSX"))]


def _unzipped(data: bytes) -> bytes:
    members = _members(data)
    if not members or {Path(member.filename).suffix for member in members} & {
        ".npy",
        ".pkl",
        ".xml",
    }:
        return data
    if len(members) > 1:
        names = [member.filename for member in members[:10]]
        raise InputError(f"The archive holds several files, {names}. Unpack the table first.")
    with _reading("a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return archive.read(members[0])


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    require_at_most(frame.size, "cells")
    return frame.set_axis(range(1, len(frame) + 1)).rename(columns=str)


def _array_frame(name: str, array: np.ndarray) -> pd.DataFrame:
    if array.ndim not in (1, 2):
        raise InputError(f"The array has the shape {array.shape}. Save it as (rows, columns).")
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    names = [name] if frame.shape[1] == 1 else [f"{name} {i + 1}" for i in range(frame.shape[1])]
    return frame if array.dtype.names else frame.set_axis(names, axis=1)


def _numpy(file: io.BytesIO) -> pd.DataFrame:
    with _reading("NumPy data"):
        loaded = np.load(file, allow_pickle=False)
        arrays = {"column": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    frames = [_array_frame(*item) for item in arrays.items()]
    if len(set(map(len, frames))) > 1:
        raise InputError(f"The arrays {list(arrays)} have different lengths. Save only one table.")
    return _numbered(pd.concat(frames, axis=1))


def _parquet(file: io.BytesIO, dropped: int) -> pd.DataFrame:
    from pyarrow import parquet

    with _reading("Parquet"):
        size = parquet.read_metadata(file)
    require_size(size.num_rows, size.num_columns, dropped)
    with _reading("Parquet"):
        frame = pd.read_parquet(file)
    return _numbered(frame.reset_index([name for name in frame.index.names if name]))


def _excel(file: io.BytesIO, sheet: str | None, find: Find, notes: list[str]) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with _reading("Excel"):
        book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    name = sheet or max(sheets, key=lambda name: sheets[name].height)
    if name not in sheets:
        raise InputError(f"There is no sheet {name!r}. Choose from {list(sheets)}.")
    if not sheet and sum(other.height > 1 for other in sheets.values()) > 1:
        notes.append(f"Of the sheets {list(sheets)}, the longest, {name!r}, was read; see --sheet.")
    require_at_most(sheets[name].height * sheets[name].width, "cells")
    rows = sheets[name].to_python(skip_empty_area=False)
    return find(dict(enumerate(rows, 1)), False)


def binary_frame(
    data: bytes, sheet: str | None, find: Find, dropped: int, notes: list[str]
) -> pd.DataFrame | None:
    kinds = {Path(member.filename).suffix for member in _members(data)}
    if ".pkl" in kinds or re.match(b"\x80[\x02-\x05]", data):
        raise InputError(_NO_PICKLES)
    if kinds == {".npy"} or data.startswith(b"\x93NUMPY"):
        return _numpy(io.BytesIO(data))
    if kinds or data.startswith(b"\xd0\xcf\x11\xe0"):
        return _excel(io.BytesIO(data), sheet, find, notes)
    return (
        _parquet(io.BytesIO(data), dropped) if data.startswith(b"PAR1") and b"\0" in data else None
    )


def _without_comments(text: str) -> str:
    """Also without empty lines, and the fences of a block that was copied from Markdown."""
    lines = re.sub("\r\n?", "\n", text) + "\n"
    return re.sub(r"(?m)^[ \t]*((#|%|//|```).*)?\n", "", lines)


def structured_frame(text: str, dropped: int) -> pd.DataFrame | None:
    """From JSON records, ARFF or LIBSVM."""
    start = _without_comments(text[: 2**22]).lstrip()
    rows = text.count("\n")
    if re.match(r'(\[\s*)?\{\s*"', start):
        records = max(1, text.count("{"))
        require_size(records, text.count('":') // records, dropped)
        by_line = start[0] == "{"
        text = _without_comments(text)
        with _reading("JSON Lines" if by_line else "a JSON array of records"):
            frame = pd.read_json(io.StringIO(text), lines=by_line, dtype=False, convert_dates=False)
        return _numbered(frame)
    if start[:9].lower() == "@relation":
        import arff

        columns = start.lower().count("@attribute")
        text = _without_comments(text)
        require_size(rows - columns, columns, dropped)

        with _reading("ARFF"):
            found = arff.loads(
                re.sub(r"(?im)^(@attribute.*\s)date(\s+[\"'y].*|\s*)$", r"\1string", text)
            )
        return _numbered(pd.DataFrame(found["data"], columns=[a for a, _ in found["attributes"]]))
    pairs = r"[-+.\deE]+([ \t]+(qid|\d+):[-+.\deE]+)*[ \t]*(#.*)?"
    lines = start.split("\n", 101)[:-1][:100]
    if ":" in "".join(lines) and all(re.fullmatch(pairs, line) for line in lines):
        from sklearn.datasets import load_svmlight_file

        require_at_most(text.count(":"), "cells")
        with _reading("LIBSVM"):
            x, y = load_svmlight_file(io.BytesIO(_without_comments(text).encode()))
        require_size(x.shape[0], x.shape[1] + 1, dropped)
        frame = _array_frame("feature", x.toarray())
        frame.insert(0, "label", y)
        frame.attrs["target"] = "label"
        return _numbered(frame)
    return None
