"""Which of a loss's subtractions are its residuals."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntkstop.kernels.graph import sources_first
from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.differences import Difference, DifferenceReplay, Site
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.rows import Array, on_host

# How many batches are read, at most, to see a target change.
TRIAL_BATCHES = 64
# Slopes that differ by less than this share are equal.
SLOPE_TOLERANCE = 0.05
_CLASS_LOSSES = ("NllLoss", "BinaryCrossEntropy", "MultiMarginLoss", "SoftMargin")


class NoResidualError(ValueError):
    pass


class BroadcastError(ValueError):
    pass


@dataclass
class LossTerms:
    """The residuals of a loss, by their places in the code.

    Attributes:
        errors: A typical error at each, at which the loss's slope gives the weights.
        learned: Those whose weights come from the model, as a variance head's do.
        one_sided: Whether errors of the two signs cost differently.
        has_classes: Whether a loss on classes stands beside them.
    """

    errors: dict[Hashable, float] = field(default_factory=dict)
    learned: set[Hashable] = field(default_factory=set)
    one_sided: bool = False
    has_classes: bool = False


def _behind(node: Any) -> set[Any]:
    return set() if node is None else {found for found, _ in sources_first(node)}


def other_batches(batches: Batches) -> Iterator[Fresh]:
    for number in range(1, min(len(batches), TRIAL_BATCHES)):
        yield batches.fresh(number)
    if len(keys := batches.source.batch_keys[0]) >= 4 and len(batches) == 1:
        yield batches.of_keys(keys[len(keys) // 2 :])


def same_values(first: Tensor, second: Tensor) -> bool:
    first = first.detach()
    second = second.detach().to(first.device)
    if first.shape == second.shape:
        return bool(((first == second) | (first.isnan() & second.isnan())).all())
    if not (first.numel() and second.numel()):
        return False
    # zeros_like grows with the batch.
    value = first.flatten()[0]
    return bool((first == value).all() & (second == value).all())


def _from_the_data(
    replayer: Replayer, batches: Batches, found: dict[Site, Difference]
) -> set[Site]:
    """Those whose target changes with the batch. A penalty's does not."""
    unchanged, compared = set(found), False
    for batch in other_batches(batches):
        if not unchanged:
            break
        other, compared = replayer.run(batch).found, True
        unchanged = {
            s for s in unchanged if s in other and same_values(found[s].target, other[s].target)
        }
    if not compared:
        unchanged = {s for s, d in found.items() if _is_penalty_by_looks(d)}
    return set(found) - unchanged


def _is_penalty_by_looks(difference: Difference) -> bool:
    """With one batch in all: a bare weight against anything, or anything against zeros and ones."""
    source = difference.prediction.grad_fn.next_functions[0][0]  # type: ignore[union-attr]
    values = np.unique(on_host(difference.target))
    return not source.next_functions or (len(values) <= 2 and not set(values) - {0, 1})  # type: ignore[union-attr]


def _refuse_broadcast(difference: Difference) -> None:
    own, other = difference.shapes
    if math.prod(own) == math.prod(other) < difference.target.numel():
        raise BroadcastError(
            f"The loss compares a prediction of shape {own} with a target of shape {other}. They "
            f"broadcast to {tuple(difference.target.shape)}, so every row is trained against every "
            "other's target. Give both one shape, as with prediction.reshape(y.shape)."
        )


def _typical_error(difference: Difference) -> float:
    """A power of two, which is exact in any type."""
    errors = np.abs(on_host(difference.prediction - difference.target))
    errors = errors[np.isfinite(errors) & (errors > 0)]
    return float(2 ** np.ceil(np.log2(np.median(errors)))) if len(errors) else 1.0


def _slope(replayer: Replayer, batch: Fresh, site: Site, error: float) -> Array:
    slope = replayer.run(batch, errors={site.code: error}).slopes().get(site)
    return np.zeros(1) if slope is None else np.nan_to_num(on_host(slope.real), posinf=0, neginf=0)


def _differ(first: Array, second: Array, tolerance: float) -> bool:
    if first.shape != second.shape:
        return True
    return bool(np.abs(first - second).sum() > tolerance * np.abs(first).sum())


def _add_if_residual(
    terms: LossTerms, replayer: Replayer, batch: Fresh, site: Site, error: float
) -> bool:
    """A residual is pushed back towards zero from both sides."""
    over, under = _slope(replayer, batch, site, error), -_slope(replayer, batch, site, -error)
    if not (over.sum() > 0 and under.sum() > 0):
        return False
    terms.errors[site.code] = error
    terms.one_sided |= _differ(over, under, SLOPE_TOLERANCE)
    with replayer.nudged():
        other = _slope(replayer, batch, site, error)
    if _differ(over * other.sum(), other * over.sum(), SLOPE_TOLERANCE**3):
        terms.learned.add(site.code)
    return True


def _in_graph(replay: DifferenceReplay) -> tuple[set[Any], dict[Site, Difference]]:
    graph = _behind(None if replay.loss is None else replay.loss.grad_fn)
    return graph, {site: found for site, found in replay.found.items() if found.node in graph}


def _terms_in(replayer: Replayer, batches: Batches, batch: Fresh) -> LossTerms:
    graph, found = _in_graph(replayer.run(batch))
    from_data = _from_the_data(replayer, batches, found)
    terms, inside_model, residuals = LossTerms(), set[Any](), []
    # From the loss backwards: what lies behind a residual is the model's own business.
    for site, difference in reversed(found.items()):
        if site not in from_data or difference.node in inside_model:
            continue
        error = _typical_error(difference)
        if site.code in terms.errors or _add_if_residual(terms, replayer, batch, site, error):
            _refuse_broadcast(difference)
            inside_model |= _behind(difference.node)
            residuals.append(difference)
    # Not `name()`: on torch 2.6 it fails for a custom function whose graph is gone.
    names = (type(node).__name__ for node in graph - inside_model)
    terms.has_classes = any(name.startswith(_CLASS_LOSSES) for name in names)
    # A focal loss subtracts its labels too, and is no regression.
    if terms.has_classes and all(np.isin(on_host(d.target), (0, 1)).all() for d in residuals):
        raise NoResidualError("The loss is on classes.")
    return terms


def find_terms(replayer: Replayer, batches: Batches) -> LossTerms:
    """Call it inside `replayer.measuring()`."""
    # The first batches may have no label at all.
    for number in range(min(len(batches), int(TRIAL_BATCHES**0.5))):
        if (terms := _terms_in(replayer, batches, batches.fresh(number))).errors:
            return terms
    last = [*_in_graph(replayer.run(batches.fresh(0)))[1].values()][-1:]
    if last and last[0].target.numel() > 1 and len(torch.unique(last[0].target)) == 1:
        raise NoResidualError("y is constant, or the loss subtracts no target from a prediction.")
    raise NoResidualError("The training loss subtracts no target from a prediction.")
