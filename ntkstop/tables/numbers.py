"""Numbers, units and missing values as people write them."""

import re
from typing import Any

import numpy as np
import pandas as pd

MISSING = {
    "", "?", "-", "--", "---", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null",
    "none",
}  # fmt: skip
_GAP = "[ '’\u00a0\u202f\u2009]"
_SIGN = r"[A-Z]{0,2}[$€£¥₹₩₽₺₪₫฿₦₱%]|Rs\.?|kr\.?|USD|EUR|GBP|INR|CHF|JPY|CNY|CAD|AUD"
_UNIT = r"(?:[^-+\s\d.,:;|()'’][^\d()]{0,14})?(?:(?:m|ft|s)[23]|100 ?km)?"
_PARTS = rf"^([-+(]?)({_SIGN})?{_GAP}?(-?[\d.,](?:[-+\d.,eE]|{_GAP})*?){_GAP}?({_UNIT})(\)?)$"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_FOOTNOTE = r"(\d)(?: ?(?:[*†‡§#]+|\[\w\w?\]))$"
# What a row of units is told by.
_KNOWN_UNIT = re.compile(
    rf"[(\[].*[)\]]|.*[/°%].*|{_SIGN}|[kMGhcdmµn]?(m|g|s|l|L|Pa|W|Wh|V|A|Hz|J|N|bar|mol)[23²³]?|(?i:"
    r"deg\w?|cc|ft|in|n?mi|lbs?|kts?|mph|ppm|ppb|psi|mb|db|yrs?|mo|dy|hrs?|mi?n|sec|-+|"
    r"(year|month|day|hour|minute|second|metre|meter|mile|knot|percent|degree)s)"
)


def _grammar(decimal: str, group: str) -> str:
    indian = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_GAP})\d{{3}})+|{indian})"
    return rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?"


GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}


def as_text(cells: pd.Series) -> pd.Series:
    text = cells.map(str).astype("string[pyarrow]").str.strip()
    is_wide = text.str.contains("[０-９]").any()
    return text.str.translate(_FULL_WIDTH).astype("string[pyarrow]") if is_wide else text


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_number(cell: Any, any_unit: bool = True) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool) and cell == cell
    parts = re.match(_PARTS, re.sub(_FOOTNOTE, r"\1", re.sub("[−–]", "-", cell.strip())))
    fits = parts and (any_unit or re.fullmatch(f"{_SIGN}|", parts[4]))
    return bool(parts and fits and re.fullmatch("|".join(GRAMMARS.values()), parts[3]))


def share_of_units(cells: list[Any]) -> float:
    filled = [str(cell).strip() for cell in cells if cell is not None and str(cell).strip()]
    return sum(bool(_KNOWN_UNIT.fullmatch(cell)) for cell in filled) / max(1, len(filled))


class NumberText:
    """A column of text, read under both decimal marks. Only its commonest unit counts."""

    def __init__(self, text: pd.Series) -> None:
        self.footnotes = int(text.str.count(_FOOTNOTE).sum())
        text = text.str.replace("[−–]", "-", regex=True).str.replace(_FOOTNOTE, r"\1", regex=True)
        digits = text.str.replace(_PARTS, r"\1\3\5", regex=True)
        self.text = digits.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        fits = {
            m: self.text.str.fullmatch(g).to_numpy(bool, na_value=False)
            for m, g in GRAMMARS.items()
        }
        units = text[fits["."] | fits[","]].str.replace(_PARTS, r"\2\4", regex=True)
        units = units.map({unit: _plain_unit(unit) for unit in units.unique()})
        # A zero needs no unit, and a lone currency sign is often left off.
        optional = re.fullmatch(f"(?i:{_SIGN})", "".join(units.unique()))
        units = units[(units != "") | ((self.text[units.index] != "0") & (not optional))]
        self.units: list[str] = list(units.value_counts().index)
        # "29 Palms" or "5th Ward" is a name, and no amount: its number never varies.
        amounts = (
            self.text[units.index][~units.str.match("(st|nd|rd|th) ").astype(bool)]
            if len(units)
            else units
        )
        varies = amounts.nunique() > units[amounts.index].nunique()
        self.has_mixed_units = len(self.units) > 1 and varies and 2 * len(units) > text.count()
        same = ~text.index.isin(units.index[~units.isin(self.units[:1])])
        self.fits = {mark: fit & same for mark, fit in fits.items()}
        self.is_number = self.fits["."] | self.fits[","]
        # Cells that only a point explains, less those that only a comma explains.
        self.evidence = int(self.fits["."].sum()) - int(self.fits[","].sum())

    def values(self, decimal: str) -> np.ndarray:
        group = "," if decimal == "." else r"\."
        digits = self.text[self.fits[decimal]].str.replace(f"{group}|{_GAP}", "", regex=True)
        values = np.full(len(self.text), np.nan)
        values[self.fits[decimal]] = digits.str.replace(",", ".").to_numpy(object).astype(float)
        return values


def _plain_unit(unit: str) -> str:
    """Without case or plural, but mW is not MW."""
    return unit if re.fullmatch("[mM].?", unit) else re.sub(r"(?<=\w\w)s?\.?$", "", unit.lower())


def likely_markers(values: np.ndarray) -> dict[float, int]:
    """Repeated values far outside the rest, with their counts."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    found = {}
    for end, inner in ((0, 1), (-1, -2)) if len(levels) > 3 else ():
        value, rest = levels[end], np.delete(levels, end)
        far = abs(value - levels[inner]) > 3 * rest.std() or (value < -8 and rest.min() >= 0)
        if far and counts[end] > 1:
            found[float(value)] = int(counts[end])
    return found
