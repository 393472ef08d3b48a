"""The residual y − forward(model, x), for batches that hold a pair (x, y)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ntkstop.batches.source import Batches, CachedBatch, Source, even_batches, shuffled
from ntkstop.kernels.predictor import Forward, Predictor, call_model
from ntkstop.left_out.families import SQUARED
from ntkstop.left_out.figures import LossForm
from ntkstop.readers.reading import BatchResiduals, ErrorKind, Reading
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.aliases import Batch, Pair
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.precision import as_real, to_float64
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Rows, as_rows, as_tensor, count_rows, on_cpu, take_rows
from ntkstop.runtime.validation import as_targets, require_finite

Unpack = Callable[[Batch], Pair]

INPUT_KEYS = ("x", "input", "inputs", "features", "feature", "data", "image", "images")
TARGET_KEYS = ("y", "target", "targets", "label", "labels")


class ClassificationError(InputError):
    pass


def _from_mapping(batch: Mapping[Any, Any]) -> Pair:
    targets = [key for key in batch if str(key).lower() in TARGET_KEYS]
    others = [key for key in batch if key not in targets]
    inputs = others if len(others) == 1 else [k for k in others if str(k).lower() in INPUT_KEYS]
    if len(inputs) != 1 or len(targets) != 1:
        raise InputError(f"Cannot tell x and y among the batch's keys {list(batch)}.")
    return batch[inputs[0]], batch[targets[0]]


def guess_pair(batch: Batch) -> Pair:
    """(x, y) from a pair, or from a dict or named tuple with customary names."""
    if isinstance(batch, Mapping):
        return _from_mapping(batch)
    if any(name.lower() in TARGET_KEYS for name in getattr(batch, "_fields", ())):
        return _from_mapping(batch._asdict())
    if isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], batch[1]
    size = f" of {len(batch)} parts" if isinstance(batch, tuple | list) else ""
    raise InputError(f"Cannot tell x and y in a {type(batch).__name__}{size}.")


def pair_in(batch: Batch, unpack: Unpack | None) -> tuple[Rows, Tensor]:
    x, y = (unpack or guess_pair)(batch)
    # Collation turns a tuple of inputs into a list.
    return as_rows(tuple(x) if isinstance(x, list) else x), as_tensor(y, "y")


def pair_source(
    x: Any, y: Any, batch_size: int | None, limit: int, seed: int, processes: Processes
) -> Source:
    x = as_rows(x)
    y = as_tensor(y, "y")
    as_targets(y, count_rows(x), each_varies=False)
    require_finite(x, "x")
    keys = processes.shard(shuffled(range(len(y)), limit, seed))
    size = batch_size or len(y)

    def fetch(batch_keys: list[list[int]]) -> Iterator[Batch]:
        return (take_rows((x, y), torch.tensor(rows, device="cpu")) for rows in batch_keys)

    return Source(
        even_batches(keys, size),
        fetch,
        training_batches=len(keys) / size,
        all_rows=len(y),
        dataset=range(len(y)),
        only_size=batch_size,
    )


def _require_one_prediction_each(outputs: int, y: Tensor) -> None:
    whole = bool((y == y.round()).all()) if y.is_floating_point() else True
    if y.dtype == torch.bool or (outputs > 1 and y.shape[1] == 1 and whole):
        raise ClassificationError(
            "y looks like class labels, and forward(x) - y is for regression, not classification. "
            "Pass your loss too, as in loss=F.cross_entropy, or forward= if one output is the "
            "prediction."
        )
    if outputs != y.shape[1]:
        raise InputError(
            f"The model gives {outputs} values for a row and y has {y.shape[1]}. Make their "
            "shapes agree, or pass forward=lambda model, x: ... to pick the prediction."
        )


def has_constant_y(batches: Batches) -> bool:
    """Whether the batches are pairs (x, y), with one value in every y."""
    values: set[float] = set()
    for number in range(len(batches)):
        try:
            _, y = pair_in(batches.stored(number), None)
        except ValueError:
            return False
        values.update(y.unique()[:2].tolist())
        if len(values) > 1:
            return False
    return True


class PairReader:
    is_random = False
    error_kind = ErrorKind.DIFFERENCE
    family = SQUARED
    may_hide_its_labels = False

    def __init__(
        self, model: nn.Module, forward: Forward | None = None, unpack: Unpack | None = None
    ) -> None:
        self.model = model
        self._unpack = unpack
        self._predictor = Predictor(model, forward or call_model)
        self.doubts: list[Doubt] = []

    @contextmanager
    def measuring(self) -> Iterator[None]:
        with self._predictor.measuring() as self._predict:
            yield

    def _both(self, batch: CachedBatch) -> tuple[Tensor, Tensor]:
        """The prediction as (rows, outputs), and y in its own shape."""
        x, y = pair_in(batch(), self._unpack)
        count_rows((x, y), "a batch")
        return self._predict(x), as_real(y)

    def survey(self, batch: CachedBatch, rows: int | None) -> Reading:
        prediction, y = self._both(batch)
        table = y.reshape(len(y), -1)
        _require_one_prediction_each(prediction.shape[1], table)
        targets = on_cpu(table)
        reading = Reading.of(
            np.arange(targets.size).reshape(*targets.shape, 1),
            np.ones(targets.size),
            targets.reshape(-1, 1),
            (targets - on_cpu(prediction)).reshape(-1, 1),
            by_row=rows == len(targets),
            plan=None,
        )
        batch_residuals = BatchResiduals(difference(table, prediction))
        is_flat = y.ndim <= 2
        return replace(
            reading,
            predictions=prediction.flatten(),
            batch_residuals=batch_residuals,
            is_flat=is_flat,
        )

    def predictions(self, batch: CachedBatch, plan: None) -> Tensor:
        return self._both(batch)[0].flatten()

    def read(self, batch: CachedBatch, plan: None) -> BatchResiduals:
        prediction, y = self._both(batch)
        return BatchResiduals(difference(y.reshape(prediction.shape), prediction))

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        prediction, y = self._both(batch)
        targets = y.reshape(prediction.shape).to(prediction.dtype).to(prediction.device)
        return (prediction - targets).square().mean()

    def has_changed(self, batch: CachedBatch, rows: int | None, earlier: Reading) -> bool:
        return False

    def is_summed(self, batches: Batches) -> bool:
        return False

    def loss_form(
        self, batch: CachedBatch, rows: int | None, total_weight: float
    ) -> LossForm | None:
        return None if self.doubts else LossForm(lambda squares: squares, lambda mean: mean)


def difference(target: Tensor, prediction: Tensor) -> Tensor:
    """The residual as one column. In float64, since a target may be far larger than its error."""
    return (to_float64(target, prediction.device) - to_float64(prediction.detach())).reshape(-1, 1)
