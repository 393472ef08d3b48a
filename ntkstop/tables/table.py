"""`read_table`: a file as standardized inputs and a target, with a record of what was done."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ntkstop.tables.columns import Column
from ntkstop.tables.limits import require_cells, require_features
from ntkstop.tables.names import find_column, with_distinct_names
from ntkstop.tables.numbers import GRAMMARS, shared_decimal
from ntkstop.tables.sources import Format, open_frame
from ntkstop.validation import choose, require_rows


@dataclass(frozen=True)
class Table:
    """What `read_table` made of a file.

    Attributes:
        x: The inputs, (rows, features), in float32.
        y: The standardized target, (rows, 1). In its own units it is
            `y * target_scale + target_mean`.
        target: The target column's name.
        features: A name for each column of `x`.
        notes: What was done to which rows and columns.
    """

    x: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    target: str
    target_mean: float
    target_scale: float
    features: list[str]
    notes: list[str]


def _decimal_mark(column: Column, shared: str | None, separator: str) -> str:
    if column.written.evidence:
        return "." if column.written.evidence > 0 else ","
    # Where semicolons separate, a point is as likely to group thousands as a comma elsewhere.
    unclear = column.written.ambiguous(".," if separator == ";" else ",")
    if shared is None and len(unclear):
        raise ValueError(
            f"In column {column.name!r}, {unclear.iloc[0]!r} (row {unclear.index[0]}) may have a "
            "decimal mark or a thousands separator. Name the mark with --decimal . or --decimal ,"
        )
    return shared or "."


def _target_values(column: Column, values: np.ndarray | None) -> np.ndarray:
    if values is None:
        raise ValueError(
            f"The target {column.name!r} holds text, such as {column.first_word()}. ntkstop is "
            "for regression: choose a numeric --target."
        )
    known = values[~np.isnan(values)]
    require_rows(len(known), f"rows with a value of {column.name!r}")
    if known.min() == known.max():
        raise ValueError(f"The target {column.name!r} is constant. Choose another --target.")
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
) -> Table:
    """Read a file as `ntkstop width` does; the arguments are that command's options.

    `source` is a path, or "-" for standard input. A column is given by its name, by its position
    from 1, or as "first" or "last". What is None is found from the file.
    """
    if decimal is not None:
        choose(GRAMMARS, decimal, "decimal mark")
    notes: list[str] = []
    frame, separator = open_frame(source, Format(separator, encoding, header, sheet), notes)
    require_rows(len(frame))
    frame = with_distinct_names(frame, notes)
    names = list(frame.columns)
    target = find_column(target, names)
    dropped = {find_column(name, names) for name in ([drop] if isinstance(drop, str) else drop)}
    if target in dropped:
        raise ValueError(f"{target!r} is the target. Take it out of --drop.")
    require_features(len(names) - len(dropped) - 1)
    columns = {name: Column(name, frame[name]) for name in names}
    numeric = [c for name, c in columns.items() if name not in dropped and c.numeric]
    shared = shared_decimal(column.written for column in numeric)
    numbers = {c.name: c.numbers(decimal or _decimal_mark(c, shared, separator)) for c in numeric}
    y = _target_values(columns[target], numbers.get(target))
    rows = ~np.isnan(y)

    features: dict[str, np.ndarray] = {}
    only_input = len(names) - len(dropped) == 2
    for name, column in columns.items():
        if name == target:
            continue
        if name in dropped:
            column.leave_out("as asked")
        elif name in numbers and column.identifies_rows(numbers[name]) and not only_input:
            column.leave_out("a row counter or an identifier")
        elif (values := numbers[name] if name in numbers else column.days(day_first)) is not None:
            features |= column.scaled(values[rows])
        else:
            features |= column.one_hot(rows)
            require_features(len(features))
            require_cells(len(frame), len(features))
    notes += [f"{name}: {'; '.join(c.remarks)}." for name, c in columns.items() if c.remarks]
    if not features:
        raise ValueError(f"No input column is left; add some. {' '.join(notes)}")
    mean, scale = float(y[rows].mean()), float(y[rows].std())
    x = torch.from_numpy(np.stack(list(features.values()), 1)).float()
    standardized = torch.from_numpy((y[rows, None] - mean) / scale).float()
    return Table(x, standardized, target, mean, scale, list(features), notes)
