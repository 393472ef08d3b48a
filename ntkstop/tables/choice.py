"""Which columns become inputs. One is left out as a counter or as free text only at no loss."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ntkstop.tables import inputs, signal
from ntkstop.tables.columns import Column, are_whole, counts_rows
from ntkstop.tables.inputs import Recipe
from ntkstop.tables.limits import require_at_most
from ntkstop.tables.names import is_unnamed
from ntkstop.tables.targets import Targets

# So many classes stand for all, in the test for signal.
TESTED_CLASSES = 20

Features = dict[str, np.ndarray]


def _unnamed_keys(frame: pd.DataFrame) -> Column | None:
    """The first column, if it has no name and another value in each row."""
    cells = frame.iloc[:, 0]
    if frame.shape[1] > 2 and is_unnamed(frame.columns[0]) and cells.map(str).is_unique:
        return Column("", cells, [])
    return None


def without_saved_index(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Row numbers and row names go. Dates and other numbers may be inputs."""
    while column := _unnamed_keys(frame):
        if not counts_rows(column.numbers(".")) if column.numeric else column.has_dates:
            break
        notes.append("The first column has no name and was left out as a saved index.")
        frame = frame.iloc[:, 1:]
    return frame


def may_be_indexed(frame: pd.DataFrame) -> bool:
    """An index need not count the rows, as after a filter. But it holds no fractions."""
    column = _unnamed_keys(frame)
    return column is not None and (not column.numeric or are_whole(column.numbers(".")))


@dataclass
class InputChoice:
    """`numbers` and `marks` have the values and the decimal mark of each numeric column.

    `rows` is a mask of those with a target, and `index` names a column that may be a saved index.
    """

    numbers: dict[str, np.ndarray]
    marks: dict[str, str]
    day_first: bool | None
    rows: np.ndarray
    targets: Targets
    index: str | None
    _features: Features = field(default_factory=dict)

    def of(self, columns: list[Column]) -> tuple[list[Recipe], Features]:
        found = {}
        # Last come those that must add something to the others.
        for column in sorted(columns, key=self._is_doubtful):
            if len(columns) > 1 and self._only_names_rows(column):
                column.leave_out("a row counter or an identifier")
                continue
            found[column.name] = self._prepared(column)
            self._features |= found[column.name][1]
            remedy = f"Leave out text columns, such as {column.name!r}, with --drop"
            require_at_most(len(self._features), "inputs", remedy)
            require_at_most(len(self.rows) * len(self._features), "cells", remedy)
        kept = [found[column.name] for column in columns if column.name in found]
        recipes = [recipe for recipe, _ in kept if recipe]
        return recipes, {name: values for _, own in kept for name, values in own.items()}

    def _is_doubtful(self, column: Column) -> bool:
        if column.name in self.numbers:
            return column.name == self.index or counts_rows(self.numbers[column.name])
        return not (inputs.are_few(column.labels[self.rows]) or column.has_dates)

    def _only_names_rows(self, column: Column) -> bool:
        values = self.numbers.get(column.name)
        if values is None or not (column.is_identifier(values) or self._is_doubtful(column)):
            return False
        counter = values[self.rows]
        if column.is_identifier(values) or signal.is_sorted_by(
            counter, self.targets.values[self.rows]
        ):
            return True
        return not signal.follows(counter, self._y(), list(self._features.values()))

    def _y(self) -> np.ndarray:
        y = self.targets.values[self.rows]
        if self.targets.classes is None:
            return np.asarray(y)
        return np.asarray(y == np.arange(min(TESTED_CLASSES, len(self.targets.classes))), float)

    def _residuals(self) -> np.ndarray:
        return signal.unexplained(self._y(), list(self._features.values()))

    def _prepared(self, column: Column) -> tuple[Recipe | None, Features]:
        """The column's recipe, and the inputs that it gives. Neither, if it is left out."""
        values = self.numbers.get(column.name)
        dates = None
        if values is None:
            dates = column.days(self.day_first)
        elif column.may_be_stamps(values):
            dates = column.days(self.day_first, least_fraction=1)
        if dates is not None:
            values, day_first = dates
            how_written: Recipe = {"kind": "dates", "day_first": day_first}
            column.remarks.insert(0, "dates or times, as days since the earliest")
        elif values is not None:
            how_written = {
                "kind": "numbers",
                "decimal": self.marks[column.name],
                "unit": next(iter(column.written.units), ""),
                "multiplies": column.written.multiplies,
                "floor": column.floor,
            }
        else:
            labels = column.labels[self.rows]
            recipe = inputs.categories_recipe(column, labels, self._residuals)
            return recipe, inputs.flags(column, labels, recipe) if recipe else {}
        recipe = inputs.numeric_recipe(column, values[self.rows], how_written)
        return recipe, inputs.numeric(column, values[self.rows], recipe) if recipe else {}
