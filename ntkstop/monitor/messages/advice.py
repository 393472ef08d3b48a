"""A recommended width for the monitored rows."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ntkstop.left_out import families
from ntkstop.monitor.options import Options
from ntkstop.observations.monitored import MonitoredData
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import Loss
from ntkstop.readers.pairs import pair_in
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import labels_at
from ntkstop.runtime.internals import tree_map
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.rows import Rows, take_rows
from ntkstop.width.advice import WidthAdvice, recommend_width

ADVISED_ROWS = 1000


def _binary_cross_entropy(logits: Tensor, y: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits.reshape(y.shape), y.to(logits))


def _poisson(log_rates: Tensor, y: Tensor) -> Tensor:
    return F.poisson_nll_loss(log_rates.reshape(y.shape), y.to(log_rates))


_LOSSES: dict[families.Family, Loss] = {
    families.CATEGORICAL: F.cross_entropy,
    families.BERNOULLI: _binary_cross_entropy,
    families.POISSON: _poisson,
}


def width_for(monitored: MonitoredData, options: Options) -> tuple[WidthAdvice, str]:
    """The advice, and a line that tells it."""
    factory = options.width_advice if callable(options.width_advice) else None
    source = monitored.source
    with own_randomness(0, monitored.parameters[0].device, source.owners):
        x, y, keys = _rows(monitored, options)
        if factory is None and isinstance(x, Tensor):
            x = x.reshape(len(x), -1)
        loss, y = _loss_and_targets(monitored, options, y)
        advice = recommend_width(
            x,
            y,
            options.noise_variance if loss is None and y.numel() == len(y) else None,
            options.rule,
            options.seed,
            model=factory,
            loss=loss,
            groups=options.groups and labels_at(options.groups, keys, source.dataset),
        )
    return advice, _line(advice, monitored.model, len(y), is_the_users=factory is not None)


def _rows(monitored: MonitoredData, options: Options) -> tuple[Rows, Tensor, list[object]]:
    unpack = options.hints.unpack_of_monitored
    limit = options.max_rows or ADVISED_ROWS
    source = monitored.source
    pairs: list[tuple[Rows, Tensor]] = []
    try:
        for number, keys in enumerate(source.batch_keys):
            pair = pair_in(monitored.batches.fresh(number)(), unpack)
            pairs.append(take_rows(pair, slice(len(keys))) if source.is_filled else pair)
            if sum(len(y) for _, y in pairs) >= limit:
                break
        x, y = take_rows(tree_map(lambda *parts: torch.cat(parts), *pairs), slice(limit))
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"width_advice needs rows (x, y) of one shape ({error}). Pass unpack= or data=(x, y), "
            "or leave width_advice out."
        ) from error
    return x, y, [key for keys in source.batch_keys for key in keys][: len(y)]


def _loss_and_targets(
    monitored: MonitoredData, options: Options, y: Tensor
) -> tuple[Loss | None, Tensor]:
    """The loss of the kind that training has. None is the squared error."""
    if options.loss is not None:
        return options.loss, y
    if isinstance(monitored, Observations) and monitored.has_predictions:
        family = monitored.reader.family
        is_classes = family is families.CATEGORICAL
    else:  # a custom loss, such as a focal one
        is_classes = not y.is_floating_point() and y.ndim == 1
        family = families.CATEGORICAL if is_classes else families.SQUARED
    if not y.is_floating_point():
        y = y.long() if is_classes else y.float()
    return _LOSSES.get(family), y


def _line(advice: WidthAdvice, model: nn.Module, rows: int, is_the_users: bool) -> str:
    kind = "two hidden layers" if advice.steps is None else "a two-layer network"
    kind = "your kind of model" if is_the_users else kind
    remark = ""
    if not advice.met:
        remark = " (no width met the rule's conditions)"
    elif not advice.widths_differ:
        remark = " (the widths do not differ by more than we can tell)"
    layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
    in_use = max((layer.out_features for layer in layers[:-1]), default=None)
    beside = f"the width in use is {in_use}" if in_use else "this model has no hidden Linear layer"
    return f"ntkstop: recommended width {advice.width}{remark} for {kind} on {rows} rows; {beside}."
