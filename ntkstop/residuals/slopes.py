"""The residual of any loss: its slope at the network's outputs f, which gradient descent follows.

The classes or channels of an entry are its columns, and one contrast of them gives its kernel. A
loss that is a known likelihood has the slope w (mean(f) − y), and is read in the units of y.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ntkstop.constants import COLUMNS
from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.layout import Layout, compares_rows, layout_of, side_by_side
from ntkstop.residuals.likelihoods import BERNOULLI, CATEGORICAL, Likelihood
from ntkstop.residuals.loss import LossChangedError
from ntkstop.residuals.outputs import Call, OutputReplay, find_outputs
from ntkstop.residuals.reading import SLOPE, Reading
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import NoResidualError
from ntkstop.runtime.precision import at_least_float32, to_float64
from ntkstop.runtime.rows import on_host, random_like
from ntkstop.spectral.margins import labels_in, margins_of

# The first batch may have no label at all.
SEARCHED_BATCHES = 2
TOLERANCE = 0.02
# Off zero, where hand-written losses have their kinks.
FIRST_LEVEL = 0.25
# Following more numbers than this back through the graph would cost more than the model.
LARGE_OUTPUT = 2**21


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


def _probe(level: float, spread: float, f: Tensor) -> Tensor:
    """Known values in place of f, so that the slope depends on the labels alone."""
    values = torch.full_like(at_least_float32(f), level)
    return values + spread * random_like(values) if spread else values


@dataclass(frozen=True)
class _Labels:
    """Of one output: y in columns, and for a classifier what `labels_in` finds."""

    columns: Tensor
    classes: Tensor | None


class SlopeReader:
    """A batch's plan holds the labels of each output."""

    likelihood: Likelihood | None

    def __init__(self, replayer: Replayer, batches: Batches) -> None:
        self.model, self.replayer, self.is_random = replayer.model, replayer, replayer.is_random
        self.measuring, self.doubts, self._totals = replayer.measuring, list[Doubt](), list[float]()
        self._probe = partial(_probe, FIRST_LEVEL, 0.0)
        with self.measuring():
            for batch in map(batches.fresh, range(min(len(batches), SEARCHED_BATCHES))):
                self._outputs, self.likelihood = find_outputs(replayer, batches, batch), None
                if self._outputs and self._settle(batch):
                    break
            else:
                raise NoResidualError("It has no slope at any layer's output.")
        self.error_name = self.likelihood.error_name if self.likelihood else SLOPE
        widths = [
            self._turned(c, torch.empty(o.shape, device="meta")).shape[-1]
            for c, o in self._outputs.items()
        ]
        self._columns = min(COLUMNS, max(widths))

    def _settle(self, batch: Fresh) -> bool:
        """Name the loss if it can be named, and find a probe at which it has a slope."""
        first, *others = (output.likelihoods for output in self._outputs.values())
        for self.likelihood in (k for k in first if all(k in own for own in others)):
            if self._fits(batch):
                return True
        self.likelihood, self.tells_loss = None, False
        # Where all outputs are equal, a loss on their directions has no slope.
        for self._probe in (partial(_probe, FIRST_LEVEL, spread) for spread in (0.0, 1.0)):
            sizes = [float(slope.abs().sum()) for slope in self._probed(batch).slopes().values()]
            if 1e-6 < sum(sizes) < math.inf:
                return True
        return False

    def _fits(self, batch: Fresh) -> bool:
        """Whether `likelihood`, solved at one probe, foretells the slope at another."""
        likelihood, level = self.likelihood, FIRST_LEVEL
        assert likelihood is not None
        for _ in range(1 if likelihood.log_loss else 2):  # an amount is solved best near its size
            self._probe = partial(_probe, level, 0.0)
            found = self._solved(self._probed(batch))
            amounts = torch.cat([y[y > 0] for _, y in found.values()] or [torch.ones(0)])
            level = float(amounts.median().log()) if amounts.numel() else level
        other = self._probed(batch, partial(_probe, self._probe.args[0], 1.0))
        slopes, log_loss = other.slopes(), 0.0
        for call, (weight, y) in found.items():
            f, slope = (
                to_float64(self._turned(call, t)) for t in (other.probes[call], slopes[call])
            )
            known = (y + weight).isfinite()
            error = (likelihood.slope(f.detach(), weight, y) - slope)[known].abs().sum()
            top = 1 + TOLERANCE if likelihood.log_loss else math.inf
            in_range = ((weight >= 0) & (y > -TOLERANCE) & (y < top))[known].all()
            if not (in_range and error < TOLERANCE * slope[known].abs().sum()):
                return False
            # A negative binomial looks like a Bernoulli whose labels are shares, of unlike weights.
            shares = (
                weight[(y > TOLERANCE) & (y < 1 - TOLERANCE)] if likelihood is BERNOULLI else y[:0]
            )
            if len(shares) and shares.max() > (1 + TOLERANCE) * shares.min():
                return False
            if likelihood.log_loss:
                log_loss += float((weight * likelihood.log_loss(f.detach(), y)).sum())
        loss = math.nan if other.loss is None else float(other.loss.detach().sum())
        self.tells_loss = abs(loss - log_loss) < TOLERANCE * log_loss
        return bool(found)

    def _probed(self, batch: Fresh, probe: partial[Tensor] | None = None) -> OutputReplay:
        return self.replayer.play(batch, lambda: OutputReplay(self._outputs, probe or self._probe))

    def _turned(self, call: Call, f: Tensor) -> Tensor:
        """With the columns last. Under an elementwise likelihood, each output is an entry."""
        axis, f = self._outputs[call].axis, at_least_float32(f)
        is_single = axis is None or self.likelihood not in (None, CATEGORICAL)
        return f[..., None] if is_single or axis is None else f.movedim(axis, -1)

    def _coded(self, values: Tensor) -> Tensor:
        return values.flatten(0, -2) @ codes(values.shape[-1], self._columns).to(values)

    def _solved(self, replay: OutputReplay) -> dict[Call, tuple[Tensor, Tensor]]:
        """w and y at each probe. Under no likelihood, y is the slope, and w tells where it is."""
        likelihood, found = self.likelihood, {}
        for call, slope in replay.slopes(create_graph=likelihood is not None).items():
            probe, slope = replay.probes[call], self._turned(call, slope)
            if not slope.numel():
                continue
            if likelihood is None:
                found[call] = (slope != 0).any(-1, keepdim=True).float(), _of_one_entry(slope)
            elif slope.requires_grad:
                along = (slope * likelihood.direction(slope)).sum()
                curvature = torch.autograd.grad(along, probe, None, True, materialize_grads=True)[0]
                parts = self._turned(call, probe), slope, self._turned(call, curvature)
                found[call] = likelihood.solve(*(to_float64(part.detach()) for part in parts))
        return found

    def survey(self, batch: Fresh, rows: int | None) -> Reading:
        replay, likelihood = self._probed(batch), self.likelihood
        if not (solved := self._solved(replay)):
            return Reading.empty()
        if any(compares_rows(replay.found[call]) for call in solved):
            self.doubts = [Doubt.ROW_DIFFERENCES]
        outputs = {call: self._turned(call, replay.found[call]) for call in solved}
        is_classifier = likelihood is not None and likelihood.log_loss is not None
        plan = {
            call: _Labels(self._coded(y).float().cpu(), labels_in(y) if is_classifier else None)
            for call, (_, y) in solved.items()
        }
        weights = np.concatenate([on_host(weight).ravel() for weight, _ in solved.values()])
        self._totals.append(float(weights.sum()))
        targets = np.vstack([on_host(self._coded(y)) for _, y in solved.values()])
        predictions = torch.cat([_contrast(f).flatten() for f in outputs.values()])
        layouts = [_layout(f, rows) for f in outputs.values()]
        places = side_by_side(
            layouts, [len(own.columns) for own in plan.values()], on_host(predictions)
        )
        residuals = on_host(self._read(batch, plan, outputs)[:, : self._columns])
        by_row = all(layout.by_row for layout in layouts)
        reading = Reading.of(places, weights, targets, residuals, by_row, plan)
        is_one_output = likelihood in (None, CATEGORICAL)
        return replace(reading, predictions=predictions, is_one_output=is_one_output)

    def _found(self, tensors: dict[Call, Tensor], plan: dict[Call, _Labels]) -> dict[Call, Tensor]:
        turned = {call: self._turned(call, tensors[call]) for call in plan if call in tensors}
        sizes = [math.prod(f.shape[:-1]) for f in turned.values()]
        if sizes != [len(own.columns) for own in plan.values()]:
            raise LossChangedError
        return turned

    def _outputs_of(self, batch: Fresh, plan: dict[Call, _Labels]) -> dict[Call, Tensor]:
        return self._found(self.replayer.play(batch, lambda: OutputReplay(plan)).found, plan)

    def predictions(self, batch: Fresh, plan: dict[Call, _Labels]) -> Tensor:
        return torch.cat([_contrast(f).flatten() for f in self._outputs_of(batch, plan).values()])

    def read(self, batch: Fresh, plan: dict[Call, _Labels]) -> Tensor:
        return self._read(batch, plan, self._outputs_of(batch, plan) if self.likelihood else {})

    def _read(self, batch: Fresh, plan: dict[Call, _Labels], outputs: dict[Call, Tensor]) -> Tensor:
        if self.likelihood is None:
            with torch.set_grad_enabled(torch.is_grad_enabled()):
                slopes = self._found(self._probed(batch, partial(torch.clone)).slopes(), plan)
            return torch.cat([self._coded(_of_one_entry(slope)) for slope in slopes.values()])
        parts = []
        for labels, f in zip(plan.values(), map(Tensor.detach, outputs.values()), strict=True):
            residuals = labels.columns.to(f) - self._coded(self.likelihood.mean(f))
            margins = [] if labels.classes is None else [margins_of(f, labels.classes)]
            parts.append(torch.cat([residuals, *margins], 1))
        return torch.cat(parts)

    def loss_at(self, batch: Fresh, rows: int | None, level: float) -> float | None:
        return level * float(np.mean(self._totals)) if self.tells_loss else None


def _of_one_entry(slope: Tensor) -> Tensor:
    """The residual, without the factor that a mean over the batch gives it."""
    return -slope * math.prod(slope.shape[:-1])


def _layout(f: Tensor, rows: int | None) -> Layout:
    """Of the entries of f, whose columns are last."""
    entries, width = math.prod(f.shape[:-1]), f.shape[-1]
    if f.numel() > LARGE_OUTPUT and rows and entries % rows == 0:
        return Layout(np.arange(entries).reshape(rows, -1, 1), None, True)
    layout = layout_of(f, rows)
    places = np.where(layout.places % width == 0, layout.places // width, -1)
    return replace(
        layout, places=places[:, (places >= 0).any((0, 2))] if width > 1 else layout.places
    )
