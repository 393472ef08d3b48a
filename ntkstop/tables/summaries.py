"""Rows that are no observations, but the totals, means or extremes of the rows beside them.

The numbers decide, and only where chance cannot explain them. A label or a gap is a mere hint.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ntkstop.tables.numbers import NumberText, as_text

_TOTAL = r"(?:sub|grand )?totals?"
_LABEL = rf"(?i)\b(?:{_TOTAL}|sum|mean|average|avg|median|min|max|m..imum|s.?d)\b"
_USUAL_STATISTICS: tuple[Callable[..., Any], ...] = (np.nansum, np.nanmean)
_OTHER_STATISTICS: tuple[Callable[..., Any], ...] = (
    np.nanmedian,
    np.nanmin,
    np.nanmax,
    np.nanstd,
    partial(np.nanstd, ddof=1),
)
COMPARED_COLUMNS = 8
# The other statistics take time, and are given up after so many rows that match none.
MOST_VAIN_TRIES = 100
# How often a table may have an observation that is taken for a summary.
CHANCE = 1e-3
# With no hint, a summary must be of so many rows: 0, 1 and 2 add up to the 3 that follows them.
LEAST_ROWS = 5
# With no hint, a column of fewer values is no evidence: a design has runs at its mean level.
LEAST_LEVELS = 6


@dataclass(frozen=True)
class Summaries:
    """The lines of those that were found, and of rows that have nothing but the label of one."""

    found: list[int]
    doubtful: list[int]


def find_summaries(frame: pd.DataFrame, numeric: list[int]) -> Summaries:
    lines = frame.index.to_numpy()
    first_columns = list(range(frame.shape[1]))[:COMPARED_COLUMNS]
    compared = numeric[-COMPARED_COLUMNS:]
    cells = frame[sorted({*first_columns, *compared})].apply(as_text)
    labels = cells[first_columns]
    is_labelled = labels.apply(lambda text: text.str.contains(_LABEL)).any(axis=1).to_numpy(bool)
    values = _values(cells, compared)
    gaps = np.diff(lines) > 1
    is_summary = np.zeros(len(frame), bool)
    for way in (slice(None), slice(None, None, -1)):  # a summary stands below its rows, or above
        hints = _if_rare(is_labelled[way]) | _if_rare(np.append(False, gaps[way]))
        rows = np.arange(len(frame))[way][~is_summary[way]]
        if len(rows) > 2 and values.shape[1] > 1:
            is_summary[rows] = _Scan(values[rows], hints[~is_summary[way]]).summaries()
    doubtful = []
    unproven = np.flatnonzero(is_labelled & ~is_summary)
    if len(unproven) == 1 and unproven[0] in (0, len(frame) - 1):
        row = unproven[0]
        # A total may be of more than the file lists, but the label alone may be a name.
        is_called_total = labels.iloc[row].str.fullmatch(f"(?i){_TOTAL}:?").any()
        if is_called_total and _stands_out(values, row):
            is_summary[row] = True
        else:
            doubtful.append(int(lines[row]))
    return Summaries(lines[is_summary].tolist(), doubtful)


def _stands_out(values: np.ndarray, row: int) -> bool:
    """Whether it lacks a number, or has the largest in half of the columns."""
    is_largest = np.abs(values[row]) >= np.fmax.reduce(np.abs(values))
    return bool(np.isnan(values[row]).any() or 2 * is_largest.sum() >= len(is_largest))


def _values(cells: pd.DataFrame, columns: list[int]) -> np.ndarray:
    texts = [NumberText(cells[column]) for column in columns]
    decimal = "." if sum(text.evidence for text in texts) >= 0 else ","
    return np.array([text.values(decimal) for text in texts]).reshape(len(texts), len(cells)).T


def _if_rare(hints: np.ndarray) -> np.ndarray:
    """A word that is everywhere is a category, and gaps that are everywhere are spacing."""
    return hints if 3 * hints.sum() <= len(hints) else np.zeros_like(hints)


def _roundings(values: np.ndarray) -> np.ndarray:
    """Half a unit of each number's last digit."""
    roundings = np.zeros(values.shape)
    for digits in range(6, -1, -1):
        is_whole = np.isclose(values, values.round(digits), rtol=1e-12, atol=0)
        roundings[is_whole] = 0.51 * 10.0**-digits
    return np.asarray(np.fmax(roundings, 1e-6 * np.abs(values)))


class _Scan:
    """Down the rows. Each is held against the rows since the last summary, and against all."""

    def __init__(self, values: np.ndarray, hints: np.ndarray) -> None:
        self._values = values
        self._hints = hints
        self._roundings = _roundings(values)
        self._is_summary = np.zeros(len(values), bool)
        self._vain_tries = 0
        self._chances = np.ones(values.shape)
        self._levels = np.zeros(values.shape[1], int)
        for column, numbers in enumerate(values.T):
            self._note_chances(column, numbers)

    def _note_chances(self, column: int, numbers: np.ndarray) -> None:
        """The chance that a real row has this very number, by its digits or its frequency."""
        known = ~np.isnan(numbers)
        levels, which, counts = np.unique(numbers[known], return_inverse=True, return_counts=True)
        self._levels[column] = len(levels)
        if len(levels) < 2:
            return
        spread = np.subtract(*np.percentile(levels, [75, 25]))
        by_digits = self._roundings[known, column] / spread
        self._chances[known, column] = np.maximum(
            by_digits, (counts[which] - 1) / known.sum()
        ).clip(0, 1)

    def summaries(self) -> np.ndarray:
        # Plain numbers, on the two most varied columns, tell quickly which rows are worth a look.
        screened = np.argsort(-self._levels, kind="stable")[:2]
        if not (self._hints.any() or self._has_one_of_all_above(screened)):
            return self._is_summary
        numbers = np.nan_to_num(self._values[:, screened]).tolist()
        roundings = np.nan_to_num(self._roundings[:, screened]).tolist()
        known = (~np.isnan(self._values[:, screened])).tolist()
        block = _Tally()
        whole = _Tally()
        start = 0
        for row in range(len(numbers)):
            follows_one = row > 0 and self._is_summary[row - 1]
            is_hinted = bool(self._hints[row] or follows_one)
            for first, tally in {start: block, 0: whole}.items():
                adds_up = tally.may_give(numbers[row], roundings[row])
                if adds_up or is_hinted:
                    self._is_summary[row] |= self._summarizes(row, first, is_hinted, adds_up)
            if self._is_summary[row]:
                continue
            if follows_one:
                block = _Tally()
                start = row
            block.add(numbers[row], known[row])
            whole.add(numbers[row], known[row])
        return self._is_summary

    def _has_one_of_all_above(self, screened: np.ndarray) -> bool:
        """The first summary is such a one. Most tables have none, and need no scan row by row."""
        values = self._values[:, screened]
        sums = np.nancumsum(values, 0)[:-1]
        means = sums / np.cumsum(~np.isnan(values), 0)[:-1].clip(1)
        errors = np.fmin(np.abs(sums - values[1:]), np.abs(means - values[1:]))
        rows = (1 + np.flatnonzero((errors <= self._roundings[1:, screened]).any(1))).tolist()
        return any(self._summarizes(row, 0, is_hinted=False, adds_up=True) for row in rows)

    def _summarizes(self, row: int, first: int, is_hinted: bool, adds_up: bool) -> bool:
        if not adds_up and self._vain_tries > MOST_VAIN_TRIES:
            return False
        if not self._could_be_proven(row, is_hinted):
            return False
        rows = self._values[first:row][~self._is_summary[first:row]]
        if len(rows) < (2 if is_hinted else LEAST_ROWS):
            return False
        compared = ~np.isnan(self._values[row]) & (np.fmax.reduce(rows) > np.fmin.reduce(rows))
        for statistics in _statistics(rows[:, compared], is_hinted):
            matches = np.zeros(len(compared), bool)
            errors = np.abs(statistics - self._values[row, compared])
            matches[compared] = errors <= self._roundings[row, compared]
            # With a hint, a column of years or of fractions need not fit.
            fits = (
                matches.sum() > 2 / 3 * compared.sum() if is_hinted else (matches == compared).all()
            )
            if fits and self._is_no_chance(row, matches, is_hinted):
                return True
        self._vain_tries += not adds_up
        return False

    def _could_be_proven(self, row: int, is_hinted: bool) -> bool:
        return self._is_no_chance(row, ~np.isnan(self._values[row]), is_hinted)

    def _is_no_chance(self, row: int, matches: np.ndarray, is_hinted: bool) -> bool:
        evidence = matches if is_hinted else matches & (self._levels >= LEAST_LEVELS)
        tries = 1 if is_hinted else len(self._values)
        return bool(evidence.sum() > 1 and tries * self._chances[row, evidence].prod() < CHANCE)


def _statistics(rows: np.ndarray, is_hinted: bool) -> Iterator[np.ndarray]:
    for statistic in _USUAL_STATISTICS + (_OTHER_STATISTICS if is_hinted else ()):
        yield statistic(rows, axis=0)


class _Tally:
    """The sums and the counts of two columns."""

    def __init__(self) -> None:
        self._sums = [0.0, 0.0]
        self._counts = [0, 0]

    def add(self, numbers: list[float], known: list[bool]) -> None:
        for column in (0, 1):
            self._sums[column] += numbers[column]
            self._counts[column] += known[column]

    def may_give(self, numbers: list[float], roundings: list[float]) -> bool:
        """Whether either number is its column's sum or mean."""
        for column in (0, 1):
            total = self._sums[column]
            count = self._counts[column]
            number = numbers[column]
            if (
                count > 1
                and min(abs(total - number), abs(total / count - number)) <= roundings[column]
            ):
                return True
        return False
