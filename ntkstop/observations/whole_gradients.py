"""A test that sees all of a row's outputs: whether parts of the rows agree on the loss's gradient.

It is a relative of the evidence-based criterion of Mahsereci, Balles, Lassner and Hennig (2017).
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.batches.source import Batches, Source, even_batches
from ntkstop.constants import GRADIENT_PARTS
from ntkstop.observations.monitored import MonitoredData
from ntkstop.reporting.progress import tracked
from ntkstop.runtime.aliases import Key
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.precision import as_real

# A larger model is seen through a random sample of so many of its weights.
SAMPLED_WEIGHTS = 2**18
# With fewer batches than this, the rows are dealt into smaller ones.
LEAST_PARTS = 5


def gradient_ratio(gradients: Tensor) -> float:
    """Σ_p w_p (Σ_b g_bp)² / Σ_p w_p Σ_b g_bp², with w_p = (Σ_b g_bp²)^(−1/2), for (parts, weights).

    It is near 1 if the parts pull at random, and falls below that as their noise is fitted.
    """
    sizes = gradients.square().sum(0).sqrt()
    shared = gradients.sum(0).square() / sizes.clamp_min(torch.finfo(sizes.dtype).tiny)
    return float(shared.sum() / sizes.sum()) if sizes.any() else 0.0


class WholeGradients:
    """The loss's gradient on each of several parts of the rows, which hold whole groups."""

    def __init__(self, monitored: MonitoredData, seed: int) -> None:
        self.monitored = monitored
        groups = monitored.groups_by_key()
        source = monitored.source.unmerged or monitored.source
        count = min(GRADIENT_PARTS, len(source.batch_keys))
        self._parts = [number % count for number in range(len(source.batch_keys))]
        must_deal = groups is not None or source.frequencies is not None or count < LEAST_PARTS
        if (must_deal or monitored.source.unmerged) and source.keys_are_rows:
            size = max(map(len, monitored.source.batch_keys))
            batch_keys, self._parts = _dealt(source, groups, max(count, 2 * LEAST_PARTS), size)
            source = replace(monitored.source, batch_keys=batch_keys)
        self._batches = monitored.batches if source is monitored.source else Batches(source, seed)
        sizes = [as_real(parameter).numel() for parameter in monitored.parameters]
        fraction = min(1.0, SAMPLED_WEIGHTS / sum(sizes))
        draws = np.random.default_rng(0)
        self._samples: list[Tensor | slice] = [slice(None)] * len(sizes)
        if fraction < 1:
            chosen = (
                draws.choice(size, math.ceil(fraction * size), replace=False) for size in sizes
            )
            device = monitored.parameters[0].device
            self._samples = [torch.from_numpy(places).to(device) for places in chosen]

    def measure(self) -> tuple[Tensor, float]:
        """(parts, weights), and the mean loss of a batch."""
        shards = self.monitored.processes.gather(self._own)
        gradients = torch.cat([gradients for gradients, _ in shards])
        return gradients, float(np.mean([loss for _, loss in shards]))

    def _own(self) -> tuple[Tensor, float]:
        parameters = self.monitored.parameters
        sums: dict[int, Tensor] = {}
        losses = []
        for number in tracked(range(len(self._batches)), "checking the gradients"):
            loss = self.monitored.loss(self._batches.fresh(number), seed=number)
            if loss is None or not loss.requires_grad:  # the step has skipped this batch
                continue
            gradients = torch.autograd.grad(loss.sum(), parameters, materialize_grads=True)
            pairs = zip(gradients, self._samples, strict=True)
            sampled = torch.cat([as_real(g.to_dense()).flatten()[s].float() for g, s in pairs])
            part = self._parts[number]
            sums[part] = sums[part] + sampled if part in sums else sampled
            losses.append(loss.detach().sum().float())
        if not losses:
            raise InputError(
                "The training step gives no loss with a gradient. Return the loss from it, or pass "
                "the rows as data=(x, y), with forward= and loss=."
            )
        by_part = torch.stack(list(sums.values()))
        is_alone = self.monitored.processes.size == 1
        return by_part if is_alone else by_part.cpu(), float(torch.stack(losses).mean())


def _dealt(
    source: Source, groups: dict[str, int] | None, count: int, size: int
) -> tuple[list[list[Key]], list[int]]:
    """Batches, and the part of each. A row comes about as often as training draws it."""
    keys = [key for keys in source.batch_keys for key in keys]
    labels = range(len(keys)) if groups is None else [groups.get(repr(key), -1) for key in keys]
    repeats = np.ones(len(keys), int)
    if source.frequencies is not None:
        frequencies = np.array([source.frequencies[repr(key)] for key in keys])
        repeats = np.diff(np.cumsum([0, *frequencies / frequencies.mean()]).round()).astype(int)
    # A loss on pairs of rows needs a few in each batch.
    count = max(2, min(count, len(keys) // 4))
    part_of: dict[Hashable, int] = {}
    parts: list[list[Key]] = [[] for _ in range(count)]
    for key, label, times in zip(keys, labels, repeats, strict=True):
        parts[part_of.setdefault(label, len(part_of) % count)] += [key] * times
    batches = [(keys, part) for part in range(count) for keys in even_batches(parts[part], size)]
    return [keys for keys, _ in batches], [part for _, part in batches]
