"""`groups=`: a label for each row of the data set, such as its patient."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence, Set, Sized
from typing import Any

import numpy as np
from torch.utils.data import Subset

from ntkstop.runtime.aliases import DataSet, Groups, Key
from ntkstop.runtime.errors import InputError, InputTypeError
from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import require_groups

NO_INDEX = (
    "groups= needs rows with an index to match its labels to, and these have none: they come from "
    "a stream or from ready-made batches, the loader reorders them, or the loss is taken over "
    "their nodes or tokens. Train on a DataLoader over an indexable data set, or pass data=(x, y)."
)


def _plain(label: Any) -> Any:
    """Tensors hash by identity, and a row of a table, such as (site, patient), not at all."""
    if hasattr(label, "tolist"):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return tuple(map(_plain, label))
    return label


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA refuses to say
        return True


def as_labels(groups: Groups, rule: str) -> list[Hashable] | None:
    if groups is None:
        return None
    if rule != "adaptive":
        raise InputError(f"rule={rule!r} is for independent rows. With groups, use 'adaptive'.")
    if isinstance(groups, str | bytes | Mapping | Set) or not isinstance(groups, Sized):
        raise InputTypeError(
            f"groups must hold one label for each row, in their order; got a "
            f"{type(groups).__name__}. Pass a list, an array, a tensor or a pandas column."
        )
    table: Any = groups
    if hasattr(table, "columns"):  # a data frame
        table = table.to_numpy(object)
    labels = list(_plain(table) if hasattr(table, "tolist") else map(_plain, table))
    missing = [row for row, label in enumerate(labels) if _is_missing(label)]
    if missing:
        raise InputError(
            f"groups has no label for {len(missing)} of {len(labels)} rows, first for row "
            f"{missing[0]}. Give each such row a label of its own, or drop it."
        )
    for label in labels:
        if not isinstance(label, Hashable):
            raise InputTypeError(
                f"groups holds a {type(label).__name__}. Use numbers or strings as labels."
            )
    return labels


def labels_at(labels: list[Hashable], keys: Sequence[Key], dataset: DataSet) -> list[Hashable]:
    """The labels of the rows `keys` of `dataset`.

    The labels may be those of the data set that a `Subset` was cut from, which is tried first.
    """
    if not all(type(key) is int for key in keys) or not isinstance(dataset, Sized):
        raise InputError(NO_INDEX)
    rows = np.array(keys, int)
    labelled_rows = None
    lengths = []
    while True:
        lengths.append(len(dataset))
        if len(dataset) == len(labels):
            labelled_rows = rows
        if not isinstance(dataset, Subset):
            break
        rows = np.asarray(dataset.indices)[rows]
        dataset = dataset.dataset
    if labelled_rows is None:
        raise InputError(
            f"groups has {len(labels)} labels, and the data set has "
            f"{' or, uncut, '.join(map(str, lengths))} rows. Give one label for each row."
        )
    return [labels[row] for row in labelled_rows]


def numbered(labels: list[Hashable]) -> Array:
    """The number of each row's group."""
    number_of: dict[Hashable, int] = {}
    numbers = np.array([number_of.setdefault(label, len(number_of)) for label in labels])
    require_groups(len(number_of))
    return numbers


def group_numbers(groups: Groups, rows: int, rule: str) -> Array | None:
    """The same for the rows of a table, from the user's `groups`."""
    labels = as_labels(groups, rule)
    if labels is None:
        return None
    return numbered(labels_at(labels, range(rows), range(rows)))
