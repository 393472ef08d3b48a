"""The monitored rows, and what the model makes of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ntkstop.kernels.ntk import tangent_kernel
from ntkstop.kernels.probe import Probe, random_like
from ntkstop.precision import to_float64
from ntkstop.rows import Rows, as_rows, as_tensor, chunk_rows, count_rows, take_rows, tensors_of
from ntkstop.spectral.repeats import distinct_rows
from ntkstop.validation import as_targets, require_finite, require_rows

# More outputs than this are mixed into this many, as each costs a kernel of its own.
KERNEL_OUTPUTS = 4
# Parameters on the general path are folded into this many columns.
SKETCH_WIDTH = 2**14
FORWARD_ENTRIES = 2**18
MIN_FORWARD_ROWS = 32


def _require_one_prediction_each(outputs: int, y: Tensor) -> None:
    whole = bool((y == y.round()).all()) if y.is_floating_point() else True
    labels = outputs > 1 and y.shape[1] == 1 and whole
    if labels or y.dtype == torch.bool:
        raise ValueError(
            "y looks like class labels, and ntkstop is for regression, not classification. "
            "Use early stopping on a hold-out."
        )
    if outputs != y.shape[1]:
        raise ValueError(
            f"The model gives {outputs} values for a row and y has {y.shape[1]}. Make their "
            "shapes agree, or pass forward=lambda model, x: ... to pick the prediction."
        )


class Sample:
    """At most `limit` of the training rows, on the model's device."""

    def __init__(
        self, probe: Probe, x: Any, y: Any, limit: int, seed: int, drop_copies: bool
    ) -> None:
        x = as_rows(x)
        y = as_targets(as_tensor(y, "y"), count_rows(x))
        require_finite(x, "x")
        self.probe = probe
        if len(y) > limit:
            generator = torch.Generator().manual_seed(seed)
            picked = torch.randperm(len(y), generator=generator, device="cpu")[:limit]
            x, y = take_rows((x, y), picked.sort().values)
        x = probe.place(x)
        y = (
            y.to(tensors_of(x)[0].device)
            if y.dtype != torch.float64
            else to_float64(y, probe.device)
        )
        kept = distinct_rows(x, y) if drop_copies else torch.arange(len(y), device=y.device)
        require_rows(len(kept), "distinct rows")
        # Indexing copies, so the caller's tensors may change afterwards.
        self.x: Rows = take_rows(x, kept)
        y = as_targets(take_rows(y, kept), len(kept))
        self.y = to_float64(y)
        row_entries = sum(part[0].numel() for part in tensors_of(self.x))
        self._forward_rows = max(MIN_FORWARD_ROWS, FORWARD_ENTRIES // max(1, row_entries))
        self.start = self.predict()
        _require_one_prediction_each(self.start.shape[1], y)
        if not bool(self.start.isfinite().all()):
            raise ValueError(
                "The model's predictions hold NaN or infinite values before training. "
                "Check its weights, and standardize the inputs."
            )

    def predict(self) -> Tensor:
        with self.probe.predicting():
            chunks = [self.probe(rows) for rows in chunk_rows(self.x, self._forward_rows)]
        return to_float64(torch.cat(chunks), self.y.device)

    def residual(self) -> Tensor:
        return self.y - self.predict()

    def mse(self) -> float:
        return float(self.residual().square().mean())

    def gram(self, exact: bool) -> Tensor:
        """One kernel for all outputs, each in units of its own spread."""
        probe, outputs = self.probe, self.y.shape[1]
        if outputs > 1:
            mixing = (1 / self.y.std(0)).diag()
            if outputs > KERNEL_OUTPUTS:
                mixing = mixing @ random_like(mixing[:, :KERNEL_OUTPUTS])
            mixing = self.probe.place(mixing / mixing.norm())

            def mixed(model: Any, x: Rows) -> Tensor:
                return self.probe(x).to(mixing.dtype) @ mixing

            probe = Probe(probe.model, mixed)
        return tangent_kernel(probe, self.x, sketch_width=None if exact else SKETCH_WIDTH)

    def _changing(self) -> list[Tensor]:
        return [*self.probe.parameters, *self.probe.model.buffers()]

    def weights(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._changing()]

    def fits(self, weights: list[Tensor]) -> bool:
        return [w.shape for w in weights] == [tensor.shape for tensor in self._changing()]

    @contextmanager
    def at(self, weights: list[Tensor]) -> Iterator[None]:
        """The model with earlier weights, for a while."""
        tensors = self._changing()
        present = [tensor.data for tensor in tensors]
        try:
            for tensor, values in zip(tensors, weights, strict=True):
                tensor.data = values.to(tensor, copy=True)
            yield
        finally:
            for tensor, values in zip(tensors, present, strict=True):
                tensor.data = values
