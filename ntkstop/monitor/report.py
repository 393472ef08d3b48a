"""What the monitor saw and decided."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ntkstop.left_out.figures import LeftOutPredictions
from ntkstop.readers.reading import ErrorKind
from ntkstop.reporting.plot import plot_run
from ntkstop.runtime.aliases import Key, StoredState
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.rows import Array
from ntkstop.runtime.validation import require_count
from ntkstop.spectral.entries import means_by
from ntkstop.spectral.stopping import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class LeftOut:
    """For each entry: its error if left out, as a multiple of the root of the estimated MSE.

    `pools` tells the outputs apart if they are few, and `keys` names the rows if they are known.
    """

    errors: Array
    pools: Array
    keys: list[Key] | None

    def __setstate__(self, state: StoredState) -> None:
        # Earlier releases pickled it, and one of them called the pools "groups".
        if "groups" in state:
            state["pools"] = state.pop("groups")
        vars(self).update(state)

    def bounds(self, coverage: float) -> list[float]:
        """For each pool, the error that this fraction of new entries stays below.

        Of n errors it is the ⌈coverage · (n + 1)⌉-th smallest, as in split conformal prediction.
        """
        bounds = []
        for pool in range(self.pools.max() + 1):
            errors = np.sort(self.errors[self.pools == pool])
            rank = min(math.ceil(coverage * (len(errors) + 1)), len(errors))
            bounds.append(float(errors[rank - 1]))
        return bounds

    def worst(self, count: int) -> list[tuple[Key, float]]:
        """A row's worst output counts, each measured against its own typical error."""
        assert self.keys is not None
        typical = np.sqrt(means_by(self.pools, self.errors**2)).clip(1e-30)[self.pools]
        rows: dict[str, tuple[Key, float]] = {}
        for entry in np.argsort(-self.errors / typical, kind="stable"):
            if len(rows) == count:
                break
            rows.setdefault(repr(self.keys[entry]), (self.keys[entry], float(self.errors[entry])))
        return list(rows.values())


class PerRow(NamedTuple):
    errors: LeftOut | None = None
    predictions: LeftOutPredictions | None = None


@dataclass(frozen=True)
class Check:
    """One evaluation of the criterion.

    Attributes:
        step: The number of optimizer steps so far.
        ratio: The smoothed residual over what noise would leave. The test is met at 1 or less.
        training_mse: The model's, on the monitored rows.
        noise_variance: σ² at that time, averaged over the outputs.
        effective_dimension: N(t) at the run's effective time.
        scales: Several smoothing scales T, the one that decides first.
        ratios: The ratio at each of them.
        estimated_mse: As in the report, at that step.
        estimated_loss: Likewise.
        estimated_accuracy: Likewise.
        agreement: The second test's figure, which is met at about 1. None under rule="paper".
        training_loss: Your loss on the monitored rows, where `estimated_loss` exists.
        gradient_ratio: The figure that decides under a loss that cannot be read. Else None.
    """

    step: int
    ratio: float
    training_mse: float
    noise_variance: float
    effective_dimension: float
    scales: tuple[float, ...] = field(repr=False)
    ratios: tuple[float, ...] = field(repr=False)
    estimated_mse: float | None = None
    estimated_loss: float | None = None
    estimated_accuracy: float | None = None
    agreement: float | None = None
    training_loss: float | None = None
    gradient_ratio: float | None = None


@dataclass
class Report:
    """The verdict on a run, so far.

    Attributes:
        status: "running", or why it stopped: "criterion", "diverged", or "cap" (rule="paper").
        step: The step of the stop; until then, the latest step.
        reason: The status in words.
        noise_variance: σ², as given or last estimated; a list if there are several outputs.
        effective_dimension: N(t) at the latest check.
        history: The checks, thinned out in a very long run and in a checkpoint.
        doubts: Reasons to distrust the verdict.
        estimated_mse: The test MSE to expect of the final weights; None before any check,
            and wherever we have no figure that is of those weights on new rows.
        epoch: The epoch of `step`, counted as the trainer does; None where there are no epochs.
        error_name: What the squared errors are: "MSE", "Brier score", "MSE of y - mean", or for a
            custom loss, "squared slope". For a loss that cannot be read it is "loss".
        estimated_loss: Your own loss on new rows, or None where we cannot tell.
        estimated_accuracy: The fraction of new labels that a classifier gets right; else None.
        standard_error: Of `estimated_loss`, from the spread of the rows or groups.
        delivered_step: The step of the weights in the model; below `step` if they were restored.
    """

    status: str = "running"
    step: int = 0
    reason: str = "no check has been made"
    noise_variance: float | list[float] | None = None
    effective_dimension: float | None = None
    history: list[Check] = field(default_factory=list, repr=False)
    doubts: list[str] = field(default_factory=list)
    estimated_mse: float | None = None
    epoch: int | None = None
    error_name: str = "MSE"
    estimated_loss: float | None = None
    estimated_accuracy: float | None = None
    standard_error: float | None = None
    delivered_step: int = 0

    def __post_init__(self) -> None:
        # No field, so that `dataclasses.asdict` gives plain values only.
        self._per_row: PerRow | Callable[[], PerRow] = PerRow()

    def take_rows_from(self, source: Callable[[], PerRow]) -> None:
        """It is asked when they are read, since that takes a copy from the device."""
        self._per_row = source

    def per_row(self) -> PerRow:
        if not isinstance(self._per_row, PerRow):
            self._per_row = self._per_row()
        return self._per_row

    @property
    def left_out(self) -> LeftOut | None:
        return self.per_row().errors

    @property
    def left_out_predictions(self) -> LeftOutPredictions | None:
        """Approximate out-of-fold predictions for the monitored rows. None where we cannot tell."""
        return self.per_row().predictions

    def __getstate__(self) -> StoredState:
        """Tensors stand for the arrays, so that it loads under `weights_only=True`."""
        left_out = self.left_out and {
            "errors": torch.from_numpy(self.left_out.errors),
            "pools": torch.from_numpy(self.left_out.pools),
            "keys": self.left_out.keys,
        }
        predictions = self.left_out_predictions and tuple(self.left_out_predictions)
        plain_parts = {"left_out": left_out, "left_out_predictions": predictions}
        return {f.name: getattr(self, f.name) for f in fields(self)} | plain_parts

    def __setstate__(self, pickled: StoredState) -> None:
        pickled = {"delivered_step": pickled["step"]} | pickled
        values = {f.name: pickled[f.name] for f in fields(self) if f.name in pickled}
        self.__init__(**values)  # type: ignore[misc]
        left_out = pickled.get("left_out")
        if isinstance(left_out, dict):
            errors, pools = (np.asarray(left_out[name]) for name in ("errors", "pools"))
            left_out = LeftOut(errors, pools, left_out["keys"])
        predictions = pickled.get("left_out_predictions")
        self._per_row = PerRow(left_out, predictions and LeftOutPredictions(*predictions))

    @property
    def stopped(self) -> bool:
        """Whether the callback has ended the run, and not the trainer's limit."""
        return self.status != "running"

    def error_bound(self, coverage: float = 0.9) -> float | list[float] | None:
        """The size of error that a new row stays below with the probability `coverage`.

        It is empirical, with no conformal guarantee.

        Returns:
            One bound, or a list if there are a few outputs. None if `estimated_mse` is.

        Raises:
            ValueError: If no check has been made, training diverged, or `coverage` is no fraction.
        """
        if not 0 < coverage < 1:
            raise InputError(f"coverage must lie between 0 and 1, as 0.9 does; got {coverage}.")
        left_out = self._errors()
        if self.estimated_mse is None:
            return None
        return plain([math.sqrt(self.estimated_mse) * bound for bound in left_out.bounds(coverage)])

    def worst_rows(self, k: int = 10) -> list[tuple[Key, float]]:
        """The `k` training rows that the other rows predict worst.

        Returns:
            Pairs of an index in the data set and the size of the error, the worst first.

        Raises:
            ValueError: If the rows have no indices, no check has been made, or training diverged.
        """
        left_out = self._errors()
        if left_out.keys is None:
            raise InputError(
                "The rows have no known indices: they came from a stream or from ready-made "
                "batches, the loader reorders them, or the loss is taken over their nodes or "
                "tokens. Train on a DataLoader over an indexable data set, or pass data=(x, y)."
            )
        scale = math.sqrt(self.estimated_mse or math.inf)
        if math.isinf(scale):  # the order holds without an estimate
            scale = math.sqrt(self.history[-1].noise_variance) if self.history else 1.0
        return [(key, scale * error) for key, error in left_out.worst(require_count(k, "k"))]

    def _errors(self) -> LeftOut:
        if self.status == "diverged" and self.delivered_step == self.step:
            raise InputError(
                "Training diverged, so errors cannot be told. Lower the learning rate."
            )
        if self.error_name == ErrorKind.LOSS.value:
            raise InputError(
                "No outputs and labels were found in the loss, so errors cannot be told. Pass "
                "unpack=, forward= and loss=."
            )
        if self.left_out is None:
            cause = "No check has been made yet"
            if self.history:
                cause = "This report is from a version 1 checkpoint, with no left-out errors"
            raise InputError(f"{cause}. Train until the next check, or fit again.")
        return self.left_out

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the training and the out-of-fold loss, and below them what decided the stop.

        Returns:
            The figure, which is also saved if `path` is given.

        Raises:
            ValueError: If no check has been made.
            ImportError: Without the `plot` extra.
        """
        if not self.history:
            raise InputError("No check has been made, so there is nothing to plot. Train longer.")
        checks = {f.name: [getattr(check, f.name) for check in self.history] for f in fields(Check)}
        marks = {"stop": self.step} if self.stopped else {}
        if self.delivered_step < self.step:
            marks["delivered"] = self.delivered_step
        return plot_run(checks, marks, self.error_name, path)


def thinned(history: list[Check], size: int) -> list[Check]:
    """At most `size` checks, the first and the last among them, evenly spread."""
    if len(history) <= size:
        return history
    return [history[i * (len(history) - 1) // (size - 1)] for i in range(size)]
