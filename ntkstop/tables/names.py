"""Naming columns, and finding the one that the user means."""

import difflib
import re
import unicodedata
from collections import Counter

import pandas as pd

from ntkstop.runtime.errors import InputError


def is_unnamed(name: str) -> bool:
    """pandas gives this name to a saved index when it reads one."""
    return bool(re.fullmatch(r"|Unnamed: 0(\.\d+)?", name))


def with_distinct_names(frame: pd.DataFrame) -> pd.DataFrame:
    names = [name or f"column {i}" for i, name in enumerate(frame.columns, 1)]
    counts = Counter(names)
    names = [
        f"{name} (column {i})" if counts[name] > 1 else name for i, name in enumerate(names, 1)
    ]
    return frame.set_axis(names, axis=1)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_column(wanted: str | int, names: list[str], unnumbered: int = 0) -> str:
    """By its name, by its position from 1 (from −1 at the end), or as "first" or "last".

    The first `unnumbered` columns may be a saved index, and have no position.
    """
    key = folded(str(wanted))
    if isinstance(wanted, str):
        matches = [wanted] if wanted in names else [n for n in names if folded(n) == key]
        if len(matches) == 1:
            return matches[0]
    key = {"first": "1", "last": "-1"}.get(key, key)
    if re.fullmatch(r"-?[0-9]+", key):
        names = names[unnumbered:]
        if not 0 < abs(int(key)) <= len(names):
            raise InputError(f"There is no column {key}: positions run from 1 to {len(names)}.")
        return names[int(key) - (int(key) > 0)]
    close = [name for name in names if key and key in folded(name)]
    close = close or difflib.get_close_matches(str(wanted), names, 2)
    listed = f"The columns are {', '.join(map(repr, names[:30]))}{' …' * (len(names) > 30)}."
    hint = f"Did you mean {' or '.join(map(repr, close[:3]))}?" if close else listed
    raise InputError(f"There is no column {wanted!r}. {hint}")
