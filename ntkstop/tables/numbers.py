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
# The letters by which statistical offices flag a figure as estimated, provisional or the like.
_STATUS = r"(\d) (?:[bcdefnpruz]{1,2}|[EPR])$|([\d.,]{3})[bcdefnpruzEPR]$"
# They count as such only if this fraction of the numbers has none.
UNFLAGGED_FRACTION = 0.1
# A value beyond a limit of detection is written as that limit.
_BOUND = r"^(?:[<>]=?|[≤≥]) ?"
# Beside so few different numbers, a bound such as "<=50K" is rather the name of a category.
FEW_LEVELS = 5
# What instruments and archives write for a missing value.
_SENTINEL = r"-9{3,}(\.9+)?"
# A value is far from the rest if it lies so many of their standard deviations beyond them.
FAR = 3
_TRAILING_MINUS = r"^([^-+(].*\d|\d)-$"
_MULTIPLIERS = {"k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9}
_MULTIPLIED = rf"(\d) ?({'|'.join(_MULTIPLIERS)})(\)?)$"
# Most cells are like this, and need none of the other patterns.
_PLAIN = r"-?\d+(?:\.\d+)?"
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
    is_text = pd.api.types.infer_dtype(cells, skipna=False) == "string"
    text = (cells if is_text else cells.map(str)).astype("string[pyarrow]").str.strip()
    is_wide = text.str.contains("[０-９]").any()
    return text.str.translate(_FULL_WIDTH).astype("string[pyarrow]") if is_wide else text


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_number(cell: Any, any_unit: bool = True) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool) and cell == cell
    if re.fullmatch(_PLAIN, cell):
        return True
    cell = re.sub(_FOOTNOTE, r"\1", re.sub("[−–]", "-", re.sub(_BOUND, "", cell.strip())))
    parts = re.match(_PARTS, re.sub(_TRAILING_MINUS, r"-\1", re.sub(_STATUS, r"\1\2", cell)))
    fits = parts and (any_unit or re.fullmatch(f"{_SIGN}|", parts[4]))
    return bool(parts and fits and re.fullmatch("|".join(GRAMMARS.values()), parts[3]))


def fraction_of_units(cells: list[Any]) -> float:
    filled = [str(cell).strip() for cell in cells if cell is not None and str(cell).strip()]
    return sum(bool(_KNOWN_UNIT.fullmatch(cell)) for cell in filled) / max(1, len(filled))


def _matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.str.fullmatch(pattern).to_numpy(bool, na_value=False)


def _is_multiplied(text: pd.Series, has_bare_numbers: bool) -> bool:
    """Whether the sizes vary in their letter. One letter alone, as in "300 K", may be a unit."""
    suffixed = text[text.str.count(_MULTIPLIED) > 0]
    factors = set(suffixed.str.extract(_MULTIPLIED)[1].map(_MULTIPLIERS))
    is_attached = not suffixed.str.contains(" ").any()
    return len(factors) > 1 or (len(factors) == 1 and has_bare_numbers and is_attached)


class NumberText:
    """A column of text, read under both decimal marks. Only its commonest unit counts.

    Attributes:
        text: Each cell's digits and sign.
        units: Those that occur, the commonest first.
        fits: For each decimal mark, which cells are numbers under it.
        footnotes: How many cells had a footnote mark or a status letter.
        bounds: How many were bounds, as <0.5 is. They count only among varied numbers, or where
            the caller knows that the column `is_numeric`.
        multiplies: Whether K and M stand for thousands and millions. The caller may say so.
        evidence: The cells that only a point explains, less those that only a comma explains.
    """

    def __init__(
        self, text: pd.Series, multiplies: bool | None = None, is_numeric: bool = False
    ) -> None:
        is_bound = _matches(text, _BOUND + ".*")
        self.bounds = 0
        if is_bound.any() and (is_numeric or text[~is_bound].nunique() > FEW_LEVELS):
            self.bounds = int(is_bound.sum())
            text = text.str.replace(_BOUND, "", regex=True)
        is_plain = _matches(text, _PLAIN)
        odd = self._without_marks(text[~is_plain].dropna(), int(is_plain.sum()))
        self.multiplies = multiplies or _is_multiplied(odd, bool(is_plain.any()))
        self._factors: np.ndarray = np.ones(len(text))
        if self.multiplies:
            factors = odd.str.extract(_MULTIPLIED)[1].map(_MULTIPLIERS)
            self._factors = factors.reindex(text.index).to_numpy(float, na_value=1.0)
            odd = odd.str.replace(_MULTIPLIED, r"\1\3", regex=True)
        digits = odd.str.replace(_PARTS, r"\1\3\5", regex=True)
        digits = digits.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        self.text = text.where(is_plain, digits.reindex(text.index))
        fits = {".": is_plain.copy(), ",": _matches(self.text, GRAMMARS[","])}
        fits["."][~is_plain] = _matches(self.text[~is_plain], GRAMMARS["."])
        units = odd.str.replace(_PARTS, r"\2\4", regex=True).reindex(text.index, fill_value="")
        units = self._telling_units(units[fits["."] | fits[","]])
        self.units: list[str] = list(units.value_counts().index)
        self.has_mixed_units = (
            len(self.units) > 1 and 2 * len(units) > text.count() and self._are_quantities(units)
        )
        has_another_unit = text.index.isin(units.index[~units.isin(self.units[:1])])
        self.fits = {mark: fit & ~has_another_unit for mark, fit in fits.items()}
        self.is_number = self.fits["."] | self.fits[","]
        self.evidence = int(self.fits["."].sum()) - int(self.fits[","].sum())

    def _without_marks(self, text: pd.Series, plain_cells: int) -> pd.Series:
        """With a plain minus in front, and no footnote mark or status letter."""
        self.footnotes = int(text.str.count(_FOOTNOTE).sum())
        text = text.str.replace("[−–]", "-", regex=True).str.replace(_FOOTNOTE, r"\1", regex=True)
        unflagged = plain_cells + int(text.str.contains(r"\d$").sum())
        if unflagged >= UNFLAGGED_FRACTION * (plain_cells + len(text)) or len(text) < 3:
            self.footnotes += int(text.str.count(_STATUS).sum())
            text = text.str.replace(_STATUS, r"\1\2", regex=True)
        return text.str.replace(_TRAILING_MINUS, r"-\1", regex=True)

    def _telling_units(self, units: pd.Series) -> pd.Series:
        """A zero needs no unit, and a lone currency sign is often left off."""
        spellings = list(units.unique())
        if any(spellings):
            units = units.map({unit: _plain_unit(unit) for unit in spellings})
        self.is_money = bool(re.fullmatch(f"(?i:{_SIGN})", "".join(units.unique())))
        return units[(units != "") | ((self.text[units.index] != "0") & (not self.is_money))]

    def _are_quantities(self, units: pd.Series) -> bool:
        """A name such as "29 Palms" or "5th Ward" is none: its number never varies."""
        quantities = self.text[units.index][~units.str.match("(st|nd|rd|th) ").astype(bool)]
        return quantities.nunique() > units[quantities.index].nunique()

    @property
    def decimal(self) -> str | None:
        """The mark that the cells show, if they show one."""
        if not self.evidence:
            return None
        return "." if self.evidence > 0 else ","

    def values(self, decimal: str) -> np.ndarray:
        group = "," if decimal == "." else r"\."
        digits = self.text[self.fits[decimal]].str.replace(rf"^\+|{group}|{_GAP}", "", regex=True)
        numbers = digits.str.replace(",", ".").astype("float64[pyarrow]")
        values = np.full(len(self.text), np.nan)
        values[self.fits[decimal]] = numbers.to_numpy(float)
        return np.asarray(values * self._factors)


def _plain_unit(unit: str) -> str:
    """Without case or plural, but mW is not MW."""
    return unit if re.fullmatch("[mM].?", unit) else re.sub(r"(?<=\w\w)s?\.?$", "", unit.lower())


def likely_markers(values: np.ndarray) -> dict[float, int]:
    """Repeated values far outside the rest, with their counts."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    found = {}
    for end, inner in ((0, 1), (-1, -2)) if len(levels) > 3 else ():
        value = levels[end]
        rest = np.delete(levels, end)
        far = abs(value - levels[inner]) > FAR * rest.std() or (value < -8 and rest.min() >= 0)
        if far and counts[end] > 1:
            found[float(value)] = int(counts[end])
    return found


def sentinels_in(values: np.ndarray) -> np.ndarray:
    """A mask of the values that look like -999 or -9999."""
    low = np.unique(values[values <= -999])
    return np.isin(values, [value for value in low if re.fullmatch(_SENTINEL, f"{value:.7g}")])


def floor_of(values: np.ndarray) -> float:
    """Below this, a sentinel is too far from the other values to be one of them."""
    rest = values[~np.isnan(values) & ~sentinels_in(values)]
    return 0.0 if not len(rest) or rest.min() >= 0 else float(rest.min() - FAR * rest.std())
