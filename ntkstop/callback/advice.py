"""A recommended width for the monitored rows."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ntkstop.monitor.options import Options
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.pairs import Unpack, pair_in
from ntkstop.runtime.groups import labels_at
from ntkstop.runtime.internals import tree_map
from ntkstop.runtime.rows import Rows, take_rows
from ntkstop.width.advice import WidthAdvice, recommend_width

ADVISED_ROWS = 1000


def width_for(
    source: Source,
    unpack: Unpack | None,
    options: Options,
    factory: Callable[[int], nn.Module] | None,
) -> tuple[WidthAdvice, int]:
    """The advice, and the number of rows that it is for."""
    limit, batches = options.max_rows or ADVISED_ROWS, Batches(source, options.seed)
    pairs: list[tuple[Rows, Tensor]] = []
    try:
        while len(pairs) < len(batches) and sum(len(y) for _, y in pairs) < limit:
            pairs.append(pair_in(batches.fresh(len(pairs))(), unpack))
        x, y = take_rows(tree_map(lambda *parts: torch.cat(parts), *pairs), slice(limit))
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"width_advice needs rows (x, y) of one shape ({error}). Pass unpack= or data=(x, y), "
            "or leave width_advice out."
        ) from error
    if factory is None and isinstance(x, Tensor):
        x = x.reshape(len(x), -1)
    keys = [key for keys in source.batch_keys for key in keys][: len(y)]
    groups = options.groups and labels_at(options.groups, keys, source.dataset)
    advice = recommend_width(
        x, y, options.noise_variance, options.rule, options.seed, model=factory, groups=groups
    )
    return advice, len(y)
