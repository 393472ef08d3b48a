"""Dates and times of day as numbers. pandas knows the ways to write them."""

import numpy as np
import pandas as pd

from ntkstop.runtime.errors import InputError
from ntkstop.tables.layout import YEARS

# Most text is no date, which a few cells show.
SAMPLE_CELLS = 50
_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[AaPp][Mm])?"
_DAY_AND_MONTH = r"^\D*([0-9]{1,2})[-/.]([0-9]{1,2})[-/.](?:[0-9]{4}|[0-9]{2})\b"
_END_OF_DAY = r"(^|[ T])24(:00(?::00)?)"
# A stamp of digits alone is told by its length.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _day_first(name: str, dates: pd.Series, told: bool | None) -> bool | None:
    """None if no date leaves the order open."""
    parts = dates.str.extract(_DAY_AND_MONTH).dropna().astype(int)
    if parts.empty:
        return None
    if told is not None:
        against = parts.index[parts[int(told)] > 12]
        if len(against):
            raise InputError(
                f"Column {name!r} is read with the {'day' if told else 'month'} first, which "
                f"{dates[against[0]]!r} (row {against[0]}) does not fit. Write its dates one way."
            )
        return told
    first_is_a_day = bool((parts[0] > 12).any())
    second_is_a_day = bool((parts[1] > 12).any())
    unclear = parts.index[parts[0] != parts[1]]
    if first_is_a_day == second_is_a_day and len(unclear):
        raise InputError(
            f"Column {name!r} does not show whether {dates[unclear[0]]!r} (row {unclear[0]}) puts "
            "the day or the month first. Use --day-first or --month-first, or --drop the column."
        )
    return first_is_a_day


def _parsed(text: pd.Series, day_first: bool = False) -> pd.Series:
    """NaT where a cell is no date. pandas would take "May" or "1-5" for one, of the year 1."""
    is_end_of_day = text.str.count(_END_OF_DAY) > 0
    text = text.str.replace(_END_OF_DAY, r"\g<1>00\2", regex=True)
    text = text.mask(text.str.fullmatch(_CLOCK), "2000-01-01 " + text)
    if text.str.isdecimal().all():
        formats = [_COMPACT.get(text.str.len().max(), "%Y%m%d")]
        text = text.where(text.str.len() == text.str.len().max())
        text = text.where(text.str.len().isin(_COMPACT))
    else:
        formats = ["ISO8601", "mixed"]
        text = text.where(text.str.contains(r"\d\D+\d|[a-zA-Z]{3}\W*\d"))
    for form in formats:
        dates = pd.to_datetime(text, format=form, dayfirst=day_first, errors="coerce", utc=True)
        if dates.count() == text.count():
            break
    dates = dates + pd.to_timedelta(is_end_of_day.astype(int), unit="D")
    return dates.where(dates.dt.year.isin(YEARS))


def holds_dates(text: pd.Series, fraction: float) -> bool:
    """Whether that fraction of a sample of the filled cells are dates or times."""
    sample = text.dropna().iloc[:: 1 + text.count() // SAMPLE_CELLS]
    return len(sample) > 0 and _parsed(sample).count() >= fraction * len(sample)


def as_days(
    name: str, text: pd.Series, fraction: float, day_first: bool | None
) -> tuple[np.ndarray, bool | None] | None:
    """Days since 1970, and the order that they were read in.

    None unless `fraction` of the filled cells are dates or times.
    """
    filled = text.dropna()
    if not holds_dates(filled, fraction / 2):
        return None
    order = _day_first(name, filled, day_first)
    # Only where the order is open: pandas would apply it to dates that begin with the year.
    dates = _parsed(filled, bool(order))
    if dates.count() < fraction * len(filled):
        return None
    days = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds() / 86400
    values = days.reindex(text.index).to_numpy(float, na_value=np.nan)
    return values, day_first if order is None else order
