"""What `recommend_width` was given, checked and brought into one form."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ntkstop.batches.loaders import iterable_source
from ntkstop.batches.source import MAX_ROWS, Batches, Source
from ntkstop.networks import perceptron
from ntkstop.readers.choice import Hints, Loss
from ntkstop.readers.pairs import pair_in, pair_source
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.precision import to_float64
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.rows import Rows, as_rows, as_tensor, tensors_of
from ntkstop.width.families import Factory

BATCH_ROWS = 64
# Inputs and targets are far from standardized past this factor.
UNSCALED = 5
# So few whole values may be the codes of classes.
FEW_VALUES = 20


@dataclass(frozen=True)
class Task:
    """The rows and the loss. `x` and `y` are all the rows, or else a loader's first batch."""

    source: Source
    hints: Hints
    x: Rows
    y: Tensor
    is_loader: bool

    @classmethod
    def of(cls, x: Any, y: Any, hints: Hints, seed: int) -> Task:
        if y is not None:
            if isinstance(x, DataLoader) or hints.unpack is not None:
                raise InputError(
                    "y and unpack= do not go together. Pass x and y, or a loader alone."
                )
            rows = as_rows(x)
            targets = as_tensor(y, "y")
            source = pair_source(rows, targets, BATCH_ROWS, MAX_ROWS, seed, Processes())
            return cls(source, hints, rows, targets, is_loader=False)
        if not isinstance(x, Iterable) or hasattr(x, "shape"):
            raise InputError("y is missing. Pass it, or a DataLoader in place of x.")
        source = iterable_source(x, MAX_ROWS, seed)
        if not source.batch_keys:
            raise InputError("Too few rows: the loader has none. Give more data.")
        try:
            rows, targets = pair_in(Batches(source.first_batch(), seed).fresh(0)(), hints.unpack)
        except ValueError as error:
            raise InputError(f"{error} Pass unpack=lambda batch: (x, y).") from None
        return cls(source, hints, rows, targets, is_loader=True)

    @property
    def device(self) -> torch.device:
        return tensors_of(self.x)[0].device

    @property
    def is_plain_regression(self) -> bool:
        """Whether it is of the one kind for which gradient descent's steps can be told."""
        has_one_target = self.y.numel() == len(self.y)
        is_told = self.hints.loss is not None or self.hints.forward is not None
        return has_one_target and not (self.is_loader or is_told)

    def default_model(self, activation: str) -> Factory:
        """Two hidden layers, with an output for each class or target."""
        if not isinstance(self.x, Tensor):
            raise InputError(
                "The default network takes one tensor x. Pass your own as model=lambda width: ..."
            )
        shape = tuple(self.y.shape[1:])
        if self.hints.loss is not None and not shape and _are_codes(self.y):
            classes = max(2, self._highest_label() + 1)
            if _takes_classes(self.hints.loss, classes, self.y):
                shape = (classes,)
            elif _takes_classes(self.hints.loss, classes, self.y.long()):
                raise InputError(
                    f"The loss takes class numbers, and y is of type {self.y.dtype}. Pass y.long()."
                )
        return partial(perceptron, self.x[0].numel(), shape=shape, activation=activation)

    def _highest_label(self) -> int:
        if not self.is_loader:
            return int(self.y.max())
        batches = Batches(self.source, 0)
        pairs = (pair_in(batches.stored(n), self.hints.unpack) for n in range(len(batches)))
        return max(int(y.max()) for _, y in pairs)

    def warn_of_doubtful_values(self) -> None:
        if isinstance(self.x, Tensor) and self.x.is_floating_point() and not self.is_loader:
            _warn_if_unscaled(self.x, "x")
        if self.hints.loss is not None:
            return
        if not self.y.is_floating_point() and len(self.y.unique()) <= FEW_VALUES:
            warnings.warn(
                "ntkstop: y holds a few whole numbers, which are taken as continuous. If they are "
                "classes, pass loss=F.cross_entropy. If not, pass them as floats.",
                stacklevel=3,
            )
        elif not self.is_loader:
            _warn_if_unscaled(self.y, "y")


def _are_codes(y: Tensor) -> bool:
    return bool((y == y.long()).all()) and 0 <= int(y.max()) < MAX_ROWS


def _takes_classes(loss: Loss, classes: int, y: Tensor) -> bool:
    """With other than `classes` rows, a loss of one output cannot broadcast."""
    rows = 3 if classes == 2 else 2
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loss(torch.zeros(rows, classes, device=y.device), y.max().expand(rows))
    except (RuntimeError, ValueError, IndexError):
        return False
    return True


def _warn_if_unscaled(values: Tensor, name: str) -> None:
    """Loose bounds, since one-hot columns and inputs in [0, 1] are fine."""
    values = to_float64(values).reshape(len(values), -1)
    spreads = values.std(0)
    spread = float(spreads.max())
    mean = float(values.mean(0).abs().masked_fill(spreads == 0, 0).max())
    if spread > UNSCALED or spread < 1 / UNSCALED or mean > UNSCALED:
        warnings.warn(
            f"ntkstop: {name} is far from standardized (standard deviation {spread:.3g}, mean "
            f"{mean:.3g} in size), and the advice is for it as given. Subtract each column's mean "
            "and divide by its standard deviation, here and in training.",
            stacklevel=4,
        )
