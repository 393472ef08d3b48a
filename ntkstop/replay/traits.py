"""What a training step depends on besides the rows of its batch, found by trying it on a few."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ntkstop.batches.source import Batches, CachedBatch, Source
from ntkstop.replay.replayer import TURNS, Replayer
from ntkstop.runtime.internals import tree_map
from ntkstop.runtime.patches import THIS_THREAD

TRIAL_ROWS = 2
# Batches are merged until their activations take this much.
CPU_BYTES = 8 * 2**20
ACCELERATOR_BYTES = 2**30


@dataclass(frozen=True)
class StepTraits:
    """The defaults are what is assumed of a step that cannot be tried.

    Attributes:
        checkpoints: How many gradient checkpoints it passes.
        uses_index: Whether its loss depends on `batch_idx`.
        carries_state: Whether a row's loss depends on the same row of the batch before.
        most_rows: How large a batch it can be given, if its loss is a plain mean over the rows.
    """

    checkpoints: int = 0
    uses_index: bool = False
    carries_state: bool = False
    most_rows: int = 0


def traits_of(replayer: Replayer, source: Source) -> StepTraits:
    """Whatever fails here fails again, and is explained, when the loss is read."""
    traits = StepTraits()
    is_cut = source.keys_are_rows and not source.is_filled
    with suppress(Exception):
        batches = Batches(source.first_batch(TRIAL_ROWS if is_cut else None), 0)
        batch = batches.fresh(0)
        checkpoints = THIS_THREAD.checkpoints
        with replayer.measuring():
            loss, size = _loss_and_bytes(replayer, batch)
            traits = replace(traits, checkpoints=THIS_THREAD.checkpoints - checkpoints)
            following = _loss(replayer, replace(batch, index=1))
        if not math.isclose(loss, following):
            traits = replace(traits, carries_state=_carries_state(replayer, batch, following))
        if not traits.carries_state:
            traits = replace(traits, uses_index=_uses_index(replayer, batch, loss, following))
            most_rows = _room(replayer) * len(source.with_filling(batches.source.batch_keys[0]))
            most_rows //= max(1, size)
            if source.may_merge and not traits.uses_index and _is_a_mean(replayer, source):
                traits = replace(traits, most_rows=most_rows)
    return traits


def _room(replayer: Replayer) -> int:
    return CPU_BYTES if next(replayer.model.parameters()).is_cpu else ACCELERATOR_BYTES


def _loss(replayer: Replayer, batch: CachedBatch) -> float:
    loss = replayer.trial_loss(batch)
    return math.nan if loss is None else float(loss.detach().sum())


def _loss_and_bytes(replayer: Replayer, batch: CachedBatch) -> tuple[float, int]:
    """The bytes are those of the activations that autograd keeps."""
    weights = {parameter.data_ptr() for parameter in replayer.model.parameters()}
    sizes = []

    def note(saved: Tensor) -> Tensor:
        if saved.layout == torch.strided and saved.data_ptr() not in weights:
            sizes.append(saved.nbytes)
        return saved.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
        return _loss(replayer, batch), sum(sizes)


def _carries_state(replayer: Replayer, batch: CachedBatch, following: float) -> bool:
    """Running statistics and counters do not mind the order of the rows. A hidden state does."""

    def flipped(part: object) -> object:
        return part.flip(0) if isinstance(part, Tensor) and part.ndim else part

    with suppress(Exception), replayer.measuring():
        _loss(replayer, replace(batch, stored=tree_map(flipped, batch.stored)))
        return abs(_loss(replayer, replace(batch, index=1)) - following) > 1e-5 * abs(following)
    return False


def _uses_index(replayer: Replayer, batch: CachedBatch, first: float, second: float) -> bool:
    if not replayer.takes_index:
        return False
    with replayer.measuring():
        later = (_loss(replayer, replace(batch, index=i)) for i in range(2, TURNS))
        return not all(math.isclose(first, other) for other in (second, *later))


def _is_a_mean(replayer: Replayer, source: Source) -> bool:
    """Whether the loss of a batch is the mean of its halves' losses."""
    keys = source.batch_keys[0][: 2 * TRIAL_ROWS]
    parts = [keys, keys[:TRIAL_ROWS], keys[TRIAL_ROWS:]]
    batches = Batches(replace(source, batch_keys=parts, is_filled=False), 0)
    with replayer.measuring():
        whole, *halves = (_loss(replayer, replace(batches.fresh(i), index=0)) for i in range(3))
    return math.isclose(whole, sum(halves) / 2, rel_tol=1e-4)
