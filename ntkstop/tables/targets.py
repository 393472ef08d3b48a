"""The columns to predict: continuous targets, or one column of classes."""

from dataclasses import dataclass

import numpy as np

from ntkstop.runtime.errors import InputError
from ntkstop.runtime.validation import require_rows
from ntkstop.tables.columns import Column
from ntkstop.tables.inputs import with_one_spelling

# So few whole values may be the codes of classes.
FEW_VALUES = 20
MAX_CLASSES = 1000


@dataclass(frozen=True)
class Targets:
    """`values` is (rows, targets), with NaN where one is missing. Classes are numbered in it."""

    values: np.ndarray
    classes: list[str] | None = None


def targets_of(
    columns: list[Column], numbers: dict[str, np.ndarray], are_classes: bool | None
) -> Targets:
    """`numbers` holds the values of the numeric columns."""
    text = [column for column in columns if column.name not in numbers]
    if are_classes or (text and are_classes is None):
        if len(columns) > 1:
            name = (text or columns)[0].name
            raise InputError(
                f"The target {name!r} holds classes, which must be the only target. "
                "Give one --target."
            )
        targets = _classes(columns[0], numbers.get(columns[0].name), is_told=bool(are_classes))
    elif text:
        raise _not_numbers(text[0])
    else:
        continuous = [
            _continuous(column, numbers[column.name], are_classes is None) for column in columns
        ]
        targets = Targets(np.stack(continuous, 1))
    for column, values in zip(columns, targets.values.T, strict=True):
        if missing := int(np.isnan(values).sum()):
            column.remarks.append(f"{missing} row(s) without a target were left out")
    is_known = ~np.isnan(targets.values).any(1)
    names = " and ".join(repr(column.name) for column in columns)
    require_rows(int(is_known.sum()), f"rows with a value of {names}")
    for column, values in zip(columns, targets.values[is_known].T, strict=True):
        if not np.ptp(values):
            raise InputError(f"The target {column.name!r} is constant. Choose another --target.")
    return targets


def _not_numbers(column: Column) -> ValueError:
    return InputError(
        f"The target {column.name!r} holds {column.why_no_number()}. Choose a --target with "
        "numbers in one unit, or with a few classes."
    )


def _continuous(column: Column, values: np.ndarray, may_be_classes: bool) -> np.ndarray:
    known = values[~np.isnan(values)]
    count = len(np.unique(known))
    if may_be_classes and count <= min(FEW_VALUES, len(known) / 2) and not (known % 1).any():
        column.remarks.append(
            f"its {count} whole values are taken as continuous; if they are classes, pass --classes"
        )
    return values


def _classes(column: Column, numbers: np.ndarray | None, is_told: bool) -> Targets:
    if numbers is None:
        is_mostly_numbers = 2 * len(column.words) < column.filled
        if not is_told and (column.has_mixed_units or is_mostly_numbers):
            raise _not_numbers(column)
        labels = with_one_spelling(column.class_labels)
        column.name_lone_labels(labels)
        names = sorted(labels.dropna().unique())
        codes = labels.map({name: code for code, name in enumerate(names)})
        values = codes.to_numpy(float, na_value=np.nan)
    else:
        levels = np.unique(numbers[~np.isnan(numbers)])
        names = [f"{level:.15g}" for level in levels]
        values = np.where(np.isnan(numbers), np.nan, np.searchsorted(levels, numbers))
    if len(names) > min(MAX_CLASSES, len(values) / 2):
        raise InputError(
            f"The target {column.name!r} has {len(names)} different values in {len(values)} rows, "
            "which is too many for classes. Choose a --target with numbers, or with fewer classes."
        )
    column.remarks.append(f"{len(names)} classes")
    return Targets(values[:, None], names)
