"""The fast path: per-row gradients of a batch from two backward passes.

It is exact wherever each token of an operation serves one row, which is tested on every batch.
Each parameter's result is also checked against autograd when it is first met. What fails either
test, or meets an operation that has no rule, is left to the general path.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ntkstop.internals import output_shape, saved
from ntkstop.kernels.graph import WEIGHT_NORM, Junction, junctions
from ntkstop.kernels.jacobian import dense_gradients, looped_over_outputs
from ntkstop.kernels.operations import RULES, Rule
from ntkstop.kernels.terms import Term, entries
from ntkstop.kernels.tokens import Layout, Marks
from ntkstop.precision import as_real, at_least_float32

# Each round finds one more operation, along every chain, that gives a weight.
MAX_ROUNDS = 16

GeneralPath = Callable[[Sequence[Tensor]], list[Tensor]]


@dataclass(frozen=True)
class _Use:
    weight: tuple[Any, int]
    parameters: frozenset[int]
    rule: Rule
    slope: Tensor
    layout: Layout


class Tracer:
    """Per-row gradients of `parameters`, which it names by their positions in that list."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self._numbers = {parameter: i for i, parameter in enumerate(parameters)}
        self._gives_weight: set[Hashable] = set()
        self._checked: set[int] = set()
        self._draws: dict[object, Tensor] = {}

    def terms(
        self, output: Tensor, general: GeneralPath | None = None
    ) -> Iterator[tuple[int, Term]]:
        """The gradients of each entry of the vector `output`, a parameter at a time."""
        if not output.requires_grad:
            return
        output = output * 1  # so that the graph's root is no weight
        marks = Marks(output, self._draws)
        for _ in range(MAX_ROUNDS):
            known = len(self._gives_weight)
            uses, failed = self._uses(output, marks)
            if len(self._gives_weight) == known:
                break
        unchecked = sorted({i for use in uses for i in use.parameters} - self._checked - failed)
        found = dense_gradients(output, [self.parameters[i] for i in unchecked], marks.values)
        expected = {
            i: at_least_float32(as_real(g)).flatten() for i, g in zip(unchecked, found, strict=True)
        }
        # A gradient that is zero but for rounding has no relative error to speak of.
        rounding = max(
            (marks.tolerance**1.5 * float(g.norm()) for g in expected.values()), default=0
        )
        for number, term in self._summed(uses, failed):
            if number in expected and not _agrees(term, marks, expected[number], rounding):
                failed.add(number)
            else:
                self._checked.add(number)
                yield number, term
        if failed:
            rest = [self.parameters[i] for i in sorted(failed)]
            blocks = looped_over_outputs(output, rest) if general is None else general(rest)
            yield from zip(sorted(failed), map(entries, map(at_least_float32, blocks)), strict=True)

    def _uses(self, output: Tensor, marks: Marks) -> tuple[list[_Use], set[int]]:
        """The uses of weights that follow a rule, and the parameters behind the others."""
        met = junctions(output.grad_fn, self._numbers, self._gives_weight)
        edges: Any = [GradientEdge(junction.node, i) for junction in met for i in junction.outputs]
        if not edges:
            return [], set()
        plain, marked = (
            torch.autograd.grad(total, edges, retain_graph=True, allow_unused=True)
            for total in (output.sum(), (output * marks.values).sum())
        )
        slopes, uses, failed = iter(zip(plain, marked, strict=True)), list[_Use](), set[int]()
        for junction in met:
            pairs = [
                pair
                for _, pair in zip(junction.outputs, slopes, strict=False)
                if pair[0] is not None
            ]
            if not pairs or not pairs[0][0].numel():
                continue
            followed = _followed(junction, pairs[0], marks)
            uses += followed.values()
            failed.update(*(ids for i, ids in junction.inputs.items() if i not in followed))
            if junction.key is not None and not followed and _mixes_rows(pairs, marks):
                self._gives_weight.add(junction.key)
        return uses, failed

    def _summed(self, uses: list[_Use], failed: set[int]) -> Iterator[tuple[int, Term]]:
        uses = [use for use in uses if use.parameters - failed]
        left = Counter(number for use in uses for number in use.parameters)
        sums: dict[int, Term] = {}
        for use in uses:
            term = use.rule.term(at_least_float32(use.slope), use.layout)
            for number, share in self._pulled_back(term, use).items():
                sums[number] = sums[number] + share if number in sums else share
            for number in use.parameters:
                left[number] -= 1
                if not left[number] and number in sums and number not in failed:
                    yield number, sums.pop(number)

    def _pulled_back(self, term: Term, use: _Use) -> dict[int, Term]:
        """From the gradients of a weight to those of the parameters that it was made of."""
        node, number = use.weight
        while node.name() in ("TBackward0", "ToCopyBackward0") and term.right is not None:
            if node.name() == "TBackward0":
                if term.size:
                    break
                term = Term(term.right, term.left)
            node, number = node.next_functions[0]
        if not node.next_functions:
            return {self._numbers[node.variable]: term}
        leaves: list[Any] = [getattr(source, "variable", None) for source, _ in node.next_functions]
        by_unit = node.name() == WEIGHT_NORM and saved(node, "dim") == 0
        if by_unit and term.tokens and not term.size and all(x in self._numbers for x in leaves):
            named = [self._numbers[leaf] for leaf in leaves]
            return dict(zip(named, _normalized(term, *leaves), strict=True))
        numbers, shape = sorted(use.parameters), output_shape(node, number)
        blocks = term.formed().reshape(len(term), *shape, -1)
        blocks = torch.view_as_complex(blocks) if blocks.shape[-1] == 2 else blocks[..., 0]
        weight: Any = [GradientEdge(node, number)]
        parameters = [self.parameters[i] for i in numbers]

        def back(block: Tensor) -> list[Tensor]:
            return dense_gradients(weight, parameters, [block])

        try:
            found = torch.vmap(back)(blocks)
        except RuntimeError:  # some operations' backward cannot be batched
            found = [torch.stack(rows) for rows in zip(*map(back, blocks), strict=True)]
        return {i: entries(at_least_float32(g)) for i, g in zip(numbers, found, strict=True)}


def _normalized(term: Term, direction: Tensor, length: Tensor) -> tuple[Term, Term]:
    """The terms of v and g, from that of g·v/‖v‖."""
    assert term.right is not None
    direction = direction.detach().flatten(1).to(term.left)
    norms = direction.norm(dim=1)
    along, factor = direction / norms[:, None], length.detach().flatten() / norms
    of_length = (term.left * (term.right @ along.T)).sum(1)
    return Term(term.left * factor, term.right, 0, of_length * factor, along), Term(of_length)


def _followed(junction: Junction, slopes: tuple[Tensor, Tensor], marks: Marks) -> dict[int, _Use]:
    node, found = junction.node, {}
    layouts: dict[Hashable, Layout | None] = {}
    for position, parameters in junction.inputs.items():
        for rule in RULES[node.name()](node, position) if node.name() in RULES else ():
            if rule.axes not in layouts:
                layouts[rule.axes] = marks.layout(*map(rule.tokens, slopes))
            if (layout := layouts[rule.axes]) is not None:
                weight = node.next_functions[position]
                found[position] = _Use(weight, parameters, rule, slopes[0], layout)
                break
    return found


def _mixes_rows(pairs: list[tuple[Tensor, Tensor]], marks: Marks) -> bool:
    return any(marks.layout(*(slope.flatten() for slope in pair)) is None for pair in pairs)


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
