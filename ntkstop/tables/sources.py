"""Opening a file of any supported format, told by its content, as a frame of raw cells."""

from __future__ import annotations

import gzip
import io
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ntkstop.tables import text
from ntkstop.tables.layout import find_table
from ntkstop.tables.limits import MAX_BYTES, require_bytes, require_cells

_NO_PICKLES = "Pickled data is never loaded, as it can run code. Save the table as CSV or Parquet."


@dataclass(frozen=True)
class Format:
    """What the user said about the file; None stands for "find out"."""

    separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each reader has its own family of errors for a damaged file
        if "pickle" in str(error):
            raise ValueError(_NO_PICKLES) from None
        raise ValueError(f"The file cannot be read as {kind} ({error}). Save it again.") from None


def _read_bytes(source: str | Path) -> bytes:
    if str(source) == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        path = Path(source).expanduser()
        try:
            require_bytes(path.stat().st_size)
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise ValueError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if data.startswith(b"\x1f\x8b"):
        with _reading("gzip"), gzip.open(io.BytesIO(data)) as packed:
            data = packed.read(MAX_BYTES + 1)
    require_bytes(len(data))
    return data


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(range(1, len(frame) + 1)).rename(columns=str)


def _array_frame(array: np.ndarray, name: str) -> pd.DataFrame:
    if array.ndim not in (1, 2):
        raise ValueError(f"The array has the shape {array.shape}. Save it as (rows, columns).")
    require_cells(len(array), len(array.dtype.names or ()) or array[:1].size)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names:
        return pd.DataFrame(array)
    columns = array if array.ndim == 2 else array[:, None]
    count = columns.shape[1]
    names = [name] if count == 1 else [f"{name} {i + 1}" for i in range(count)]
    return pd.DataFrame(columns, columns=names)


def _numpy(data: bytes) -> pd.DataFrame:
    with _reading("NumPy data"):
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        arrays = {"column": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    frames = [_array_frame(array, name) for name, array in arrays.items()]
    if len({len(frame) for frame in frames}) > 1:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"The arrays have different lengths: {shapes}. Save only one table.")
    return _numbered(pd.concat(frames, axis=1))


def _parquet(data: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    with _reading("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
    require_cells(file.metadata.num_rows, file.metadata.num_columns)
    with _reading("Parquet"):
        frame = file.read().to_pandas()
    named = [name for name in frame.index.names if name is not None]
    return _numbered(frame.reset_index(named) if named else frame)


def _excel(data: bytes, given: Format, notes: list[str]) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with _reading("Excel"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    if given.sheet is not None and given.sheet not in sheets:
        raise ValueError(f"There is no sheet {given.sheet!r}. Choose from {list(sheets)}.")
    name = given.sheet or max(sheets, key=lambda name: sheets[name].height)
    if sum(sheet.height > 1 for sheet in sheets.values()) > 1 and given.sheet is None:
        notes.append(
            f"Of the sheets {list(sheets)}, {name!r} is longest and was read; see --sheet."
        )
    require_cells(sheets[name].height, sheets[name].width)
    rows = sheets[name].to_python(skip_empty_area=False)
    return find_table(dict(enumerate(rows, 1)), given.header, False, notes)


def open_frame(source: str | Path, given: Format, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by their rows in the file, and the separator if the file is text."""
    data = _read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        with _reading("Excel or NumPy data"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
        require_bytes(sum(member.file_size for member in members))
        if any(member.filename.endswith(".pkl") for member in members):
            raise ValueError(_NO_PICKLES)
        if all(member.filename.endswith(".npy") for member in members):
            return _numpy(data), ""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _excel(data, given, notes), ""
    if data.startswith(b"PAR1") and b"\0" in data:
        return _parquet(data), ""
    if data.startswith(b"\x93NUMPY"):
        return _numpy(data), ""
    if data[:1] == b"\x80" and data[1:2] in b"\x02\x03\x04\x05":
        raise ValueError(_NO_PICKLES)
    grid, separator = text.split(text.decode(data, given.encoding, notes), given.separator)
    return find_table(grid, given.header, separator == " ", notes), separator
