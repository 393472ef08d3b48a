"""From a file of any format to a frame of raw cells, with a name for each column."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ntkstop.tables import sources, text


@dataclass(frozen=True)
class FileOptions:
    """What the user has told of the file. `unused` counts the columns that will be no input."""

    separator: str | None
    encoding: str | None
    header: bool | None
    sheet: str | None
    unused: int


def read_frame(
    source: str | Path, form: FileOptions, find: sources.Find, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The frame, and the separator of a text file."""
    data = sources.read_bytes(source)
    frame = sources.binary_frame(data, form.sheet, find, form.unused, notes)
    if frame is not None:
        return frame, None
    content = text.decode(data, form.encoding, notes)
    frame = sources.structured_frame(content, form.unused)
    if frame is not None:
        return frame, None
    grid, separator = text.split(content, form.separator, form.header, form.unused, notes)
    return find(grid, separator == " "), separator
