"""How large a table may be."""

from ntkstop.runtime.errors import InputError

LIMITS = {"MiB": 256, "cells": 20_000_000, "inputs": 2000}
# Nobody names more columns than this on a command line.
_DROPPABLE = 100


def require_at_most(count: float, kind: str, remedy: str = "Save fewer rows or columns") -> None:
    if count > LIMITS[kind]:
        raise InputError(
            f"The table is over the limit of {LIMITS[kind]:,} {kind}. {remedy}, or pass arrays to "
            "ntkstop.recommend_width."
        )


def require_size(rows: int, columns: int, dropped: int) -> None:
    """Call it before the cells are parsed. One of the columns is the target."""
    inputs = columns - dropped - 1
    few_over = inputs <= LIMITS["inputs"] + _DROPPABLE
    require_at_most(inputs, "inputs", "--drop some columns" if few_over else "Save fewer columns")
    require_at_most(rows * columns, "cells")
