"""Which of a loss's subtractions are its residuals."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.kernels.graph import sources_first
from ntkstop.replay.differences import CallSite, Difference, DifferenceReplay
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.aliases import AutogradNode
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.preservation import tensors_in
from ntkstop.runtime.rows import Array, on_cpu

# How many batches are read, at most, to see a target change.
TRIAL_BATCHES = 64
# The first batches may have no label at all.
SEARCHED_BATCHES = 8
# Slopes that differ by less than this share are equal.
SLOPE_TOLERANCE = 0.05
_CLASS_LOSSES = ("NllLoss", "BinaryCrossEntropy", "MultiMarginLoss", "SoftMargin")


class NoResidualError(InputError):
    pass


class BroadcastError(InputError):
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

    def add(self, other: LossTerms) -> None:
        self.errors = other.errors | self.errors
        self.learned |= other.learned
        self.one_sided |= other.one_sided
        self.has_classes |= other.has_classes


def _behind(node: AutogradNode) -> set[AutogradNode]:
    """`node`, and all the nodes that it was computed from."""
    if node is None:
        return set()
    return {earlier for earlier, _ in sources_first(node)}


def other_batches(batches: Batches) -> Iterator[CachedBatch]:
    """The batches after the first. If there is only one, its second half."""
    for number in range(1, min(len(batches), TRIAL_BATCHES)):
        yield batches.fresh(number)
    keys = batches.source.batch_keys[0]
    if len(batches) == 1 and len(keys) >= 4:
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
    replayer: Replayer, batches: Batches, found: dict[CallSite, Difference]
) -> set[CallSite]:
    """The subtractions whose target changes with the batch. A penalty's does not."""
    penalties = set(found)
    has_compared = False
    for batch in other_batches(batches):
        if not penalties:
            break
        other = replayer.run(batch).found
        has_compared = True
        penalties &= set(other)
        penalties = {s for s in penalties if same_values(found[s].target, other[s].target)}
    if not has_compared:
        penalties = {site for site in found if _is_penalty_by_looks(found[site])}
    return set(found) - penalties


def _is_penalty_by_looks(difference: Difference) -> bool:
    """With one batch in all: a bare weight against anything, or anything against zeros and ones."""
    node: AutogradNode = difference.prediction.grad_fn
    source, _ = node.next_functions[0]
    is_bare_weight = not source.next_functions
    return is_bare_weight or _has_only_zeros_and_ones(difference)


def _has_only_zeros_and_ones(difference: Difference) -> bool:
    return bool(np.isin(on_cpu(difference.target), (0, 1)).all())


def _refuse_broadcast(difference: Difference) -> None:
    prediction_shape, target_shape = difference.shapes
    if math.prod(prediction_shape) == math.prod(target_shape) < difference.target.numel():
        raise BroadcastError(
            f"The loss compares a prediction of shape {prediction_shape} with a target of shape "
            f"{target_shape}. They broadcast to {tuple(difference.target.shape)}, so every row is "
            "trained against every other's target. Give both one shape, as with "
            "prediction.reshape(y.shape)."
        )


def _typical_error(difference: Difference) -> float:
    """A power of two, which is exact in any type."""
    errors = np.abs(on_cpu(difference.prediction - difference.target))
    errors = errors[np.isfinite(errors) & (errors > 0)]
    if not len(errors):
        return 1.0
    return float(2 ** np.ceil(np.log2(np.median(errors))))


def _slope(replayer: Replayer, batch: CachedBatch, site: CallSite, error: float) -> Array:
    """The loss's slope at `site`, when every entry there has this error."""
    slope = replayer.run(batch, errors={site.code: error}).slopes().get(site)
    if slope is None:
        return np.zeros(1)
    return np.nan_to_num(on_cpu(slope.real), posinf=0, neginf=0)


def _differ(first: Array, second: Array, tolerance: float) -> bool:
    if first.shape != second.shape:
        return True
    return bool(np.abs(first - second).sum() > tolerance * np.abs(first).sum())


def _add_if_residual(
    terms: LossTerms, replayer: Replayer, batch: CachedBatch, site: CallSite, error: float
) -> bool:
    """A residual is pushed back towards zero from both sides."""
    from_above = _slope(replayer, batch, site, error)
    from_below = -_slope(replayer, batch, site, -error)
    if not (from_above.sum() > 0 and from_below.sum() > 0):
        return False
    terms.errors[site.code] = error
    terms.one_sided |= _differ(from_above, from_below, SLOPE_TOLERANCE)
    with replayer.nudged():
        nudged = _slope(replayer, batch, site, error)
    # A common factor is of no account, so each is scaled by the other's sum.
    if _differ(from_above * nudged.sum(), nudged * from_above.sum(), SLOPE_TOLERANCE**3):
        terms.learned.add(site.code)
    return True


def _in_graph(replay: DifferenceReplay) -> tuple[set[AutogradNode], dict[CallSite, Difference]]:
    """The nodes of the loss's graph, and the subtractions that are among them."""
    if replay.loss is None:
        return set(), {}
    graph = _behind(replay.loss.grad_fn)
    return graph, {site: found for site, found in replay.found.items() if found.node in graph}


def _terms_in(replayer: Replayer, batches: Batches, batch: CachedBatch) -> LossTerms:
    graph, found = _in_graph(replayer.run(batch))
    from_data = _from_the_data(replayer, batches, found)
    terms = LossTerms()
    inside_model: set[AutogradNode] = set()
    residuals = []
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
    if terms.has_classes and all(map(_has_only_zeros_and_ones, residuals)):
        raise NoResidualError("The loss is on classes.")
    return terms


def subtracts_a_constant_y(replayer: Replayer, batches: Batches) -> bool:
    """Whether a target has one value and is part of the batch. A penalty makes its own zeros."""
    _, found = _in_graph(replayer.run(batches.fresh(0)))
    parts = [part for part in tensors_in(batches.stored(0)) if part.layout == torch.strided]
    for difference in found.values():
        size = math.prod(difference.shapes[1])
        value = difference.target.flatten()[:1]
        if not same_values(difference.target, value):
            continue
        if any(part.numel() == size and same_values(part, value) for part in parts):
            return True
    return False


def find_terms(replayer: Replayer, batches: Batches) -> LossTerms:
    """Call it inside `replayer.measuring()`."""
    for number in range(min(len(batches), SEARCHED_BATCHES)):
        terms = _terms_in(replayer, batches, batches.fresh(number))
        if terms.errors:
            for batch in replayer.turns(batches):
                terms.add(_terms_in(replayer, batches, batch))
            return terms
    raise NoResidualError("The training loss subtracts no target from a prediction.")
