"""Where the model ends and the loss begins, in the autograd graph of a training step.

From the loss backwards, that is at the first link, such as a softmax, or else at the first layer.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import torch

from ntkstop.kernels.graph import sources_first
from ntkstop.readers.slope.likelihoods import CATEGORICAL, LINKS, Likelihood
from ntkstop.replay.layout import Edge, chain, kind_of
from ntkstop.runtime.aliases import AutogradNode
from ntkstop.runtime.internals import output_shape, saved, saved_axis

_LINEAR_MAPS = {
    "Mm", "Addmm", "Bmm", "Baddbmm", "Mv", "Addmv", "Linear", "Convolution", "Embedding",
}  # fmt: skip
# In the metadata of a node, it says that the user's `forward` ended there.
MARK = "ntkstop's output"


@dataclass(frozen=True)
class Output:
    """An f, with its classes or channels along `axis`, and what its links suggest that it is.

    One that `is_of_a_layer` comes from a single linear map, and not from a product of two towers.
    """

    shape: tuple[int, ...]
    axis: int | None
    likelihoods: tuple[Likelihood, ...]
    is_of_a_layer: bool


class LossGraph:
    """A layer is a linear map with a weight: only one of its operands comes from another layer.

    Attributes:
        nodes: Each node with its inputs, the loss last.
    """

    def __init__(self, root: AutogradNode, links: Collection[str]) -> None:
        self.nodes = dict(sources_first(root))
        self._root = root
        self._links = links
        self._layers: set[AutogradNode] = set()
        after_a_layer: set[AutogradNode] = set()
        for node, inputs in self.nodes.items():
            inputs_from_layers = sum(source in after_a_layer for source, _ in inputs)
            is_linear_map = kind_of(node) in _LINEAR_MAPS
            if (is_linear_map and inputs_from_layers <= 1) or MARK in node.metadata:
                self._layers.add(node)
            if inputs_from_layers or node in self._layers:
                after_a_layer.add(node)

    def _is_link(self, node: AutogradNode) -> bool:
        # A function with a backward pass of its own, such as a fused head, hides what it does.
        is_opaque = isinstance(node, torch.autograd.function.BackwardCFunction)
        if not (is_opaque or kind_of(node) in self._links):
            return False
        first_input, _ = self.nodes[node][0]
        return first_input is not None

    def stem(self, edge: Edge) -> list[Edge]:
        """`edge`, and the tensors that it came from one by one, as far as a layer's output."""
        edges = []
        for earlier in chain(edge):
            edges.append(earlier)
            if earlier[0] in self._layers:
                break
        return edges

    def _has_a_link_behind(self, edge: Edge) -> bool:
        """A focal loss has, and so has a softmax of a softmax."""
        return any(self._is_link(node) for node, _ in self.stem(edge)[:-1])

    def ends(self) -> dict[Edge, list[AutogradNode]]:
        """Where the ways back from the loss end, each with the links that it was met through."""
        ends: dict[Edge, list[AutogradNode]] = {}
        reached = {self._root}
        for node in reversed(self.nodes):
            if node not in reached:
                continue
            is_link = self._is_link(node)
            inputs = self.nodes[node]
            if is_link:  # its other inputs are labels and weights
                inputs = inputs[:1]
            for edge in inputs:
                source, _ = edge
                if source in self._layers or (is_link and not self._has_a_link_behind(edge)):
                    links = ends.setdefault(edge, [])
                    if is_link:
                        links.append(node)
                elif source is not None:
                    reached.add(source)
        for edge in list(ends):
            if edge in ends:
                self._drop_nested(ends, edge)
        return ends

    def _drop_nested(self, ends: dict[Edge, list[AutogradNode]], edge: Edge) -> None:
        """Of `edge` and the ends that it is computed from, only one can be an output."""
        before_a_layer = self._behind(edge[0], self._layers)
        anywhere = self._behind(edge[0], set())
        links = ends[edge]
        nested = [other for other in ends if other[0] in anywhere]
        for other in nested:
            if other[0] in before_a_layer:  # the same output, which the loss also uses directly
                ends[other] += links
                ends.pop(edge, None)
            else:  # hidden units, with a penalty of their own
                del ends[other]

    def _behind(self, start: AutogradNode, stops: set[AutogradNode]) -> set[AutogradNode]:
        """The nodes that `start` was computed from, as far back as the `stops`."""
        behind: set[AutogradNode] = set()
        waiting = [start]
        while waiting:
            node = waiting.pop()
            if node in stops:
                continue
            sources = {source for source, _ in self.nodes[node] if source is not None}
            waiting += sources - behind
            behind |= sources
        return behind

    def output(self, edge: Edge, links: list[AutogradNode]) -> Output:
        shape = output_shape(*edge)
        layer = self.stem(edge)[-1]
        is_of_a_layer = layer[0] in self._layers
        suggested: list[Likelihood] = []
        for link in links:
            likelihoods = LINKS.get(kind_of(link), ())
            if CATEGORICAL in likelihoods and output_shape(*self.nodes[link][0]) == shape:
                return Output(shape, _axis_of_classes(link, shape), likelihoods, is_of_a_layer)
            suggested += [kind for kind in likelihoods if kind not in (CATEGORICAL, *suggested)]
        return Output(shape, _axis_of_units(shape, layer), tuple(suggested), is_of_a_layer)


def _axis_of_classes(link: AutogradNode, shape: tuple[int, ...]) -> int:
    axis = saved(link, "dim")
    if type(axis) is not int:  # logsumexp takes several
        axis = axis[0]
    return saved_axis(axis, len(shape))


def _axis_of_units(shape: tuple[int, ...], layer: Edge) -> int | None:
    """Where a tensor of this shape still has the units or channels of the layer that it is from."""
    layer_shape = output_shape(*layer)
    axis = 1 if kind_of(layer[0]) == "Convolution" else -1
    if len(shape) < 2 or len(layer_shape) < 2 or shape[axis] != layer_shape[axis]:
        return None
    return axis % len(shape)
