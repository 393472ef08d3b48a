"""Finding where a likelihood takes the model's output f, and which family it is of."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.families import LINKS, Family
from ntkstop.residuals.layout import Edge, chain
from ntkstop.residuals.replay import Known, Replay, caller
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import other_batches, same_values
from ntkstop.runtime.internals import output_shape, saved, saved_axis
from ntkstop.runtime.precision import at_least_float32, to_float64
from ntkstop.runtime.rows import random_like

# So many links may fail before the search ends, and f is sought so far behind each.
FAILED_LINKS, STEPS_BEHIND = 6, 4
# The first batch may have no label at all.
SEARCHED_BATCHES = 2
TOLERANCE = 0.02
# Off zero, where hand-written losses have their kinks.
FIRST_LEVEL = 0.25


@dataclass(frozen=True)
class Use:
    """A tensor's first differentiable use: as an argument of the `turn`-th such call on a line."""

    code: Hashable
    name: str
    turn: int
    argument: int | str


@dataclass(frozen=True)
class Output:
    """An f of `family`, with any classes along `axis`. Probes are `level` + `spread` · noise."""

    family: Family
    axis: int = -1
    level: float = FIRST_LEVEL
    spread: float = 0.0

    def probe(self, f: Tensor) -> Tensor:
        values = torch.full_like(at_least_float32(f.detach()), self.level)
        return (
            values + self.spread * random_like(values) if self.spread else values
        ).requires_grad_()


class UseReplay(Replay):
    """Finds the first use of every tensor in the graph."""

    found: dict[Edge, Use]

    def __init__(self) -> None:
        super().__init__()
        self._turns = Counter[Hashable]()

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self._turns[code := caller(), name] += 1
        arguments: list[tuple[Any, Any]] = [*enumerate(args), *kwargs.items()]
        edges = {key: (v.grad_fn, v.output_nr) for key, v in arguments if isinstance(v, Tensor)}
        result = func(*args, **kwargs)
        if any(
            getattr(r, "requires_grad", False)
            for r in (result if type(result) in (tuple, list) else [result])
        ):
            for key, edge in edges.items():
                self.found.setdefault(edge, Use(code, name, self._turns[code, name], key))
        return result


class OutputReplay(Replay):
    """Finds each f, and ends there. With `probing`, the loss goes on with a probe in its place."""

    found: dict[Use, Tensor]

    def __init__(self, outputs: Mapping[Use, Output], probing: bool) -> None:
        super().__init__()
        self.probes: dict[Use, Tensor] = {}
        self._outputs, self._probing, self._turns = outputs, probing, Counter[Hashable]()
        self._names, self._swaps = {use.name for use in outputs}, dict[int, tuple[Tensor, Tensor]]()

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in self._names:
            self._turns[code := caller(), name] += 1
            arguments: list[tuple[Any, Any]] = [*enumerate(args), *kwargs.items()]
            for key, f in arguments:
                if (use := Use(code, name, self._turns[code, name], key)) in self._outputs:
                    self._take(use, f)
        if self._swaps:
            args, kwargs = (
                map(self._swapped, args),
                {k: self._swapped(v) for k, v in kwargs.items()},
            )
        return func(*args, **kwargs)

    def _take(self, use: Use, f: Tensor) -> None:
        self.found[use] = f.clone()  # later lines may work in place
        if self._probing:
            self.probes[use] = self._outputs[use].probe(f)
            self._swaps[id(f)] = f, self.probes[use].clone()
        elif len(self.found) == len(self._outputs):
            raise Known

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        return self._swaps[id(value)][1] if id(value) in self._swaps else value

    def labels(self) -> dict[Use, tuple[Tensor, Tensor, Tensor]]:
        """The slope, w and y at each probe that the loss depends on, with the classes last."""
        if not self.probes or self.loss is None or not self.loss.requires_grad:
            return {}
        probes, labels = list(self.probes.values()), {}
        slopes = torch.autograd.grad(self.loss.sum(), probes, allow_unused=True, create_graph=True)
        for use, probe, slope in zip(self.probes, probes, slopes, strict=True):
            if slope is None or not slope.requires_grad:
                continue
            family, axis = self._outputs[use].family, self._outputs[use].axis
            along = (slope.movedim(axis, -1) * family.direction(probe.movedim(axis, -1))).sum()
            (curvature,) = torch.autograd.grad(
                along, probe, retain_graph=True, materialize_grads=True
            )
            f, slope, curvature = (
                to_float64(t.detach()).movedim(axis, -1) for t in (probe, slope, curvature)
            )
            labels[use] = slope, *family.solve(f, slope, curvature)
        return labels


def _labels(replayer: Replayer, batch: Fresh, use: Use, output: Output) -> Any:
    replay = replayer.play(batch, lambda: OutputReplay({use: output}, probing=True))
    found = replay.labels().get(use)
    return found and (to_float64(replay.probes[use].detach()).movedim(output.axis, -1), *found)


def _verified(replayer: Replayer, batch: Fresh, use: Use, output: Output) -> Output | None:
    """`output`, at a level that suits its y, if its family foretells the slope somewhere else."""
    family, found = output.family, _labels(replayer, batch, use, output)
    if found and not family.is_bounded and (positive := found[3][found[3] > 0]).numel():
        output = replace(output, level=float(positive.median().log()))
        found = _labels(replayer, batch, use, output)
    other = _labels(replayer, batch, use, replace(output, spread=1.0))
    if not (found and other):
        return None
    (_, _, weight, y), (f, slope, _, _) = found, other
    known = y.isfinite() & weight.isfinite()
    in_range = (weight >= 0) & (y > -TOLERANCE) & ((y < 1 + TOLERANCE) | (not family.is_bounded))
    error = (family.slope(f, weight, y) - slope)[known].abs().sum()
    fits = in_range[known].all() and error < TOLERANCE * slope[known].abs().sum()
    return output if fits else None


def _has_labels(
    replayer: Replayer, batches: Batches, batch: Fresh, use: Use, output: Output
) -> bool:
    """A penalty's y is the same in every batch, and a contrastive loss has a class for each row."""
    y, keys = _labels(replayer, batch, use, output)[3], batches.source.batch_keys[0]
    if output.family.has_classes and len(keys) > 1:
        half = _labels(replayer, batches.of_keys(keys[: (len(keys) + 1) // 2]), use, output)
        if half and half[3].shape[-1] != y.shape[-1]:
            return False
    compared = False
    for other in filter(None, (_labels(replayer, b, use, output) for b in other_batches(batches))):
        compared = True
        if not same_values(other[3], y):
            return True
    return not compared and len(y.unique()) > 1


def _candidates(node: Any, uses: dict[Edge, Use]) -> Iterator[tuple[Use, Output]]:
    """A loss that uses f twice may cut it from the output twice, so f is also sought behind."""
    shape = output_shape(*node.next_functions[0])
    for edge in islice(chain(node.next_functions[0]), STEPS_BEHIND):
        for family in (
            LINKS[node.name().partition("Backward")[0]] if edge in uses and edge[0] else ()
        ):
            if not family.has_classes:
                yield uses[edge], Output(family)
            elif output_shape(*edge) == shape:
                axis = saved(node, "dim")
                yield (
                    uses[edge],
                    Output(family, saved_axis(axis if type(axis) is int else axis[0], len(shape))),
                )


def _outputs_in(replayer: Replayer, batches: Batches, batch: Fresh) -> dict[Use, Output]:
    """From the loss backwards. What lies behind a link that was found is the model's business."""
    replay, outputs, failures = replayer.play(batch, UseReplay), {}, 0
    waiting, seen = deque([None if replay.loss is None else replay.loss.grad_fn]), set[Any]()
    taken = set[Any]()
    while waiting and failures < FAILED_LINKS:
        node: Any = waiting.popleft()
        if node is None or node in seen:
            continue
        seen.add(node)
        sources = node.next_functions
        if (
            node.name().partition("Backward")[0] in LINKS
            and sources[0][0]
            and sources[0][0] not in taken
        ):
            for use, candidate in _candidates(node, replay.found):
                output = _verified(replayer, batch, use, candidate)
                if output and _has_labels(replayer, batches, batch, use, output):
                    outputs[use] = output
                    taken |= {edge[0] for edge in chain(sources[0])}
                    seen |= taken
                    break
            else:
                failures += 1
        waiting.extend(source for source, _ in sources)
    return outputs


def find_outputs(replayer: Replayer, batches: Batches) -> dict[Use, Output]:
    """Call it inside `replayer.measuring()`. It is empty if the loss is no known likelihood."""
    for number in range(min(len(batches), SEARCHED_BATCHES)):
        if outputs := _outputs_in(replayer, batches, batches.fresh(number)):
            return outputs
    return {}
