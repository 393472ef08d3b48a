"""From a column's values to the model's inputs, by a recipe that serves new rows too.

A recipe is a dict of plain values, so that a table can be pickled and saved with a model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ntkstop.runtime.errors import InputError
from ntkstop.tables.columns import Column
from ntkstop.tables.limits import LIMITS
from ntkstop.tables.names import folded
from ntkstop.tables.signal import differs_between

# More categories than the first number must show signal. Past the second, the rarest are merged.
FEW_CATEGORIES = 100
MAX_CATEGORIES = 1000
# With a larger fraction of different values, too few recur for the column to be learned from.
FREE_TEXT = 2 / 3
NO_CATEGORY = "(missing)"

Recipe = dict[str, Any]


def numeric_recipe(column: Column, values: np.ndarray, how_written: Recipe) -> Recipe | None:
    """None if the column is left out. `how_written` tells how to read its numbers or dates."""
    missing = np.isnan(values)
    if missing.mean() > 0.5:
        column.leave_out("empty" if missing.all() else "more than half is missing")
        return None
    if np.nanmin(values) == np.nanmax(values):
        column.leave_out("constant")
        return None
    median = float(np.nanmedian(values))
    filled = np.where(missing, median, values)
    moments = {"median": median, "mean": float(filled.mean()), "scale": float(filled.std())}
    return {"name": column.name} | how_written | moments


def numeric(column: Column, values: np.ndarray, recipe: Recipe) -> dict[str, np.ndarray]:
    missing = np.isnan(values)
    if missing.any():
        column.remarks.append(f"{missing.sum()} missing, filled with the median")
    filled = np.where(missing, recipe["median"], values)
    return {recipe["name"]: (filled - recipe["mean"]) / recipe["scale"]}


def with_one_spelling(labels: pd.Series) -> pd.Series:
    """Letter case, outer spaces and Unicode form do not count. The commonest spelling is kept."""
    spellings = {folded(label): label for label in labels.value_counts().index[::-1]}
    return labels.map({label: spellings[folded(label)] for label in labels.dropna().unique()})


def are_few(labels: pd.Series) -> bool:
    count = with_one_spelling(labels.fillna(NO_CATEGORY)).nunique()
    return count <= min(FEW_CATEGORIES, len(labels) / 2)


def categories_recipe(
    column: Column, labels: pd.Series, residuals: Callable[[], np.ndarray]
) -> Recipe | None:
    """`residuals()` is what the other inputs leave of the targets."""
    categories = with_one_spelling(labels.fillna(NO_CATEGORY))
    frequencies = categories.value_counts(normalize=True)
    has_mixed_units = column.has_mixed_units
    if has_mixed_units:
        column.remarks.append(column.why_no_number())
    if len(frequencies) == 1:
        column.leave_out("constant")
        return None
    is_words = 2 * len(column.words) >= column.filled
    recurs = is_words and not has_mixed_units and len(frequencies) <= FREE_TEXT * len(labels)
    if are_few(labels) or (recurs and differs_between(categories.to_numpy(str), residuals())):
        frequencies = frequencies.head(
            min(MAX_CATEGORIES, max(FEW_CATEGORIES, LIMITS["cells"] // (2 * len(labels))))
        )
        column.remarks.append(f"text, one-hot encoded: {len(frequencies)} categories")
        column.name_lone_labels(categories[labels.notna()])
        levels = {str(level): float(frequencies[level]) for level in sorted(frequencies.index)}
        return {"name": column.name, "kind": "categories", "shares": levels}
    if has_mixed_units:
        column.leave_out("convert them")
        return None
    if not is_words:
        raise InputError(
            f"Column {column.name!r} mixes numbers with much {column.why_no_number()}. Name a word "
            "for missing values with --missing, or --drop the column."
        )
    column.leave_out("free text or an identifier")
    return None


def flags(column: Column, labels: pd.Series, recipe: Recipe) -> dict[str, np.ndarray]:
    """Centered but not scaled, which would make the rows of a rare category enormous."""
    numbers = {folded(level): number for number, level in enumerate(recipe["shares"])}
    labels = labels.fillna(NO_CATEGORY)
    by_label = {label: numbers.get(folded(label), -1) for label in labels.unique()}
    codes = labels.map(by_label).to_numpy(int)
    if unseen := [label for label, number in by_label.items() if number < 0]:
        column.remarks.append(
            f"{(codes < 0).sum()} row(s) have a category with no input of its own, such as "
            f"{unseen[0]!r}, and count as an average of all categories"
        )
    return {
        f"{recipe['name']}={level}": np.where(codes < 0, 0, (codes == number) - frequency)
        for number, (level, frequency) in enumerate(recipe["shares"].items())
    }


def inputs_of_new_rows(column: Column, recipe: Recipe) -> dict[str, np.ndarray]:
    if recipe["kind"] == "categories":
        return flags(column, column.labels, recipe)
    if recipe["kind"] == "dates":
        found = column.days(recipe["day_first"], least_fraction=0.5)
        column.has_slips |= found is None and column.filled > 0
        values = np.full(len(column.cells), np.nan) if found is None else found[0]
    else:
        values = _numbers_of_new_rows(column, recipe)
    if np.isnan(values).all() and column.has_slips:
        raise InputError(
            f"Column {column.name!r} held {recipe['kind']} in the table, and the new rows have "
            "none there. Check that it is the right column, or leave its cells empty."
        )
    return numeric(column, values, recipe)


def _numbers_of_new_rows(column: Column, recipe: Recipe) -> np.ndarray:
    """A few rows show little of how they are written, so the table's own way is the default."""
    column.multiplies = recipe["multiplies"] or None
    column.is_numeric = True
    column.floor = recipe.get("floor", -np.inf)  # earlier releases kept all sentinels
    written = column.written
    unit = next(iter(written.units), "")
    if unit and unit != recipe["unit"] and (recipe["unit"] or not written.is_money):
        raise InputError(
            f"Column {column.name!r} is in {unit!r} in the new rows, and was in "
            f"{recipe['unit'] or 'no unit'!r} in the table. Convert it."
        )
    return column.numbers(written.decimal or recipe["decimal"])
