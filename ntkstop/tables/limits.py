"""How large a table may be."""

LIMITS = {"MiB": 256, "cells": 20_000_000, "inputs": 2000}


def require_at_most(count: float, kind: str) -> None:
    if count > LIMITS[kind]:
        raise ValueError(
            f"The table is over the limit of {LIMITS[kind]:,} {kind}. Use fewer rows, --drop "
            "columns, or pass arrays to ntkstop.recommend_width."
        )
