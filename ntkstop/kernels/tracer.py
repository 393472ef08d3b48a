"""The fast path: per-row gradients of a batch from two backward passes.

Several outputs of a row share those two, and take one more each.

It is exact wherever each token of an operation serves one row, which the second pass tests. Each
parameter's result is also checked against autograd when it is first met. What fails either test,
or meets an operation that has no derivative, is left to the general path.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge

from ntkstop.kernels.graph import Junction, junctions
from ntkstop.kernels.jacobian import dense_gradients, looped_over_outputs
from ntkstop.kernels.operations import DERIVATIVES, Derivative
from ntkstop.kernels.pullback import pulled_back
from ntkstop.kernels.terms import Term, formed_term
from ntkstop.kernels.tokens import Marks, TokenRows
from ntkstop.runtime.aliases import AutogradNode
from ntkstop.runtime.precision import as_real, at_least_float32
from ntkstop.runtime.rows import random_like

# Each round finds one more operation, along every chain, that gives a weight.
MAX_ROUNDS = 16
LEARNED_BATCHES = 2
# The user is told if this fraction of the weights takes the general path.
SLOW_FRACTION = 0.1
NAMED_LAYERS = 8

GeneralPath = Callable[[Sequence[Tensor]], list[Tensor]]
NumberedTerms = Iterator[tuple[int, Term]]
GradOutputs = dict[GradientEdge, Tensor]


@dataclass(frozen=True)
class _WeightUse:
    weight: tuple[AutogradNode, int]
    parameters: frozenset[int]
    derivative: Derivative
    edge: GradientEdge
    token_rows: TokenRows
    key: Hashable  # names the use from batch to batch
    choice: int  # the derivative's place among those of its operation


@dataclass(frozen=True)
class _Trace:
    """The uses of weights that follow a derivative, and the parameters behind the others."""

    uses: list[_WeightUse]
    failed: set[int]
    marks: Marks
    unchecked: set[int]


class Tracer:
    """Per-row gradients of `parameters`, which it names by their positions in that list.

    Attributes:
        used, slow: Those that have had a gradient so far, and those that took the general path.
        has_all_rows: Whether the next outputs cover their batch. Else no layout can be assumed.
    """

    def __init__(self, parameters: Sequence[Tensor], learns_layout: bool = False) -> None:
        """With `learns_layout`, the second pass is left out where the first batches all had their
        rows in equal runs, and a later one fits that."""
        self._learns_layout = learns_layout
        self._even_batches = 0
        self.has_all_rows = True
        self._even: dict[Hashable, int | None] = {}
        self.parameters = list(parameters)
        self._numbers = {parameter: i for i, parameter in enumerate(parameters)}
        self._gives_weight: set[Hashable] = set()
        self._checked: set[int] = set()
        self.slow: set[int] = set()
        self._draws: dict[object, Tensor] = {}

    @property
    def used(self) -> set[int]:
        return self._checked | self.slow

    def slow_path_warning(self, model: nn.Module) -> str | None:
        slow = {self.parameters[i] for i in self.slow}
        fraction = sum(map(Tensor.numel, slow)) / sum(map(Tensor.numel, self.parameters))
        if fraction < SLOW_FRACTION:
            return None
        owners = (name.rpartition(".") for name, p in model.named_parameters() if p in slow)
        layers = list(
            dict.fromkeys(
                f"{o or n} ({type(model.get_submodule(o)).__name__})" for o, _, n in owners
            )
        )
        named = ", ".join(layers[:NAMED_LAYERS] + ["..."] * (len(layers) > NAMED_LAYERS))
        return (
            f"{fraction:.0%} of the trainable weights take a backward pass for each row, "
            f"which is slow: {named}. To spend less, use smaller batches or fewer rows."
        )

    def terms(self, output: Tensor, general: GeneralPath | None = None) -> NumberedTerms:
        """The gradients of each entry of the vector `output`, a parameter at a time."""
        if output.requires_grad:
            yield from self._terms(output, *self._trace(output), general)

    def terms_by_column(self, outputs: Tensor) -> Iterator[NumberedTerms]:
        """`terms` for each column of (rows, columns). Use up each before asking for the next."""
        if outputs.shape[1] == 1 or not outputs.requires_grad:
            yield from map(self.terms, outputs.unbind(1))
            return
        # With random weights, no column's gradients cancel another's.
        mixture = 1 + random_like(outputs.new_empty(outputs.shape[1])).abs()
        trace = self._trace((outputs * mixture).sum(1))[0]
        for column in outputs.unbind(1):
            grad_outputs = _grad_outputs(column.sum(), [use.edge for use in trace.uses])
            yield self._terms(column, trace, grad_outputs, None)

    def _trace(self, output: Tensor) -> tuple[_Trace, GradOutputs]:
        output = output * 1  # so that the graph's root is no weight
        marks = Marks(output, self._draws)
        knows_layout = self._even_batches >= LEARNED_BATCHES and self.has_all_rows
        if knows_layout and (found := self._as_learned(output, marks)):
            return found
        for _ in range(MAX_ROUNDS):
            known = len(self._gives_weight)
            uses, failed, grad_outputs = self._uses(output, marks)
            if len(self._gives_weight) == known:
                break
        self._learn(uses, failed, marks.rows)
        unchecked = {i for use in uses for i in use.parameters} - self._checked
        return _Trace(uses, failed, marks, unchecked), grad_outputs

    def _learn(self, uses: list[_WeightUse], failed: set[int], rows: int) -> None:
        is_even = (
            not failed and not self.slow and all(use.token_rows.owners is None for use in uses)
        )
        self._learns_layout &= is_even
        self._even_batches = (self._even_batches + (rows > 1)) * self._learns_layout
        for use in uses:
            known = self._even.setdefault(use.key, use.choice)
            self._even[use.key] = known if known == use.choice else None

    def _as_learned(self, output: Tensor, marks: Marks) -> tuple[_Trace, GradOutputs] | None:
        met = junctions(output.grad_fn, self._numbers, self._gives_weight)
        uses = []
        edges = [[GradientEdge(junction.above, i) for i in junction.outputs] for junction in met]
        grad_outputs = _grad_outputs(output.sum(), chain(*edges))
        for junction, own in zip(met, edges, strict=True):
            node = junction.node
            edge = next((edge for edge in own if edge in grad_outputs), None)
            for position in junction.inputs if edge is not None else ():
                choice = self._even.get(_key(junction, position))
                derivatives = [] if choice is None else DERIVATIVES[node.name()](node, position)
                if choice is None or edge is None or choice >= len(derivatives) or self.slow:
                    return None
                if len(derivatives[choice].tokens(grad_outputs[edge])) % marks.rows:
                    return None
                uses.append(
                    _use(junction, position, derivatives, choice, edge, TokenRows(marks.rows))
                )
        return _Trace(uses, set(), marks, set()), grad_outputs

    def _uses(self, output: Tensor, marks: Marks) -> tuple[list[_WeightUse], set[int], GradOutputs]:
        met = junctions(output.grad_fn, self._numbers, self._gives_weight)
        edges = [[GradientEdge(junction.above, i) for i in junction.outputs] for junction in met]
        plain, marked = (
            _grad_outputs(total, chain(*edges))
            for total in (output.sum(), (output * marks.values).sum())
        )
        uses = list[_WeightUse]()
        failed = set[int]()
        for junction, own in zip(met, edges, strict=True):
            pairs = {edge: (plain[edge], marked[edge]) for edge in own if edge in plain}
            if not pairs:
                continue
            followed = _followed(junction, *next(iter(pairs.items())), marks)
            uses += followed.values()
            failed.update(*(ids for i, ids in junction.inputs.items() if i not in followed))
            if junction.key is not None and not followed and _mixes_rows(pairs.values(), marks):
                self._gives_weight.add(junction.key)
        return uses, failed, plain

    def _terms(
        self, output: Tensor, trace: _Trace, grad_outputs: GradOutputs, general: GeneralPath | None
    ) -> NumberedTerms:
        failed = trace.failed
        marks = trace.marks
        unchecked = sorted(trace.unchecked - trace.failed)
        found = dense_gradients(output, [self.parameters[i] for i in unchecked], marks.values)
        expected = {
            i: at_least_float32(as_real(g)).flatten() for i, g in zip(unchecked, found, strict=True)
        }
        # A gradient that is zero but for rounding has no relative error to speak of.
        rounding = max(
            (marks.tolerance**1.5 * float(g.norm()) for g in expected.values()), default=0
        )
        for number, term in self._summed(trace, grad_outputs):
            if number in expected and not _agrees(term, marks, expected[number], rounding):
                failed.add(number)
                self._checked.discard(number)
            else:
                self._checked.add(number)
                yield number, term
        if failed:
            self.slow |= failed
            rest = [self.parameters[i] for i in sorted(failed)]
            blocks = looped_over_outputs(output, rest) if general is None else general(rest)
            yield from zip(
                sorted(failed), map(formed_term, map(at_least_float32, blocks)), strict=True
            )

    def _summed(self, trace: _Trace, grad_outputs: GradOutputs) -> NumberedTerms:
        uses = [
            use for use in trace.uses if use.parameters - trace.failed and use.edge in grad_outputs
        ]
        left = Counter(number for use in uses for number in use.parameters)
        sums: dict[int, Term] = {}
        for use in uses:
            term = use.derivative.term(at_least_float32(grad_outputs[use.edge]), use.token_rows)
            numbers = sorted(use.parameters)
            parts = pulled_back(term, *use.weight, [self.parameters[i] for i in numbers])
            for number, part in zip(numbers, parts, strict=True):
                sums[number] = sums[number] + part if number in sums else part
                left[number] -= 1
                if not left[number] and number not in trace.failed:
                    yield number, sums.pop(number)


def _grad_outputs(total: Tensor, edges: Iterable[GradientEdge]) -> GradOutputs:
    """The gradient of `total` at each edge that it depends on."""
    wanted: Any = list(dict.fromkeys(edges))
    if not wanted:
        return {}
    found = torch.autograd.grad(total, wanted, retain_graph=True, allow_unused=True)
    return {edge: g for edge, g in zip(wanted, found, strict=True) if g is not None and g.numel()}


def _key(junction: Junction, position: int) -> Hashable:
    return junction.node.name(), position, junction.inputs[position]


def _use(
    junction: Junction,
    position: int,
    derivatives: list[Derivative],
    choice: int,
    edge: GradientEdge,
    token_rows: TokenRows,
) -> _WeightUse:
    weight = junction.node.next_functions[position]
    parameters = junction.inputs[position]
    return _WeightUse(
        weight, parameters, derivatives[choice], edge, token_rows, _key(junction, position), choice
    )


def _followed(
    junction: Junction, edge: GradientEdge, grad_outputs: tuple[Tensor, Tensor], marks: Marks
) -> dict[int, _WeightUse]:
    node = junction.node
    found = {}
    found_rows: dict[Hashable, TokenRows | None] = {}
    for position in junction.inputs:
        derivatives = DERIVATIVES[node.name()](node, position) if node.name() in DERIVATIVES else []
        for choice, derivative in enumerate(derivatives):
            if derivative.axes not in found_rows:
                found_rows[derivative.axes] = marks.token_rows(
                    *map(derivative.tokens, grad_outputs)
                )
            if (token_rows := found_rows[derivative.axes]) is not None:
                found[position] = _use(junction, position, derivatives, choice, edge, token_rows)
                break
    return found


def _mixes_rows(pairs: Iterable[tuple[Tensor, Tensor]], marks: Marks) -> bool:
    return any(
        marks.token_rows(*(grad_output.flatten() for grad_output in pair)) is None for pair in pairs
    )


def _agrees(term: Term, marks: Marks, expected: Tensor, rounding: float) -> bool:
    """Whether Jᵀu from the term equals Jᵀu from autograd, for the marks u."""
    weights = marks.values.to(expected.dtype)
    if term.right is None:
        found = weights @ term.left.to(expected.dtype)
    else:
        # All rows' tokens as those of one row.
        right = (term.right * weights[:, None, None]).flatten(0, 1)[None]
        removed = None if term.removed is None else (weights @ term.removed)[None]
        found = Term(term.left.flatten(0, 1)[None], right, term.size, removed, term.along).formed()[
            0
        ]
    allowed = marks.tolerance * expected.norm() + rounding
    return found.shape == expected.shape and bool((found - expected).norm() <= allowed)
