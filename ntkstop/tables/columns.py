"""What a column holds: numbers, dates or labels."""

import re
from functools import cached_property

import numpy as np
import pandas as pd

from ntkstop.runtime.errors import InputError
from ntkstop.tables.dates import as_days, holds_dates
from ntkstop.tables.names import folded
from ntkstop.tables.numbers import (
    MISSING,
    NumberText,
    as_text,
    floor_of,
    likely_markers,
    sentinels_in,
)

# A column with this fraction of numbers or dates holds those, and its other cells are slips.
TYPED_FRACTION = 0.9
MAX_MARKERS = 2
MOST_NAMED = 3
FIRST_STAMP = 180001
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(index|key|uuid|no|nr|rownames?|serial|sku)\W*$|^id[\W_]"
    r"|(?<!ac|pa|ol|qu|lu|um|ip|gr|al|ap|br|ro)(?<!\bb)id\W*$"  # but not acid, paid, solid, ...
    r"|(record|account|invoice|order|case|serial|employee|customer|row).?(number|num|no)$)|I[dD]$"
)


def are_whole(values: np.ndarray) -> bool:
    return not (values % 1).any()


def counts_rows(values: np.ndarray) -> bool:
    """Whether they are 0, 1, 2 and so on, or 1, 2, 3, in any order."""
    return any(np.array_equal(np.sort(values), np.arange(len(values)) + first) for first in (0, 1))


def _named_cells(cells: pd.Series) -> str:
    """The first few of them, each with its row."""
    named = [f"{str(cell)[:30]!r} in row {row}" for row, cell in cells.head(MOST_NAMED).items()]
    more = f" and {len(cells) - MOST_NAMED} more" if len(cells) > MOST_NAMED else ""
    return ", ".join(named) + more


class Column:
    """One column of raw cells. `remarks` collects what was done to it."""

    def __init__(self, name: str, cells: pd.Series, missing: list[str]) -> None:
        self.name = name
        self.cells = cells
        self.missing = missing
        # Whether K and M stand for thousands and millions. None leaves that to the cells.
        self.multiplies: bool | None = None
        # Of new rows, the table has told that these are numbers, and below what one is missing.
        self.is_numeric = False
        self.floor: float | None = None
        self.has_slips = False
        self.remarks: list[str] = []

    @cached_property
    def stored(self) -> np.ndarray:
        """The cells that the file itself holds as numbers; NaN elsewhere."""
        if pd.api.types.is_complex_dtype(self.cells):
            raise InputError(f"Column {self.name!r} holds complex numbers. Split or --drop it.")
        if pd.api.types.is_timedelta64_dtype(self.cells):
            return self.cells.dt.total_seconds().to_numpy(float)
        if pd.api.types.is_numeric_dtype(self.cells):
            return self.cells.to_numpy(float, na_value=np.nan)
        if pd.api.types.infer_dtype(self.cells) == "string":
            return np.full(len(self.cells), np.nan)
        return np.array([c if type(c) in (int, float) else np.nan for c in self.cells], float)

    @cached_property
    def text(self) -> pd.Series:
        """The other cells, unless they are missing."""
        text = as_text(self.cells[np.isnan(self.stored)].dropna())
        return text[~text.str.lower().isin([*MISSING, *self.missing])].reindex(self.cells.index)

    @cached_property
    def written(self) -> NumberText:
        return NumberText(self.text, self.multiplies, self.is_numeric)

    @property
    def filled(self) -> int:
        return int(self.text.count() + np.count_nonzero(~np.isnan(self.stored)))

    @property
    def numeric(self) -> bool:
        slips = len(self.words) - int(self.words.isin(self.markers).sum())
        return slips <= max(self.filled > 2, (1 - TYPED_FRACTION) * self.filled)

    @cached_property
    def markers(self) -> list[str]:
        """A word or two that recur among varied numbers, and so stand for missing ones."""
        counts = self.words[~self.words.str.contains(r"\d")].value_counts()
        stored = np.unique(self.stored[~np.isnan(self.stored)])
        varied = len(stored) + self.text[self.written.is_number].nunique() > MAX_MARKERS
        return (
            list(counts.index[counts > 1]) if varied and (counts > 1).sum() <= MAX_MARKERS else []
        )

    @cached_property
    def words(self) -> pd.Series:
        return self.text[~self.written.is_number].dropna()

    @property
    def has_mixed_units(self) -> bool:
        return (self.written.has_mixed_units and len(self.written.units) < 10) or self.words.empty

    def why_no_number(self) -> str:
        if self.has_mixed_units:
            return f"mixed units ({', '.join(unit or 'none' for unit in self.written.units)})"
        return f"text, such as {self.words.iloc[0][:30]!r} in row {self.words.index[0]}"

    def numbers(self, decimal: str) -> np.ndarray:
        values = np.where(np.isnan(self.stored), self.written.values(decimal), self.stored)
        values = self._without_slips(values, "number")
        values[np.isin(values, pd.to_numeric(self.missing, errors="coerce"))] = np.nan
        self.floor = floor_of(values) if self.floor is None else self.floor
        is_missing = sentinels_in(values) & (values < self.floor)
        for sentinel in np.unique(values[is_missing]):
            self.remarks.append(f"{sentinel:.7g} is far from the rest, and was taken as missing")
        values[is_missing] = np.nan
        if self.written.bounds:
            self.remarks.append(f"{self.written.bounds} bound(s) were read as their numbers")
        if self.written.footnotes:
            count = self.written.footnotes
            self.remarks.append(
                f"footnote marks or status letters were taken off {count} number(s)"
            )
        if self.written.multiplies:
            self.remarks.append("K, M and B were read as thousands, millions and billions")
        if len(self.written.units) > 1:
            self.remarks.append(f"{self.why_no_number()}; only the first is read")
        for value, count in likely_markers(values).items():
            self.remarks.append(
                f"{value:.15g} is far from the rest and occurs {count} times; if it marks missing "
                f"values, pass --missing {value:.15g}"
            )
        return values

    def days(
        self, day_first: bool | None, least_fraction: float = TYPED_FRACTION
    ) -> tuple[np.ndarray, bool | None] | None:
        """Its dates and the order that they were read in, if it holds dates."""
        found = as_days(self.name, self.labels, least_fraction, day_first)
        return found and (self._without_slips(found[0], "date"), found[1])

    @property
    def has_dates(self) -> bool:
        return holds_dates(self.labels, TYPED_FRACTION)

    def _without_slips(self, values: np.ndarray, kind: str) -> np.ndarray:
        slips = self.cells[(np.isnan(values) & self.text.notna().to_numpy()) | np.isinf(values)]
        if len(slips):
            self.has_slips = True
            self.remarks.append(f"not a {kind}, so taken as missing: {_named_cells(slips)}")
        return np.where(np.isinf(values), np.nan, values)

    def name_lone_labels(self, labels: pd.Series) -> None:
        lone = labels.dropna().drop_duplicates(keep=False)
        if len(lone):
            self.remarks.append(f"only in one row, so perhaps misspelled: {_named_cells(lone)}")

    def leave_out(self, why: str) -> None:
        self.remarks.append(f"left out: {why}")

    def is_identifier(self, values: np.ndarray) -> bool:
        is_named = bool(_IDENTIFIER.search(self.name))
        return is_named and are_whole(values) and 2 * len(np.unique(values)) > len(values)

    def may_be_stamps(self, values: np.ndarray) -> bool:
        """Whether its numbers could be dates such as 20240131."""
        known = values[~np.isnan(values)]
        return len(known) > 0 and are_whole(known) and known.min() >= FIRST_STAMP

    @cached_property
    def labels(self) -> pd.Series:
        """Each cell as text, unless it is missing."""
        numbers = self.cells[~np.isnan(self.stored)].map(lambda n: str(n).removesuffix(".0"))
        return self.text.fillna(numbers.astype("string[pyarrow]"))

    @property
    def class_labels(self) -> pd.Series:
        """As `labels`, but a class may be called "none"."""
        cells = as_text(self.cells.dropna())
        is_named = (cells.str.lower() == "none") & ("none" not in self.missing)
        return self.labels.fillna(cells[is_named])

    def groups(self, rows: np.ndarray) -> list[str]:
        # "NA" may be North America, so only an empty cell has no label.
        cells = as_text(self.cells.dropna())
        labels = self.labels.fillna(cells[cells != ""])
        if labels.isna().any() and labels.dropna().is_unique and 2 * labels.count() <= len(labels):
            self.remarks.append("each label stands for the rows below it too")
            labels = labels.ffill()
        if len(missing := (labels := labels[rows]).index[labels.isna()]):
            raise InputError(
                f"The --group column {self.name!r} is empty in {len(missing)} row(s), first in row "
                f"{missing[0]}. Give each such row a label of its own, or remove it."
            )
        return [folded(label) for label in labels]
