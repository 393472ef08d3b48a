"""Dates and times of day as numbers."""

import numpy as np
import pandas as pd

_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?"
_DAY_AND_MONTH = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.](?:[0-9]{4}|[0-9]{2})\b"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = "|".join(
    [
        r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}(?:[ T].*)?",
        r"[0-9]{4}-[0-9]{2}",
        r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{4}|[0-9]{2})(?: .*)?",
        rf"(?:[0-9]{{1,2}}[-. ]+)?{_MONTH}[-., ]+(?:[0-9]{{1,2}},? )?[0-9]{{2,4}}(?: .*)?",
    ]
)


def _day_first(name: str, dates: pd.Series) -> bool | None:
    """None if no date leaves the order open."""
    parts = dates.str.extract(_DAY_AND_MONTH).dropna().astype(int)
    if parts.empty:
        return None
    first_is_a_day = bool((parts[0] > 12).any())
    second_is_a_day = bool((parts[1] > 12).any())
    unclear = parts.index[parts[0] != parts[1]]
    if first_is_a_day == second_is_a_day and len(unclear):
        raise ValueError(
            f"Column {name!r} does not show whether {dates[unclear[0]]!r} (row {unclear[0]}) puts "
            "the day or the month first. Use --day-first or --month-first, or --drop the column."
        )
    return first_is_a_day


def as_days(
    name: str, text: pd.Series, share: float, day_first: bool | None
) -> tuple[np.ndarray, bool | None] | None:
    """Days since 1970, and the order that they were read in.

    None unless `share` of the filled cells are dates or times.
    """
    filled = text.dropna()
    clock = filled[filled.str.fullmatch(_CLOCK)]
    dates = filled[filled.str.fullmatch(f"(?:{_DATE})")]
    if len(clock) >= share * len(filled):
        dates = "2000-01-01 " + clock
    elif len(dates) < share * len(filled):
        return None
    parsed = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
    if parsed.isna().any():
        # Only where the order is open: pandas would apply it to dates that begin with the year.
        is_open = bool(dates.str.extract(_DAY_AND_MONTH).notna().to_numpy().any())
        day_first = _day_first(name, dates) if day_first is None else day_first
        puts_day_first = is_open and bool(day_first)
        parsed = pd.to_datetime(
            dates, format="mixed", dayfirst=puts_day_first, errors="coerce", utc=True
        )
    if parsed.count() < share * len(filled):
        return None
    days = (parsed - pd.Timestamp(0, tz="UTC")).dt.total_seconds() / 86400
    return days.reindex(text.index).to_numpy(float, na_value=np.nan), day_first
