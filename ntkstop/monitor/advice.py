"""A recommended width for the monitored rows."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ntkstop.monitor.options import Options
from ntkstop.residuals.batches import Batches, Source
from ntkstop.residuals.pairs import pair_in
from ntkstop.runtime.groups import labels_at
from ntkstop.runtime.internals import tree_map
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.rows import Rows, take_rows
from ntkstop.width.advice import WidthAdvice, recommend_width
from ntkstop.width.families import Factory

ADVISED_ROWS = 1000


def width_for(source: Source, options: Options, model: nn.Module) -> tuple[WidthAdvice, str]:
    """The advice, and a line that tells it."""
    factory = options.width_advice if callable(options.width_advice) else None
    with own_randomness(0, next(model.parameters()).device, source.owners):
        advice, rows = _advised(source, options, factory)
    layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
    in_use = max((layer.out_features for layer in layers[:-1]), default=None)
    kind = "your kind of model" if factory else "a two-layer network"
    unmet = "" if advice.met else " (no width met the rule's conditions)"
    beside = f"the width in use is {in_use}" if in_use else "this model has no hidden Linear layer"
    line = f"recommended width {advice.width}{unmet} for {kind} on {rows} rows; {beside}."
    return advice, f"ntkstop: {line}"


def _advised(source: Source, options: Options, factory: Factory | None) -> tuple[WidthAdvice, int]:
    unpack = options.unpack if options.data is None else None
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
