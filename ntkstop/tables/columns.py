"""What a column holds, and the inputs that it gives."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ntkstop.tables.dates import as_days
from ntkstop.tables.numbers import MISSING, NumberText

# A column with this share of numbers or dates holds those, and its other cells are slips.
TYPED_SHARE = 0.9
MAX_CATEGORIES = 100
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|index|key|uuid|no|nr|rownames?)\W*$)|[a-z]I[dD]$")


@dataclass
class Column:
    """One column of raw cells. `remarks` collects what was done to it."""

    name: str
    cells: pd.Series
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def stored(self) -> np.ndarray:
        """The cells that the file itself holds as numbers; NaN elsewhere."""
        if pd.api.types.is_complex_dtype(self.cells):
            raise ValueError(f"Column {self.name!r} holds complex numbers. Split or --drop it.")
        if pd.api.types.is_timedelta64_dtype(self.cells):
            return self.cells.dt.total_seconds().to_numpy(float)
        if pd.api.types.is_numeric_dtype(self.cells):
            return self.cells.to_numpy(float, na_value=np.nan)
        return np.array([c if type(c) in (int, float) else np.nan for c in self.cells], float)

    @cached_property
    def text(self) -> pd.Series:
        """The other cells, unless they are missing."""
        rest = self.cells[np.isnan(self.stored)].dropna()
        text = rest.map(str).astype("string[pyarrow]").str.strip()
        return text[~text.str.lower().isin(MISSING)].reindex(self.cells.index)

    @cached_property
    def written(self) -> NumberText:
        return NumberText(self.text)

    @property
    def filled(self) -> int:
        return int(self.text.count() + np.count_nonzero(~np.isnan(self.stored)))

    @property
    def numeric(self) -> bool:
        words = int(self.text.count()) - self.written.count
        return words <= max(self.filled > 2, (1 - TYPED_SHARE) * self.filled)

    def numbers(self, decimal: str) -> np.ndarray:
        values = np.where(np.isnan(self.stored), self.written.values(decimal), self.stored)
        return self._without_slips(values, "number")

    def days(self, day_first: bool | None) -> np.ndarray | None:
        values = as_days(self.name, self.text, TYPED_SHARE, day_first)
        if values is None:
            return None
        self.remarks.append("dates or times, as days since the earliest")
        return self._without_slips(values, "date")

    def _without_slips(self, values: np.ndarray, kind: str) -> np.ndarray:
        slips = self.cells[(np.isnan(values) & self.text.notna().to_numpy()) | np.isinf(values)]
        if len(slips):
            named = [f"{str(cell)[:30]!r} in row {row}" for row, cell in slips[:3].items()]
            more = f" and {len(slips) - 3} more" if len(slips) > 3 else ""
            self.remarks.append(f"not a {kind}, so taken as missing: {', '.join(named)}{more}")
        return np.where(np.isinf(values), np.nan, values)

    def leave_out(self, why: str) -> dict[str, np.ndarray]:
        self.remarks.append(f"left out: {why}")
        return {}

    def identifies_rows(self, values: np.ndarray) -> bool:
        if np.isnan(values).any() or (values % 1).any():
            return False
        distinct = len(np.unique(values))
        counts_rows = distinct == len(values) == np.ptp(values) + 1 and values.min() in (0, 1)
        return counts_rows or (bool(_IDENTIFIER.search(self.name)) and 2 * distinct > len(values))

    def scaled(self, values: np.ndarray) -> dict[str, np.ndarray]:
        missing = np.isnan(values)
        if missing.mean() > 0.5:
            return self.leave_out("empty" if missing.all() else "more than half is missing")
        if np.nanmin(values) == np.nanmax(values):
            return self.leave_out("constant")
        if missing.any():
            self.remarks.append(f"{missing.sum()} missing, filled with the median")
            values = np.where(missing, np.nanmedian(values), values)
        return {self.name: (values - values.mean()) / values.std()}

    def one_hot(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        labels = self.text.fillna(
            pd.Series(self.stored, self.text.index).dropna().map("{:g}".format)
        )
        labels = labels[rows].fillna("(missing)")
        levels = sorted(labels.unique())
        if len(levels) == 1:
            return self.leave_out("constant")
        if len(levels) > min(MAX_CATEGORIES, len(labels) / 2):
            self._refuse_if_mostly_numbers()
            return self.leave_out(f"free text or an identifier, with {len(levels):,} values")
        self.remarks.append(f"text, one-hot encoded: {len(levels)} categories")
        # Centered but not scaled, which would make the rows of a rare category enormous.
        flags = {level: (labels == level).to_numpy(float) for level in levels}
        return {f"{self.name}={level}": flag - flag.mean() for level, flag in flags.items()}

    def first_word(self) -> str:
        fits = self.written.fits
        row, word = next(iter(self.text[~(fits["."] | fits[","])].dropna().items()))
        return f"{word[:30]!r} in row {row}"

    def _refuse_if_mostly_numbers(self) -> None:
        if 2 * (self.text.count() - self.written.count) < self.filled:
            raise ValueError(
                f"Column {self.name!r} mixes numbers with many words, first {self.first_word()}. "
                "Write NA for missing values, or --drop the column."
            )
