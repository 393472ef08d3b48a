"""Finding the network's outputs f in a training step: where the model ends and the loss begins.

From the loss backwards, that is at the first link, such as a softmax, or else at the first layer.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from ntkstop.kernels.graph import sources_first
from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.layout import Edge, chain, kind_of
from ntkstop.residuals.likelihoods import CATEGORICAL, LINKS, Likelihood
from ntkstop.residuals.replay import Known, Replay, caller
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import other_batches, same_values
from ntkstop.runtime.internals import output_shape, saved, saved_axis

_LINEAR_MAPS = {
    "Mm",
    "Addmm",
    "Bmm",
    "Baddbmm",
    "Mv",
    "Addmv",
    "Linear",
    "Convolution",
    "Embedding",
}
# In the metadata of a node, it says that the user's `forward` ended there.
MARK = "ntkstop's output"


@dataclass(frozen=True)
class Call:
    """A tensor's first differentiable use: as an argument of the `turn`-th such call on a line."""

    code: Hashable
    name: str
    turn: int
    argument: int | str


@dataclass(frozen=True)
class Output:
    """An f, with its classes or channels along `axis`, and what its links suggest that it is.

    One that `is_of_a_layer` comes from a single linear map, and not from a product of two towers.
    """

    shape: tuple[int, ...]
    axis: int | None
    likelihoods: tuple[Likelihood, ...]
    is_of_a_layer: bool


class _CallReplay(Replay):
    """Finds the first use of every tensor in the graph."""

    found: dict[Edge, Call]

    def __init__(self) -> None:
        super().__init__()
        self._turns = Counter[Hashable]()

    def call(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self._turns[code := caller(), name] += 1
        arguments: list[tuple[Any, Any]] = [*enumerate(args), *kwargs.items()]
        edges = {key: (v.grad_fn, v.output_nr) for key, v in arguments if isinstance(v, Tensor)}
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else [result]
        if torch.is_grad_enabled() and any(getattr(r, "requires_grad", False) for r in results):
            for key, edge in edges.items():
                self.found.setdefault(edge, Call(code, name, self._turns[code, name], key))
        return result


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
            self._turns[code := caller(), name] += 1
            arguments: list[tuple[Any, Any]] = [*enumerate(args), *kwargs.items()]
            for key, f in arguments:
                if (call := Call(code, name, self._turns[code, name], key)) in self._calls:
                    self._take(call, f)
        if self._swaps:
            args, kwargs = self._swapped(args), {k: self._swapped(v) for k, v in kwargs.items()}
        return func(*args, **kwargs)

    def run(self, loss: Callable[[], Any]) -> None:
        super().run(loss)
        self._swaps.clear()

    def _take(self, call: Call, f: Tensor) -> None:
        # Later lines may work in place, on f or on what stands in for it.
        self.found[call] = f.clone() if self._probe is None else f
        if self._probe is not None:
            torch.set_grad_enabled(True)  # the model may have run without; the caller resets it
            self.probes[call] = self._probe(call, f.detach()).requires_grad_()
            self._swaps[id(f)] = f, self.probes[call].clone()
        elif len(self.found) == len(self._calls):
            raise Known

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        return self._swaps[id(value)][1] if id(value) in self._swaps else value

    def slopes(self) -> dict[Call, Tensor]:
        """The loss's gradient at each probe that it depends on."""
        if not self.probes or self.loss is None or not self.loss.requires_grad:
            return {}
        probes = list(self.probes.values())
        found = torch.autograd.grad(self.loss.sum(), probes, allow_unused=True)
        return {call: g for call, g in zip(self.probes, found, strict=True) if g is not None}


class _Graph:
    """A layer is a linear map with a weight: only one of its operands comes from another layer."""

    def __init__(self, root: Any, links: Collection[str]) -> None:
        self.nodes, self._links = dict(sources_first(root)), links
        self.layers, self._deep = set[Any](), set[Any]()
        self._marked = {node for node in self.nodes if MARK in node.metadata}
        for node, inputs in self.nodes.items():
            deep = sum(source in self._deep for source, _ in inputs)
            if (kind_of(node) in _LINEAR_MAPS and deep <= 1) or node in self._marked:
                self.layers.add(node)
            if deep or node in self.layers:
                self._deep.add(node)

    def _is_link(self, node: Any) -> bool:
        # A function with a backward pass of its own, such as a fused head, hides what it does.
        is_opaque = isinstance(node, torch.autograd.function.BackwardCFunction)
        return (kind_of(node) in self._links or is_opaque) and self.nodes[node][0][0] is not None

    def stem(self, edge: Edge) -> list[Edge]:
        """`edge`, and the tensors that it came from one by one, as far as a layer's output."""
        edges = chain(edge)
        return edges[: 1 + len(list(takewhile(lambda e: e[0] not in self.layers, edges)))]

    def ends(self) -> dict[Edge, list[Any]]:
        """Where the ways back from the loss end, each with the links that it was met through."""
        ends, reached = dict[Edge, list[Any]](), {next(reversed(self.nodes))}
        for node in filter(reached.__contains__, reversed(self.nodes)):
            for edge in self.nodes[node][: 1 if self._is_link(node) else None]:
                # A focal loss, or a softmax of a softmax, has one more link further back.
                is_last = not any(self._is_link(e[0]) for e in self.stem(edge)[:-1])
                if edge[0] in self.layers or (self._is_link(node) and is_last):
                    ends.setdefault(edge, []).extend([node] * self._is_link(node))
                elif edge[0] is not None:
                    reached.add(edge[0])
        for edge in list(ends):
            if edge in ends:
                self._drop_nested(ends, edge)
        return ends

    def _drop_nested(self, ends: dict[Edge, list[Any]], edge: Edge) -> None:
        """Of `edge` and the ends that it is computed from, only one can be an output."""
        before_a_layer = self._behind(edge[0], self.layers)
        anywhere = self._behind(edge[0], set())
        links = ends[edge]
        for other in [other for other in ends if other[0] in anywhere]:
            if other[0] in before_a_layer:  # the same output, which the loss also uses directly
                ends[other] += links
                ends.pop(edge, None)
            else:  # hidden units, with a penalty of their own
                del ends[other]

    def _behind(self, node: Any, stops: set[Any]) -> set[Any]:
        found, waiting = set[Any](), [node]
        while waiting:
            if (node := waiting.pop()) not in stops:
                waiting += (new := {s for s, _ in self.nodes[node] if s is not None} - found)
                found |= new
        return found

    def output(self, edge: Edge, links: list[Any]) -> Output:
        shape = output_shape(*edge)
        layer = self.stem(edge)[-1]
        is_of_a_layer = layer[0] in self.layers
        suggested: list[Likelihood] = []
        for link in links:
            likelihoods = LINKS.get(kind_of(link), ())
            if CATEGORICAL in likelihoods and output_shape(*self.nodes[link][0]) == shape:
                axis = saved(link, "dim")
                axis = axis if type(axis) is int else axis[0]
                return Output(shape, saved_axis(axis, len(shape)), likelihoods, is_of_a_layer)
            suggested += [kind for kind in likelihoods if kind not in (CATEGORICAL, *suggested)]
        return Output(shape, _axis_of_units(shape, layer), tuple(suggested), is_of_a_layer)


def _axis_of_units(shape: tuple[int, ...], layer: Edge) -> int | None:
    """Where a tensor of this shape still has the units or channels of the layer that it is from."""
    layer_shape = output_shape(*layer)
    axis = 1 if kind_of(layer[0]) == "Convolution" else -1
    if len(shape) < 2 or len(layer_shape) < 2 or shape[axis] != layer_shape[axis]:
        return None
    return axis % len(shape)


def _outputs_in(replayer: Replayer, batch: Fresh, links: Collection[str]) -> dict[Call, Output]:
    replay, outputs = replayer.play(batch, _CallReplay), {}
    if replay.loss is None or replay.loss.grad_fn is None:
        return {}
    graph = _Graph(replay.loss.grad_fn, links)
    for end, own in graph.ends().items():
        # One call may make several nodes, and only its arguments can be exchanged.
        ahead = [
            edge for edge in replay.found if edge[0] in graph.nodes and end in graph.stem(edge)
        ]
        for edge in [*filter(replay.found.__contains__, graph.stem(end)), *ahead][:1]:
            outputs[replay.found[edge]] = graph.output(edge, own)
    return outputs


def _has_a_class_for_each_row(output: Output) -> bool:
    """By its looks, for batches whose size cannot be varied. A row may be no class of its own."""
    if output.axis is None or output.is_of_a_layer:
        return False
    classes = output.shape[output.axis]
    return math.prod(output.shape) // classes - classes in (0, 1)


def find_outputs(
    replayer: Replayer, batches: Batches, batch: Fresh, links: Collection[str]
) -> dict[Call, Output]:
    """Call it inside `replayer.measuring()`. With no `links`, they are those of the last layers."""
    outputs = _outputs_in(replayer, batch, links)
    keys = batches.source.batch_keys[0]
    if batches.source.is_filled and any(map(_has_a_class_for_each_row, outputs.values())):
        return _outputs_in(replayer, batch, ())
    if len(keys) > 3:
        other: Fresh | None = batches.of_keys(keys[: len(keys) // 2])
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
