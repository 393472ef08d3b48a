"""Numbers and missing values as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

MISSING = {
    "",
    "?",
    "-",
    "--",
    ".",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "nat",
    "null",
    "none",
}
_MINUS, _UNITS, _GAPS = "[−–]", r"\s?[$€£¥%]\s?", "[ '’\u00a0\u202f\u2009]"


def _grammar(decimal: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{group}|{_GAPS})[0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{decimal}[0-9]*)?|{decimal}[0-9]+)(?:[eE][+-]?[0-9]+)?"


GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_ANY_NUMBER = re.compile("|".join(GRAMMARS.values()))


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool) and cell == cell
    return bool(_ANY_NUMBER.fullmatch(re.sub(_UNITS, "", re.sub(_MINUS, "-", cell.strip()))))


class NumberText:
    """A column of text, read under both decimal marks until one is settled."""

    def __init__(self, text: pd.Series) -> None:
        text = text.str.replace(_MINUS, "-", regex=True).str.replace(_UNITS, "", regex=True)
        self.text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        self.fits = {
            mark: self.text.str.fullmatch(grammar).to_numpy(bool, na_value=False)
            for mark, grammar in GRAMMARS.items()
        }

    @property
    def count(self) -> int:
        return int((self.fits["."] | self.fits[","]).sum())

    @property
    def evidence(self) -> int:
        """Cells that only a point explains, less those that only a comma explains."""
        return int(self.fits["."].sum()) - int(self.fits[","].sum())

    def ambiguous(self, marks: str) -> pd.Series:
        """The cells, such as 1,234, that hold one of `marks` and can be read both ways."""
        both = self.text[self.fits["."] & self.fits[","]]
        return both[both.str.contains(f"[{marks}]")]

    def values(self, decimal: str) -> np.ndarray:
        group = "," if decimal == "." else r"\."
        digits = self.text[self.fits[decimal]].str.replace(f"{group}|{_GAPS}", "", regex=True)
        values = np.full(len(self.text), np.nan)
        values[self.fits[decimal]] = digits.str.replace(",", ".").to_numpy(object).astype(float)
        return values


def shared_decimal(columns: Iterable[NumberText]) -> str | None:
    """The decimal mark of a file, if its columns show one and agree."""
    marks = {"." if column.evidence > 0 else "," for column in columns if column.evidence}
    return marks.pop() if len(marks) == 1 else None
