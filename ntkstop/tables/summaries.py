"""Rows that are no observations, but the totals, means or extremes of the rows above them."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ntkstop.tables.numbers import NumberText, as_text

_LABEL = r"(?i)\b(?:(?:sub|grand )?totals?|sum|mean|average|avg|median|min|max|m..imum|s.?d)\b"
_STATISTICS = np.nansum, np.nanmean, np.nanmedian, np.nanmin, np.nanmax, np.nanstd
# So many columns are compared. A long table is tried only where it has a hint, and at its end.
COMPARED, TRIED_ROWS, LAST_ROWS = 8, 500, 6
# How often an observation may be taken for a summary: with a hint, and else in a whole table.
CHANCE = 1e-3


def _matches(row: np.ndarray, above: np.ndarray, is_hinted: bool, rows: int) -> bool:
    """In most columns, to the last digit given. With no hint, only a sum or a mean counts."""
    used = ~np.isnan(row) & (
        np.fmax.reduce(above, initial=-np.inf) > np.fmin.reduce(above, initial=np.inf)
    )
    row, above = row[used], above[:, used]
    digits = np.array([len(f"{value:.10g}".partition(".")[2]) for value in row])
    rounding = np.maximum(0.51 * 10.0**-digits, 1e-6 * np.abs(row))
    statistics: list[Any] = [*_STATISTICS, partial(np.nanstd, ddof=1)][: None if is_hinted else 2]
    for statistic in statistics if len(row) > 1 else ():
        same = np.abs(statistic(above, axis=0) - row) <= rounding
        if same.mean() > 2 / 3 and same.sum() > 1:
            chance = np.prod((rounding / np.nanstd(above, axis=0))[same]) * (
                1 if is_hinted else rows
            )
            return bool(chance < CHANCE)
    return False


def summary_rows(frame: pd.DataFrame, numeric: list[int]) -> list[int]:
    """A label such as "mean", or a gap above the row, is a hint. The numbers decide."""
    columns = [NumberText(as_text(frame[column])) for column in numeric[-COMPARED:]]
    mark, rows = ",."[sum(column.evidence for column in columns) >= 0], len(frame)
    values = np.array([column.values(mark) for column in columns]).reshape(len(columns), rows).T
    cells, lines = frame.iloc[:, :COMPARED].apply(as_text), frame.index.to_numpy()
    labelled = cells.apply(lambda text: text.str.contains(_LABEL)).any(axis=1).to_numpy(bool)
    # A word that is everywhere is a category, and gaps that are everywhere are spacing.
    hints = [hint * (3 * hint.sum() < rows) for hint in (labelled, np.diff(lines, prepend=0) > 1)]
    is_last, found, start = np.arange(rows)[::-1] < LAST_ROWS, np.zeros(rows, bool), 0
    for row in np.flatnonzero(hints[0] | hints[1] | is_last | (rows <= TRIED_ROWS))[-TRIED_ROWS:]:
        hinted = bool(hints[0][row] or hints[1][row] or found[row - 1])
        blocks = (values[top:row][~found[top:row]] for top in {start, 0})
        # The last row needs no proof if its label is bare, and is in no other row.
        is_bare = row + 1 == rows and labelled.sum() <= found.sum() + 1
        is_bare = is_bare and re.fullmatch(f"{_LABEL}:?", str(cells.iloc[row, 0]))
        found[row] = is_bare or any(_matches(values[row], b, hinted, rows) for b in blocks)
        start = row + 1 if found[row] and not hints[0][row + 1 :][:1].any() else start
    return list(lines[found])
