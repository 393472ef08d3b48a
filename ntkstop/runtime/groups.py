"""`groups=`: a label for each row of the data set, such as its patient."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence, Set, Sized
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import Subset

from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import require_groups

NO_INDEX = (
    "groups= needs rows with an index to match its labels to, and these have none: they come from "
    "a stream or from ready-made batches, the loader reorders them, or the loss is taken over "
    "their nodes or tokens. Train on a DataLoader over an indexable data set, or pass data=(x, y)."
)


def _plain(label: Any) -> Any:
    """Tensors hash by identity, and a row of a table, such as (site, patient), not at all."""
    label = label.tolist() if hasattr(label, "tolist") else label
    return tuple(map(_plain, label)) if isinstance(label, list | tuple) else label


def _is_missing(label: Any) -> bool:
    return any(map(_is_missing, label)) if isinstance(label, tuple) else pd.isna(label) is True


def as_labels(groups: Any, rule: str) -> list[Hashable] | None:
    if groups is None:
        return None
    if rule != "adaptive":
        raise ValueError(f"rule={rule!r} is for independent rows. With groups, use 'adaptive'.")
    if isinstance(groups, str | bytes | Mapping | Set) or not isinstance(groups, Sized):
        raise TypeError(
            f"groups must hold one label for each row, in their order; got a "
            f"{type(groups).__name__}. Pass a list, an array, a tensor or a pandas column."
        )
    table: Any = groups.to_numpy(object) if isinstance(groups, pd.DataFrame) else groups
    labels = list(map(_plain, table.tolist() if hasattr(table, "tolist") else table))
    if missing := [row for row, label in enumerate(labels) if _is_missing(label)]:
        raise ValueError(
            f"groups has no label for {len(missing)} of {len(labels)} rows, first for row "
            f"{missing[0]}. Give each such row a label of its own, or drop it."
        )
    if odd := [label for label in labels if not isinstance(label, Hashable)]:
        raise TypeError(
            f"groups holds a {type(odd[0]).__name__}. Use numbers or strings as labels."
        )
    return labels


def labels_at(labels: list[Hashable], keys: Sequence[Any], dataset: Any) -> list[Hashable]:
    """Those of the rows `keys` of `dataset`.

    The labels may be those of the data set that a `Subset` was cut from, which is tried first.
    """
    if not all(type(key) is int for key in keys) or not isinstance(dataset, Sized):
        raise ValueError(NO_INDEX)
    found, lengths, rows = None, [], np.array(keys, int)
    while True:
        lengths.append(len(dataset))
        found = rows if len(dataset) == len(labels) else found
        if not isinstance(dataset, Subset):
            break
        rows, dataset = np.asarray(dataset.indices)[rows], dataset.dataset
    if found is None:
        raise ValueError(
            f"groups has {len(labels)} labels, and the data set has "
            f"{' or, uncut, '.join(map(str, lengths))} rows. Give one label for each row."
        )
    return [labels[row] for row in found]


def numbered(labels: list[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    found = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    require_groups(len(numbers))
    return found


def group_numbers(groups: Any, rows: int, rule: str) -> Array | None:
    """For the rows of a table."""
    labels = as_labels(groups, rule)
    return None if labels is None else numbered(labels_at(labels, range(rows), range(rows)))
