"""The left-out predictions over a run, and the report's figures from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ntkstop.left_out import figures
from ntkstop.left_out.copies import Leak, Path, path_from
from ntkstop.left_out.figures import LeftOutPredictions
from ntkstop.left_out.labels import Labels
from ntkstop.left_out.smoother import Smoother
from ntkstop.monitor.report import LeftOut
from ntkstop.monitor.storage.migrations import ErrorCurve
from ntkstop.observations.following import ByRow
from ntkstop.observations.kernel import blocks_of_units, smoother_of
from ntkstop.observations.observations import Observations
from ntkstop.runtime.rows import Array
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.diagnostics import relative_errors


@dataclass(frozen=True)
class Estimates:
    """What the report says of one set of weights. `mse` is infinite if no honest figure exists."""

    errors: LeftOut | None = None
    mse: float = math.inf
    loss: float | None = None
    standard_error: float | None = None
    accuracy: float | None = None
    predictions: LeftOutPredictions | None = None
    training_loss: float | None = None


@dataclass
class Paths:
    """All that a stored run needs for its estimates.

    Attributes:
        quoted: On the first kernel, which has seen no label. None if there was no such kernel.
        guiding: On the latest kernel, for the decision. None until there is a later one.
        first_outputs, first_patterns: The outputs at the first kernel, and its leading patterns.
        lowest_outputs, lowest_shifts: At the check with the lowest left-out loss.
        earlier_curve: What a release before version 5 stored in place of all this.
    """

    quoted: Path | None = None
    guiding: Path | None = None
    first_outputs: Tensor | None = None
    first_patterns: Tensor | None = None
    lowest_outputs: Tensor | None = None
    lowest_shifts: Tensor | None = None
    earlier_curve: ErrorCurve | None = None
    # Not stored. With these, `quoted` can be made again for other targets or weights.
    first_kernel: Smoother | None = field(default=None, compare=False)
    labels: Labels | None = field(default=None, compare=False)

    @classmethod
    def first(cls, observations: Observations, fit: NetworkFit, rank: int) -> Paths:
        kernel = smoother_of(observations, fit, rank)
        return cls._starting(observations.following.labels, kernel, observations.outputs())

    @classmethod
    def _starting(cls, labels: Labels, kernel: Smoother, outputs: Array) -> Paths:
        return cls(
            quoted=path_from(labels, kernel, outputs),
            first_outputs=torch.from_numpy(outputs),
            first_patterns=torch.from_numpy(kernel.leading_patterns()).bfloat16(),
            first_kernel=kernel,
            labels=labels,
        )

    def have_the_units_of(self, labels: Labels) -> bool:
        return self.labels is not None and labels.are_of_the_units_of(self.labels)

    def relabelled(self, labels: Labels) -> Paths:
        """The paths of the same units under a loss that has changed."""
        if self.first_kernel is None or self.first_outputs is None:
            return Paths(labels=labels)
        kernel = self.first_kernel.rescaled(np.sqrt(labels.importance.max(0)))
        return self._starting(labels, kernel, self.first_outputs.numpy())

    def renewed(self, observations: Observations, fit: NetworkFit, rank: int) -> Paths:
        """The guiding path goes on from the lowest check, on this later kernel.

        So it measures any rise since then again. The old kernel takes new features for memorizing.
        """
        path = self.guiding or self.quoted
        if path is None or self.first_outputs is None or self.first_patterns is None:
            return self
        if not observations.has_predictions:
            return self
        labels = observations.following.labels
        outputs = observations.outputs()
        shifts = path.shifts_at(labels.loss(outputs))
        kernel = smoother_of(observations, fit, rank)
        first_outputs = self.first_outputs.numpy()
        learned = outputs - first_outputs
        leak = Leak.of(labels, kernel, self.first_patterns.double().numpy(), learned, shifts)
        if self.lowest_outputs is not None and self.lowest_shifts is not None:
            outputs = self.lowest_outputs.numpy()
            shifts = self.lowest_shifts.numpy()
        # Copies that began at trained outputs would repeat the shifts that those already have.
        whole = path_from(labels, kernel, first_outputs, leak)
        return replace(self, guiding=whole.onward_from(labels.loss(outputs), shifts))

    def note_lowest(self, observations: Observations) -> None:
        path = self.guiding or self.quoted
        assert path is not None
        outputs = observations.outputs()
        shifts = path.shifts_at(observations.following.labels.loss(outputs))
        self.lowest_outputs = torch.from_numpy(outputs)
        self.lowest_shifts = torch.from_numpy(shifts)

    def guiding_loss(self, observations: Observations) -> float | None:
        """The left-out loss on the latest kernel, in units that compare only within the run."""
        path = self.guiding or self.quoted
        if path is None or not observations.has_predictions:
            return None
        labels = observations.following.labels
        outputs = observations.outputs()
        with np.errstate(all="ignore"):
            loss = labels.loss(outputs + path.shifts_at(labels.loss(outputs)))
        return loss if 0 < loss < math.inf else None

    def estimates(self, observations: Observations, fit: NetworkFit, fall: float = 1) -> Estimates:
        """`fit` is of the kernel in use, and `fall` is how many times its σ² is below the first."""
        labels = observations.following.labels
        outputs = observations.outputs()
        with np.errstate(all="ignore"):
            training_loss = labels.loss(outputs)
        if self.quoted is None or not math.isfinite(training_loss):
            return self._without_predictions(observations, fit, fall)
        left_out = outputs + self.quoted.shifts_at(training_loss)
        known = labels.is_known
        squares = figures.squared_errors(labels, left_out)
        mse = float(np.average(squares, weights=labels.weights))
        errors = np.sqrt(squares[known] / max(mse, 1e-300)).astype(np.float32)
        estimates = Estimates(LeftOut(errors, labels.pools[known], labels.known_keys), mse)
        if not observations.has_predictions:
            return estimates
        is_by_row = isinstance(observations.following, ByRow)
        has_whole_rows = is_by_row or observations.output_share == 1
        estimates = replace(
            estimates,
            accuracy=figures.accuracy(labels, left_out),
            predictions=figures.predictions(labels, left_out, has_whole_rows),
        )
        form = observations.loss_form
        blocks = blocks_of_units(observations, fit)
        loss = figures.loss_of(labels, left_out, form) if form else None
        if form is None or loss is None:
            return estimates
        return replace(
            estimates,
            loss=loss,
            standard_error=figures.standard_error(labels, left_out, form, blocks),
            training_loss=figures.loss_of(labels, outputs, form),
        )

    def _without_predictions(
        self, observations: Observations, fit: NetworkFit, fall: float
    ) -> Estimates:
        """The ridge fit's errors still tell which rows are the worst."""
        errors = LeftOut(relative_errors(fit), fit.entries.pools, observations.keys)
        if self.earlier_curve is None:
            return Estimates(errors)
        squares = observations.residual().square().mean(1).cpu().numpy()
        training_mse = float(np.mean(fit.entries.weights * squares))
        mse = self.earlier_curve.test_mse(training_mse, fall)
        form = observations.loss_form
        is_on_errors = form is not None and observations.following.labels.classes is None
        loss = form.total(float(form.each(np.array(mse)))) if form and is_on_errors else None
        return Estimates(errors, mse, loss)
