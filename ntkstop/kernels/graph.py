"""Finding where an autograd graph hands its weights to the rows.

A weight is a trainable parameter, or any tensor that is computed from such alone and serves all
rows alike: a transpose, a normalized matrix, the embeddings of the positions.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass

from torch import Tensor

from ntkstop.runtime.aliases import AutogradNode

WEIGHT_NORM = "WeightNormInterfaceBackward0"
# CUDA's recurrent cells: the position of each bias, and of the gates that it is added to.
GATE_BIASES = {
    "ThnnFusedLstmCellBackward0": {3: 0, 4: 1},
    "ThnnFusedGruCellBackward0": {3: 0, 4: 1},
}


def _nodes(names: str) -> set[str]:
    return {f"{name}Backward0" for name in names.split()}


# Where these leave the number of entries as it was, they leave their order too.
KEEP_THE_ORDER = _nodes("View UnsafeView ReshapeAlias Unsqueeze Squeeze Slice Select Alias Clone")
# Of weights alone, these always give a weight. Any other operation may also have taken the data.
_KEEP_A_WEIGHT = {
    WEIGHT_NORM,
    *KEEP_THE_ORDER,
    *_nodes("T Transpose Permute Split SplitWithSizes Unbind ToCopy ViewAsComplex ViewAsReal"),
}


@dataclass(frozen=True)
class Junction:
    """An operation that takes weights. `inputs` gives, by position, the parameters behind each.

    If it takes nothing else that has a gradient, it may itself give a weight; `key` then names it
    in a way that holds from batch to batch. Slopes are taken at the `outputs` of `above`, which is
    the node itself unless that is a fused cell.
    """

    node: AutogradNode
    above: AutogradNode
    outputs: Collection[int]
    inputs: dict[int, frozenset[int]]
    key: Hashable | None


def sources_first(
    root: AutogradNode,
) -> Iterator[tuple[AutogradNode, tuple[tuple[AutogradNode, int], ...]]]:
    """Each node below `root` with its inputs, after all of them."""
    seen = {root}
    path = [(root, root.next_functions, iter(root.next_functions))]
    while path:
        for source, _ in path[-1][2]:
            if source is not None and source not in seen:
                seen.add(source)
                inputs = source.next_functions
                path.append((source, inputs, iter(inputs)))
                break
        else:
            yield path.pop()[:2]


def junctions(
    root: AutogradNode, numbers: dict[Tensor, int], gives_weight: set[Hashable]
) -> list[Junction]:
    """`numbers` names the parameters, and `gives_weight` holds the keys known to give a weight."""
    weights: dict[AutogradNode, frozenset[int]] = {}
    outputs: dict[AutogradNode, set[int]] = {}
    found = []
    times = Counter[Hashable]()
    for node, inputs in sources_first(root):
        if not inputs:
            if (leaf := getattr(node, "variable", None)) is not None and leaf in numbers:
                weights[node] = frozenset([numbers[leaf]])
            continue
        taken = {}
        takes_data = False
        for position, (source, number) in enumerate(inputs):
            if source in weights:
                taken[position] = weights[source]
            elif source is not None:
                takes_data = True
                if source in outputs:
                    outputs[source].add(number)
        if not taken:
            continue
        key = None
        if not takes_data and node is not root:
            kind = (node.name(), frozenset[int]().union(*taken.values()))
            times[kind] += 1
            key = (*kind, times[kind])
            if kind[0] in _KEEP_A_WEIGHT or key in gives_weight:
                weights[node] = kind[1]
                continue
        for position, gates in GATE_BIASES.get(node.name(), {}).items():
            if position in taken and inputs[gates][0] is not None:
                above, number = inputs[gates]
                found.append(Junction(node, above, [number], {position: taken.pop(position)}, None))
        if taken:
            outputs[node] = {0} if node is root else set()
            found.append(Junction(node, node, outputs[node], taken, key))
    return found
