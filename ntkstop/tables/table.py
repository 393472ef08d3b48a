"""`read_table`: a file as standardized inputs and a target, with a record of what was done."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.validation import choose, require_rows
from ntkstop.tables import sources, text
from ntkstop.tables.columns import Column
from ntkstop.tables.layout import find_table
from ntkstop.tables.limits import require_at_most, require_size
from ntkstop.tables.names import find_column, with_distinct_names
from ntkstop.tables.numbers import GRAMMARS

MAX_CLASSES = 20


@dataclass(frozen=True)
class Table:
    """Standardized float32 rows; the target is `y * target_scale + target_mean`.

    `features` names the columns of `x`, and `notes` tells what was done to the file. `groups` has
    a label for each row, if a column was named for that.
    """

    x: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    target: str
    target_mean: float
    target_scale: float
    features: list[str]
    notes: list[str]
    groups: list[str] | None = field(default=None, repr=False)


def _decimal_mark(column: Column, marks: set[str], separator: str | None) -> str:
    """`marks` are those that the file's columns show."""
    written = column.written
    if written.evidence:
        return "." if written.evidence > 0 else ","
    # Where semicolons separate, a point is as likely to group thousands as a comma elsewhere.
    both = written.text[written.is_number]
    unclear = both[both.str.contains("[.,]" if separator == ";" else ",")]
    if len(marks) != 1 and len(unclear):
        raise ValueError(
            f"In column {column.name!r}, {unclear.iloc[0]!r} (row {unclear.index[0]}) may have a "
            "decimal mark or a thousands separator. Name the mark with --decimal . or --decimal ,"
        )
    return "," if marks == {","} else "."


def _target_values(column: Column, values: np.ndarray | None) -> np.ndarray:
    if values is None:
        raise ValueError(
            f"The target {column.name!r} holds {column.why_no_number()}. ntkstop is for "
            "regression: choose a --target with numbers in one unit."
        )
    known = values[~np.isnan(values)]
    require_rows(len(known), f"rows with a value of {column.name!r}")
    if known.min() == known.max():
        raise ValueError(f"The target {column.name!r} is constant. Choose another --target.")
    if (count := len(np.unique(known))) <= min(MAX_CLASSES, len(known) / 2) and not (
        known % 1
    ).any():
        column.remarks.append(
            f"its {count} whole values are taken as amounts, which is wrong if they are classes"
        )
    if len(known) < len(values):
        column.remarks.append(f"{len(values) - len(known)} row(s) without a target were left out")
    return values


def read_table(
    source: str | Path,
    target: str | int = "last",
    *,
    drop: Sequence[str | int] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    missing: Sequence[str | float] | str | float = (),
    group: str | int | None = None,
) -> Table:
    """Read a file as `ntkstop width` does; the arguments are that command's options.

    Args:
        source: The file's path, or "-" for standard input.
        target: The column to predict: a name, a position from 1, "first" or "last".
        drop: Columns to leave out.
        separator: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: Such as "utf-8" or "cp1252".
        header: Whether the first row holds names.
        sheet: The Excel sheet's name.
        day_first: How to read 01/02/2024.
        missing: Values that stand for missing, such as -999.
        group: A column that tells which rows belong together. It is no input.

    Returns:
        The standardized rows, with `notes` on all that was done to them.

    Raises:
        ValueError: If the file cannot be read, or can be read two ways. It names the flag to give.
    """
    if decimal is not None:
        choose(GRAMMARS, decimal, "decimal mark")
    notes: list[str] = []
    drop = [drop] if isinstance(drop, str) else drop
    # The first column may prove to be a saved index.
    data, unused = sources.read_bytes(source), len(drop) + (group is not None) + 1
    if (frame := sources.binary_frame(data, sheet, header, unused, notes)) is None:
        content = text.decode(data, encoding, notes)
        if (frame := sources.structured_frame(content, unused)) is None:
            grid, separator = text.split(content, separator, header, unused, notes)
            frame = find_table(grid, header, separator == " ", notes)
    target = frame.attrs.get("target", target) if target == "last" else target
    require_rows(len(frame))
    frame = with_distinct_names(frame, notes)
    names = list(frame.columns)
    target = find_column(target, names)
    dropped = {find_column(name, names) for name in drop}
    group = None if group is None else find_column(group, names)
    dropped |= {group} if group else set()
    if target in dropped:
        raise ValueError(f"{target!r} is the target. Take it out of --drop and --group.")
    require_size(len(frame), len(names), len(dropped))
    markers = [str(marker).lower() for marker in np.atleast_1d(missing)]
    columns = {name: Column(name, frame[name], markers) for name in names}
    numeric = [c for name, c in columns.items() if name not in dropped and c.numeric]
    marks = {"." if c.written.evidence > 0 else "," for c in numeric if c.written.evidence}
    numbers = {c.name: c.numbers(decimal or _decimal_mark(c, marks, separator)) for c in numeric}
    y = _target_values(columns[target], numbers.get(target))
    rows = ~np.isnan(y)

    features: dict[str, np.ndarray] = {}
    only_input = len(names) - len(dropped) == 2
    for name, column in columns.items():
        if name == target:
            continue
        if name in dropped:
            column.leave_out("it gives the groups" if name == group else "as asked")
        elif name in numbers and column.identifies_rows(numbers[name]) and not only_input:
            column.leave_out("a row counter or an identifier")
        elif (values := numbers[name] if name in numbers else column.days(day_first)) is not None:
            features |= column.scaled(values[rows])
        else:
            features |= column.one_hot(rows)
            remedy = f"Leave out text columns, such as {name!r}, with --drop"
            require_at_most(len(features), "inputs", remedy)
            require_at_most(len(frame) * len(features), "cells", remedy)
    groups = columns[group].groups(rows) if group else None
    notes += [f"{name}: {'; '.join(c.remarks)}." for name, c in columns.items() if c.remarks]
    if not features:
        raise ValueError(f"No input column is left; add some. {' '.join(notes)}")
    mean, scale = float(y[rows].mean()), float(y[rows].std())
    x = torch.from_numpy(np.stack(list(features.values()), 1)).float()
    standardized = torch.from_numpy((y[rows, None] - mean) / scale).float()
    return Table(x, standardized, target, mean, scale, list(features), notes, groups)
