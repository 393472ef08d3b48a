"""The residual of any loss: its slope at the network's outputs f, which gradient descent follows.

The classes or channels of an entry are its columns, and one contrast of them gives its kernel. A
loss that is a known likelihood has the slope w (mean(f) − y), and is read in the units of y.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.constants import COLUMNS
from ntkstop.left_out import families
from ntkstop.left_out.figures import LossForm
from ntkstop.readers.classes import SparseLabels
from ntkstop.readers.reading import BatchResiduals, ErrorKind, Reading
from ntkstop.readers.slope.likelihoods import CATEGORICAL, LINKS, Likelihood
from ntkstop.readers.slope.outputs import Call, OutputReplay, find_outputs
from ntkstop.readers.slope.probes import (
    TOLERANCE,
    Probe,
    Response,
    as_residual,
    log_loss_if_foretold,
)
from ntkstop.readers.subtraction.reader import LossChangedError
from ntkstop.readers.subtraction.search import (
    NoResidualError,
    other_batches,
    subtracts_a_constant_y,
)
from ntkstop.replay.layout import Layout, compares_rows, layout_of, side_by_side
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.precision import at_least_float32
from ntkstop.runtime.rows import all_on_cpu, random_like

# The first batch may have no label at all.
SEARCHED_BATCHES = 2
# Following more numbers than this back through the graph would cost more than the model.
LARGE_OUTPUT = 2**21
# The plan of a batch stays on the device up to this size, which saves a copy at each check.
KEPT_ON_DEVICE = 2**12
# The logit of a class that an entry cannot have.
IMPOSSIBLE = -1e4


@lru_cache(maxsize=16)
def codes(classes: int, columns: int) -> Tensor:
    """(classes, columns). The mean square of a vector's product with it is its sum of squares.

    With more classes than columns, that holds on average.
    """
    if classes <= columns:
        return torch.eye(classes, columns, dtype=torch.float64, device="cpu") * math.sqrt(columns)
    draws = random_like(torch.empty(classes, columns, dtype=torch.float64, device="cpu"))
    return draws / draws.square().mean(1, keepdim=True).sqrt()


def _contrast(f: Tensor) -> Tensor:
    """Its signs add up to nothing, since a softmax does not see what all classes share."""
    if f.shape[-1] == 1:
        return f[..., 0]
    signs = random_like(f.new_empty(f.shape[-1])).argsort().remainder(2).to(f)
    return (f * (signs - signs.mean())).sum(-1)


class SlopeReader:
    """A batch's plan holds the labels of each output, in columns."""

    def __init__(self, replayer: Replayer, batches: Batches) -> None:
        self.model = replayer.model
        self.replayer = replayer
        self.is_random = replayer.is_random
        self.measuring = replayer.measuring
        self._codes: dict[Hashable, Tensor] = {}
        self.doubts: list[Doubt] = []
        self.likelihood: Likelihood | None = None
        self._probe = Probe()
        self._is_the_log_loss = False
        with self.measuring():
            numbers = range(min(len(batches), SEARCHED_BATCHES))
            if not any(self._settle(batches, batches.fresh(number)) for number in numbers):
                raise NoResidualError("It has no slope at any layer's output.")
            is_plain = self.likelihood is not None and self._is_direct
            self.may_hide_its_labels = not (is_plain or subtracts_a_constant_y(replayer, batches))
        self.error_kind = self.likelihood.error_kind if self.likelihood else ErrorKind.SLOPE
        self.family = self.likelihood.family if self.likelihood else families.SQUARED
        self._width = max(map(self._width_of, self._outputs))
        self._columns = min(COLUMNS, self._width)

    @property
    def _is_direct(self) -> bool:
        """Whether there is one f, and it comes from a single layer."""
        return [output.is_of_a_layer for output in self._outputs.values()] == [True]

    def _settle(self, batches: Batches, batch: CachedBatch) -> bool:
        if not self._settle_at(LINKS, batches, batch):
            return False
        if self._labels_vary(batches, batch) and not self._has_a_margin(batches, batch):
            return True
        # The labels enter elsewhere: before the link as in softplus(-y f), or as weights.
        was_direct = self._is_direct
        is_settled = self._settle_at((), batches, batch)
        if not was_direct or (is_settled and self._labels_vary(batches, batch, torch.sign)):
            return is_settled
        # They do seem all alike. The whole survey will tell.
        return self._settle_at(LINKS, batches, batch)

    def _has_a_margin(self, batches: Batches, batch: CachedBatch) -> bool:
        """Whether a classifier's logits are moved against the label after its last layer.

        Such logits and their gradients know the label, so they tell nothing of new rows.
        """
        if not (self.likelihood and self.likelihood.log_loss) or len(self._outputs) > 1:
            return False
        [(link, output)] = self._outputs.items()
        layers = find_outputs(self.replayer, batches, batch, links=())
        shapes = [layer.shape for layer in layers.values()]
        if link in layers or shapes not in ([output.shape], [(*output.shape, 1)]):
            return False

        def level_at_the_layer(call: Call, f: Tensor) -> Tensor:
            return f if call == link else Probe()(call, f)

        calls = [*layers, link]
        logits = self.replayer.play(batch, lambda: OutputReplay(calls, level_at_the_layer)).found
        margins = self._table(link, logits[link].detach())
        slopes = self._responses(batch)[0][link].slope
        added_losses = ((margins - margins.mean()) * slopes).sum(1)
        rounding = TOLERANCE**2 * slopes.abs().sum(1)
        return bool((added_losses >= -rounding).all() and (added_losses > rounding).any())

    def _labels_vary(
        self,
        batches: Batches,
        first_batch: CachedBatch,
        aspect: Callable[[Tensor], Tensor] = torch.clone,
    ) -> bool:
        first_labels: dict[Call, Tensor] = {}
        for batch in chain([first_batch], other_batches(batches)):
            for call, response in self._responses(batch)[0].items():
                for entries in response.chunks():
                    weights, labels = response.solved(self.likelihood, entries)
                    labels = aspect(labels[weights[:, 0] > 0])
                    if not len(labels):
                        continue
                    first = first_labels.setdefault(call, labels[0])
                    if not torch.allclose(labels, first.expand_as(labels), rtol=1e-3, atol=1e-5):
                        return True
        return False

    def _settle_at(self, links: Collection[str], batches: Batches, batch: CachedBatch) -> bool:
        """Find the outputs, name the loss if it can be named, and find a probe with a slope."""
        self._outputs = find_outputs(self.replayer, batches, batch, links)
        for other in self.replayer.turns(batches):
            self._outputs = find_outputs(self.replayer, batches, other, links) | self._outputs
        if not self._outputs:
            return False
        first, *others = (output.likelihoods for output in self._outputs.values())
        for likelihood in first:
            self.likelihood = likelihood
            if all(likelihood in other for other in others) and self._fits(likelihood, batch):
                return True
        self.likelihood = None
        self._is_the_log_loss = False
        # Where all outputs are equal, a loss on their directions has no slope.
        for spread in (0.0, 1.0):
            self._probe = Probe(spread=spread)
            slopes = self._probed(batch, self._probe).slopes().values()
            if 1e-6 < sum(float(slope.abs().sum()) for slope in slopes) < math.inf:
                return True
        return False

    def _fits(self, likelihood: Likelihood, batch: CachedBatch) -> bool:
        """Whether `likelihood`, solved at one probe, foretells the slope at another."""
        self._probe = Probe()
        responses = self._responses(batch)[0]
        if responses and likelihood.log_loss is None:  # a count is solved best near its size
            y = torch.cat([r.solved(likelihood, slice(None))[1] for r in responses.values()])
            if (y > 0).any():
                self._probe = Probe(float(y[y > 0].median().log()))
                responses = self._responses(batch)[0]
        replay = self._probed(batch, replace(self._probe, spread=1.0))
        slopes = replay.slopes()
        log_loss = 0.0
        for call, response in responses.items():
            f = self._table(call, replay.probes[call].detach())
            checked = log_loss_if_foretold(likelihood, response, f, self._table(call, slopes[call]))
            if checked is None:
                return False
            log_loss += checked
        loss = math.nan if replay.loss is None else float(replay.loss.detach().sum())
        self._is_the_log_loss = abs(loss - log_loss) < TOLERANCE * log_loss
        return bool(responses)

    @torch.enable_grad()
    def _probed(self, batch: CachedBatch, probe: Callable[[Call, Tensor], Tensor]) -> OutputReplay:
        return self.replayer.play(batch, lambda: OutputReplay(self._outputs, probe))

    def _raised(self, call: Call, f: Tensor) -> Tensor:
        turned = self._turned(call, f)
        raised = self._probe.raised_row(turned, turned.shape[-1]).expand(turned.shape)
        axis = self._column_axis(call)
        return raised[..., 0] if axis is None else raised.movedim(-1, axis)

    def _column_axis(self, call: Call) -> int | None:
        """Under an elementwise likelihood, each output is an entry, and has no columns."""
        return self._outputs[call].axis if self.likelihood in (None, CATEGORICAL) else None

    def _width_of(self, call: Call) -> int:
        axis = self._column_axis(call)
        return 1 if axis is None else self._outputs[call].shape[axis]

    def _turned(self, call: Call, f: Tensor) -> Tensor:
        """f with its columns last."""
        axis = self._column_axis(call)
        f = at_least_float32(f)
        return f[..., None] if axis is None else f.movedim(axis, -1)

    def _table(self, call: Call, f: Tensor) -> Tensor:
        f = self._turned(call, f)
        return f.reshape(math.prod(f.shape[:-1]), f.shape[-1])

    def _coded(self, values: Tensor) -> Tensor:
        kind = values.shape[1], self._columns, values.device, values.dtype
        if kind not in self._codes:
            self._codes[kind] = codes(*kind[:2]).to(values)
        return values @ self._codes[kind]

    def _responses(self, batch: CachedBatch) -> tuple[dict[Call, Response], dict[Call, Tensor]]:
        """The response of each output that has a slope, and those outputs with their graph."""
        raised = {}
        if self.likelihood is not None:
            slopes = self._probed(batch, self._raised).slopes()
            raised = {call: self._table(call, slopes[call])[:, :1].clone() for call in slopes}
            del slopes
        replay = self._probed(batch, self._probe)
        responses = {
            call: Response(self._probe, self._table(call, slope), raised.get(call))
            for call, slope in replay.slopes().items()
            if slope.numel()
        }
        return responses, {call: replay.found[call] for call in responses}

    def survey(self, batch: CachedBatch, rows: int | None) -> Reading:
        responses, found = self._responses(batch)
        if not responses:
            return Reading.empty()
        if any(map(compares_rows, found.values())):
            self.doubts = [Doubt.ROW_DIFFERENCES]
        weights = []
        targets = []
        classes = []
        plan = {}
        for call in found:
            response = responses.pop(call)
            columns = []
            for entries in response.chunks():
                weight, y = response.solved(self.likelihood, entries)
                columns.append(self._coded(y))
                weight_values, target_values = all_on_cpu(weight, columns[-1])
                weights.append(weight_values.ravel())
                targets.append(target_values)
                if self.likelihood is CATEGORICAL:
                    classes.append(SparseLabels.of(y, self._columns))
            coded = torch.cat(columns).float()
            plan[call] = coded if coded.numel() <= KEPT_ON_DEVICE else coded.cpu()
            del response
        outputs = [self._turned(call, f) for call, f in found.items()]
        predictions = torch.cat([_contrast(f).flatten() for f in outputs])
        layouts = [_layout(f, rows) for f in outputs]
        batch_residuals = self._read(batch, plan, found)
        prediction_values, residuals = all_on_cpu(predictions, batch_residuals.residuals)
        places = side_by_side(layouts, [len(y) for y in plan.values()], prediction_values)
        reading = Reading.of(
            places,
            np.concatenate(weights),
            np.vstack(targets),
            residuals,
            all(layout.by_row for layout in layouts),
            plan,
        )
        return replace(
            reading,
            predictions=predictions,
            batch_residuals=batch_residuals,
            is_one_output=self.likelihood in (None, CATEGORICAL),
            is_flat=all(layout.is_flat for layout in layouts),
            classes=SparseLabels.joined(classes) if classes else None,
        )

    def _tables(self, tensors: dict[Call, Tensor], plan: dict[Call, Tensor]) -> list[Tensor]:
        tables = [self._table(call, tensors[call]) for call in plan if call in tensors]
        if list(map(len, tables)) != list(map(len, plan.values())):
            raise LossChangedError
        return tables

    def _outputs_of(self, batch: CachedBatch, plan: dict[Call, Tensor]) -> dict[Call, Tensor]:
        return self.replayer.play(batch, lambda: OutputReplay(plan)).found

    def predictions(self, batch: CachedBatch, plan: dict[Call, Tensor]) -> Tensor:
        return torch.cat([_contrast(f) for f in self._tables(self._outputs_of(batch, plan), plan)])

    def read(self, batch: CachedBatch, plan: dict[Call, Tensor]) -> BatchResiduals:
        return self._read(batch, plan, self._outputs_of(batch, plan) if self.likelihood else {})

    def _read(
        self, batch: CachedBatch, plan: dict[Call, Tensor], found: dict[Call, Tensor]
    ) -> BatchResiduals:
        if self.likelihood is None:
            replay = self._probed(batch, lambda _, f: f.clone())
            slopes = self._tables(replay.slopes(), plan)
            residual = torch.cat([self._coded(as_residual(s, len(s))) for s in slopes])
            return BatchResiduals(residual, loss=cast(Tensor, replay.loss).detach().sum())
        tables = [f.detach() for f in self._tables(found, plan)]
        residuals = [
            y.to(f) - self._coded(self.likelihood.mean(f))
            for y, f in zip(plan.values(), tables, strict=True)
        ]
        if len(tables) == 1:
            return BatchResiduals(residuals[0], tables[0])
        padded = [F.pad(f, (0, self._width - f.shape[1]), value=IMPOSSIBLE) for f in tables]
        return BatchResiduals(torch.cat(residuals), torch.cat(padded))

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        return self.replayer.loss(batch, seed)

    def has_changed(self, batch: CachedBatch, rows: int | None, earlier: Reading) -> bool:
        reading = self.survey(batch, rows)
        if reading.is_of_the_same_loss(earlier):
            return False
        if self.likelihood or not reading.weights.size:
            return True
        # A loss with trained weights of its own, as a fused last layer, always has new slopes.
        with self.replayer.nudged():
            return self.survey(batch, rows).is_of_the_same_loss(reading)

    def is_summed(self, batches: Batches) -> bool:
        return self.replayer.is_summed(batches)

    def loss_form(
        self, batch: CachedBatch, rows: int | None, total_weight: float
    ) -> LossForm | None:
        if not self._is_the_log_loss:
            return None
        return LossForm(lambda losses: losses, lambda mean: total_weight * mean)


def _layout(f: Tensor, rows: int | None) -> Layout:
    """The layout of the entries of f, whose columns are last."""
    entries = math.prod(f.shape[:-1])
    width = f.shape[-1]
    if f.numel() > LARGE_OUTPUT and rows and entries % rows == 0:
        return Layout(np.arange(entries).reshape(rows, -1, 1), None, by_row=True, is_flat=False)
    layout = layout_of(f, rows)
    if width == 1:
        return layout
    # An entry stands where its first column does.
    places = np.where(layout.places % width == 0, layout.places // width, -1)
    return replace(layout, places=places[:, (places >= 0).any((0, 2))])
