"""Noticing a second copy of the weights that follows training, as a moving average does."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ntkstop.runtime.preservation import tensors_in

# So many entries of the largest trained parameter stand for all the weights.
COMPARED = 1024


class ShadowSearch:
    """`trained` are the parameters behind the judged predictions."""

    def __init__(self, trained: Sequence[Tensor]) -> None:
        self._trained, self._largest = set(map(id, trained)), max(trained, key=Tensor.numel)
        self._start = _sample(self._largest)

    def finds_one(self, owners: Iterable[Any]) -> bool:
        """A copy that equals the start is an anchor, and one that equals the present an alias."""
        others = [t for t in tensors_in(*owners) if id(t) not in self._trained]
        dense = [t for t in others if t.layout == torch.strided and not t.is_nested]
        for other in (_sample(t) for t in dense if t.shape == self._largest.shape):
            present = _sample(self._largest)
            is_near = 0 < (other - present).norm() < present.norm()
            if is_near and not torch.allclose(other, self._start, atol=1e-6):
                return True
        return False


def _sample(tensor: Tensor) -> Tensor:
    values = tensor.detach().flatten()[:: max(1, tensor.numel() // COMPARED)]
    return values.real.to("cpu", torch.float32, copy=True)
