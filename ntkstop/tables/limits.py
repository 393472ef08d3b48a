"""How large a table may be."""

from __future__ import annotations

MAX_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000
MAX_FEATURES = 2000

_REMEDY = "Use a sample of it, or pass arrays to ntkstop.recommend_width."


def require_bytes(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise ValueError(f"The file's content is over the limit of {limit >> 20} MiB. {_REMEDY}")


def require_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"The table has {rows:,} rows of {columns:,} columns, over the limit of "
            f"{MAX_CELLS:,} cells. {_REMEDY}"
        )


def require_features(count: int) -> None:
    if count > MAX_FEATURES:
        raise ValueError(
            f"The table gives {count:,} inputs or more, over the limit of {MAX_FEATURES:,}. Leave "
            "columns out with --drop, or pass arrays to ntkstop.recommend_width."
        )
