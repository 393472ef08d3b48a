"""Finding the network's outputs f in a training step, and running the loss on other values."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.readers.slope.loss_graph import LossGraph, Output
from ntkstop.readers.subtraction.search import other_batches, same_values
from ntkstop.replay.layout import Edge
from ntkstop.replay.replayer import Replayer
from ntkstop.replay.watcher import Replay, ReplayFinished, caller


@dataclass(frozen=True)
class Call:
    """A tensor's first differentiable use: as an argument of the `turn`-th such call on a line."""

    code: Hashable
    name: str
    turn: int
    argument: int | str


class _CallReplay(Replay):
    """Finds the first use of every tensor in the graph."""

    found: dict[Edge, Call]

    def __init__(self) -> None:
        super().__init__()
        self._turns: Counter[Hashable] = Counter()

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        arguments = _arguments_by_call(self._turns, name, args, kwargs)
        # Before the call, which may work in place.
        edges = {
            call: (value.grad_fn, value.output_nr)
            for call, value in arguments.items()
            if isinstance(value, Tensor)
        }
        result = func(*args, **kwargs)
        if torch.is_grad_enabled() and _is_differentiable(result):
            for call, edge in edges.items():
                self.found.setdefault(edge, call)
        return result


def _is_differentiable(result: Any) -> bool:
    parts = result if isinstance(result, tuple | list) else [result]
    return any(getattr(part, "requires_grad", False) for part in parts)


def _arguments_by_call(
    turns: Counter[Hashable], name: str, args: Any, kwargs: dict[str, Any]
) -> dict[Call, Any]:
    """It counts one more turn of `name` on the user's line."""
    code = caller()
    turns[code, name] += 1
    arguments: list[tuple[Any, Any]] = [*enumerate(args), *kwargs.items()]
    return {Call(code, name, turns[code, name], key): value for key, value in arguments}


class OutputReplay(Replay):
    """Finds each f, and ends there. Or the loss goes on with `probe(call, f)` in its place."""

    found: dict[Call, Tensor]

    def __init__(
        self, calls: Collection[Call], probe: Callable[[Call, Tensor], Tensor] | None = None
    ) -> None:
        super().__init__()
        self.probes: dict[Call, Tensor] = {}
        self._calls = calls
        self._names = {call.name for call in calls}
        self._probe = probe
        self._turns: Counter[Hashable] = Counter()
        # By the identity of each f: that f, which keeps its identity from reuse, and its stand-in.
        self._swaps: dict[int, tuple[Tensor, Tensor]] = {}

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in self._names:
            for call, value in _arguments_by_call(self._turns, name, args, kwargs).items():
                if call in self._calls:
                    self._take(call, value)
        if self._swaps:
            args = self._swapped(args)
            kwargs = {key: self._swapped(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)

    def run(self, loss: Callable[[], Any]) -> None:
        super().run(loss)
        self._swaps.clear()

    def _take(self, call: Call, f: Tensor) -> None:
        # Later lines may work in place, on f or on what stands in for it. So both are copied.
        if self._probe is None:
            self.found[call] = f.clone()
            if len(self.found) == len(self._calls):
                raise ReplayFinished
            return
        self.found[call] = self._swapped(f)
        self.probes[call] = self._probe(call, f.detach()).requires_grad_()
        self._swaps[id(f)] = f, self.probes[call].clone()

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        if id(value) in self._swaps:
            _, stand_in = self._swaps[id(value)]
            return stand_in
        return value

    def slopes(self) -> dict[Call, Tensor]:
        """The loss's gradient at each probe that it depends on."""
        return self.slopes_at(self.probes, retain_graph=False)


def _outputs_in(
    replayer: Replayer, batch: CachedBatch, links: Collection[str]
) -> dict[Call, Output]:
    replay = replayer.play(batch, _CallReplay)
    if replay.loss is None or replay.loss.grad_fn is None:
        return {}
    graph = LossGraph(replay.loss.grad_fn, links)
    outputs = {}
    for end, end_links in graph.ends().items():
        # One call may make several nodes, and only its arguments can be exchanged.
        behind = [edge for edge in graph.stem(end) if edge in replay.found]
        ahead = [
            edge for edge in replay.found if edge[0] in graph.nodes and end in graph.stem(edge)
        ]
        arguments = behind + ahead
        if arguments:
            outputs[replay.found[arguments[0]]] = graph.output(arguments[0], end_links)
    return outputs


def _has_a_class_for_each_row(output: Output) -> bool:
    """By its looks, for batches whose size cannot be varied. A row may be no class of its own."""
    if output.axis is None or output.is_of_a_layer:
        return False
    classes = output.shape[output.axis]
    return math.prod(output.shape) // classes - classes in (0, 1)


def find_outputs(
    replayer: Replayer, batches: Batches, batch: CachedBatch, links: Collection[str]
) -> dict[Call, Output]:
    """Call it inside `replayer.measuring()`. With no `links`, the last layers give the f."""
    outputs = _outputs_in(replayer, batch, links)
    keys = batches.source.batch_keys[0]
    if batches.source.is_filled and any(map(_has_a_class_for_each_row, outputs.values())):
        return _outputs_in(replayer, batch, ())
    if len(keys) > 3:
        other: CachedBatch | None = batches.of_keys(keys[: len(keys) // 2])
    else:
        other = next(other_batches(batches), None)
    if other is None or not outputs:
        return outputs
    these = replayer.play(batch, lambda: OutputReplay(outputs)).found
    those = replayer.play(other, lambda: OutputReplay(outputs)).found
    for call, f in those.items():
        axis = outputs[call].axis
        if axis is not None and f.shape[axis] != outputs[call].shape[axis]:
            # A contrastive loss has a class for each row, and a pointer one for each token.
            return _outputs_in(replayer, batch, ())
    # A penalty on the weights is the same in every batch.
    penalties = {call for call in those if same_values(these[call], those[call])}
    return {call: output for call, output in outputs.items() if call not in penalties} or outputs
