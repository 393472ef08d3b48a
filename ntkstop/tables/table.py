"""`read_table`: a file as standardized inputs and a target, with a record of what was done."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.runtime.errors import InputError
from ntkstop.runtime.rows import as_tensor
from ntkstop.runtime.validation import choose, require_rows
from ntkstop.tables import new_rows
from ntkstop.tables.choice import InputChoice, may_be_indexed, without_saved_index
from ntkstop.tables.columns import Column
from ntkstop.tables.layout import RowOptions, find_table
from ntkstop.tables.limits import require_size
from ntkstop.tables.names import find_column, with_distinct_names
from ntkstop.tables.numbers import GRAMMARS
from ntkstop.tables.reading import FileOptions, read_frame
from ntkstop.tables.targets import targets_of


@dataclass(frozen=True)
class Table:
    """Standardized float32 rows, and the way to prepare more. It can be saved with `torch.save`.

    Attributes:
        x: (rows, inputs).
        y: (rows, targets), standardized. For classes, their numbers, of the shape (rows,).
        target: The target's name. This and the next two are lists if there are several targets.
        target_mean: The target is `y * target_scale + target_mean`.
        target_scale: Its standard deviation.
        features: The names of the columns of `x`.
        notes: What was done to the file.
        groups: A label for each row, if a column was named for that.
        classes: Their names, if the target is classes.
    """

    x: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    target: str | list[str]
    target_mean: float | list[float]
    target_scale: float | list[float]
    features: list[str]
    notes: list[str]
    groups: list[str] | None = field(default=None, repr=False)
    classes: list[str] | None = None
    _preparation: new_rows.Preparation | None = field(default=None, repr=False, compare=False)

    def transform(self, source: Any) -> Tensor:
        """The `x` of new rows, prepared as the table's own were.

        It has one row for each of theirs, in order. Their columns may come in any order, and the
        target may be among them. A warning tells of anything that was filled in, such as a
        category that the table did not have.

        Args:
            source: A file's path, or a pandas data frame.

        Raises:
            ValueError: If a column is missing, or holds another kind of value or unit.
        """
        if self._preparation is None:
            raise InputError(
                "This table was saved by an earlier release, which did not keep how it was "
                "prepared. Read its file again with read_table."
            )
        notes: list[str] = []
        x = new_rows.inputs_of(source, self._preparation, notes)
        for note in notes:
            warnings.warn(f"ntkstop: {note}", stacklevel=2)
        return torch.from_numpy(x).float()

    def restore(self, outputs: Any) -> Any:
        """A model's outputs in the target's units, or as the names of its classes.

        Args:
            outputs: A row for each row of inputs: standardized values, logits or class numbers.

        Returns:
            A float64 tensor of the same shape, or for classes a list of names.

        Raises:
            ValueError: If they do not have one column for each target or class.
        """
        values = as_tensor(outputs, "outputs").cpu()
        if self.classes is not None:
            return [self.classes[number] for number in _class_numbers(values, len(self.classes))]
        mean = torch.tensor(self.target_mean, dtype=torch.float64, device="cpu")
        scale = torch.tensor(self.target_scale, dtype=torch.float64, device="cpu")
        columns = values.shape[-1] if values.ndim > 1 else 1
        if columns != mean.numel():
            raise InputError(
                f"The outputs have {columns} column(s), and the table has {mean.numel()} "
                "target(s). Give one row of outputs for each row of inputs."
            )
        return values.double() * scale + mean


torch.serialization.add_safe_globals([Table])


def _class_numbers(outputs: Tensor, count: int) -> list[int]:
    if outputs.ndim == 2 and outputs.shape[1] == count:
        return outputs.argmax(1).tolist()
    if outputs.ndim == 1 and not outputs.is_floating_point():
        numbers: list[int] = outputs.long().tolist()
        if all(0 <= number < count for number in numbers):
            return numbers
    raise InputError(
        f"The table has {count} classes, and the outputs have the shape {tuple(outputs.shape)}. "
        f"Give logits of the shape (rows, {count}), or class numbers from 0 to {count - 1}."
    )


def _decimal_mark(column: Column, marks: set[str | None], separator: str | None) -> str:
    """`marks` are those that the file's columns show."""
    written = column.written
    if written.decimal:
        return written.decimal
    # Where semicolons separate, a point is as likely to group thousands as a comma elsewhere.
    both = written.text[written.is_number]
    unclear = both[both.str.contains("[.,]" if separator == ";" else ",")]
    if len(marks) != 1 and len(unclear):
        raise InputError(
            f"In column {column.name!r}, {unclear.iloc[0]!r} (row {unclear.index[0]}) may have a "
            "decimal mark or a thousands separator. Name the mark with --decimal . or --decimal ,"
        )
    return "," if marks == {","} else "."


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | int | float) else list(value)


def read_table(
    source: str | Path,
    target: str | int | Sequence[str | int] = "last",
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
    classes: bool | None = None,
    skip_rows: Sequence[int] = (),
    keep_rows: bool = False,
) -> Table:
    """Read a file as `ntkstop width` does; the arguments are that command's options.

    Args:
        source: The file's path, or "-" for standard input.
        target: The column to predict: a name, a position from 1, "first" or "last". Or several.
        drop: Columns to leave out.
        separator: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: Such as "utf-8" or "cp1252".
        header: Whether the first row holds names.
        sheet: The Excel sheet's name.
        day_first: How to read 01/02/2024.
        missing: Values that stand for missing, such as -999.
        group: A column that tells which rows belong together. It is no input.
        classes: Whether the target is classes. By default text is, and numbers are not.
        skip_rows: Rows of the file to leave out, counted from 1 as the notes count them.
        keep_rows: Keep rows that look like totals, and those of a second table.

    Returns:
        The standardized rows, with `notes` on all that was done to them.

    Raises:
        ValueError: If the file cannot be read, or can be read two ways. It names the flag to give.
    """
    if decimal is not None:
        choose(GRAMMARS, decimal, "decimal mark")
    notes: list[str] = []
    wanted = _listed(target)
    drop = _listed(drop)
    # The first column may prove to be a saved index.
    form = FileOptions(
        separator, encoding, header, sheet, len(drop) + len(wanted) + (group is not None)
    )
    settled = RowOptions(header, tuple(_listed(skip_rows)), keep_rows)
    frame, found_separator = read_frame(source, form, partial(find_table, settled, notes), notes)
    frame = frame.drop(index=list(settled.skipped), errors="ignore")
    if wanted == ["last"]:
        wanted = [frame.attrs.get("target", "last")]
    has_header = frame.attrs.get("has_header", True)
    above = frame.attrs.get("above", [])
    require_rows(len(frame))
    frame = without_saved_index(frame, notes)
    is_indexed = may_be_indexed(frame)
    frame = with_distinct_names(frame)
    names = list(frame.columns)
    find = partial(find_column, names=names, unnumbered=int(is_indexed))
    targets = list(dict.fromkeys(map(find, wanted)))
    left_out = dict.fromkeys(map(find, drop), "as asked")
    if group is not None:
        group = find(group)
        left_out[group] = "it gives the groups"
    if not targets:
        raise InputError("No target was named. Give a --target.")
    for name in set(targets) & set(left_out):
        raise InputError(f"{name!r} is the target. Take it out of --drop and --group.")
    require_size(len(frame), len(names), len(left_out) + len(targets) - 1)

    markers = [str(marker).lower() for marker in _listed(missing)]
    columns = {name: Column(name, frame[name], markers) for name in names}
    numeric = [
        column for name, column in columns.items() if name not in left_out and column.numeric
    ]
    shown_marks = {column.written.decimal for column in numeric} - {None}
    marks = {c.name: decimal or _decimal_mark(c, shown_marks, found_separator) for c in numeric}
    numbers = {name: columns[name].numbers(mark) for name, mark in marks.items()}
    y = targets_of([columns[name] for name in targets], numbers, classes)
    rows = ~np.isnan(y.values).any(1)

    candidates = [name for name in names if name not in targets and name not in left_out]
    for name, why in left_out.items():
        columns[name].leave_out(why)
    choice = InputChoice(numbers, marks, day_first, rows, y, names[0] if is_indexed else None)
    recipes, features = choice.of([columns[name] for name in candidates])
    groups = None if group is None else columns[group].groups(rows)
    notes += [f"{name}: {'; '.join(c.remarks)}." for name, c in columns.items() if c.remarks]
    if not features:
        raise InputError(f"No input column is left; add some. {' '.join(notes)}")

    preparation = {
        "inputs": recipes,
        "columns": names,
        "targets": targets,
        "has_header": has_header,
        "missing": markers,
        "separator": separator,
        "found_separator": found_separator,
        "encoding": encoding,
        "above": above,
    }
    standardized, means, scales = _standardized(y.values[rows], y.classes)
    return Table(
        torch.from_numpy(np.stack(list(features.values()), 1)).float(),
        standardized,
        targets if len(targets) > 1 else targets[0],
        means if len(targets) > 1 else means[0],
        scales if len(targets) > 1 else scales[0],
        list(features),
        notes,
        groups,
        y.classes,
        preparation,
    )


def _standardized(
    y: np.ndarray, classes: list[str] | None
) -> tuple[Tensor, list[float], list[float]]:
    if classes is not None:
        return torch.from_numpy(y[:, 0]).long(), [0.0], [1.0]
    means = [float(column.mean()) for column in y.T]
    scales = [float(column.std()) for column in y.T]
    return torch.from_numpy((y - means) / scales).float(), means, scales
