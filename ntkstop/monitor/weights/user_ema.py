"""Noticing a moving average of the user's own, which is not what is evaluated."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ntkstop.runtime.preservation import tensors_in

# So many entries of the largest trained parameter stand for all the weights.
COMPARED = 1024


class UserEmaDetector:
    """Looks for a moving average of the user's own. `trained` are the monitored parameters."""

    def __init__(self, trained: Sequence[Tensor], owners: list[object]) -> None:
        self._owners = owners
        self._trained = set(map(id, trained))
        self._largest = max(trained, key=Tensor.numel)
        self._start = _sample(self._largest)

    def knows(self, trained: Sequence[Tensor]) -> bool:
        return self._trained == set(map(id, trained))

    def finds_one(self) -> bool:
        """A copy that equals the start is an anchor, and one that equals the present an alias."""
        skipped = self._trained | _computed_weights(self._owners)
        others = [t for t in tensors_in(*self._owners) if id(t) not in skipped and not t.grad_fn]
        dense = [t for t in others if t.layout == torch.strided and not t.is_nested]
        for other in (_sample(t) for t in dense if t.shape == self._largest.shape):
            present = _sample(self._largest)
            is_near = 0 < (other - present).norm() < present.norm()
            if is_near and not torch.allclose(other, self._start, atol=1e-6):
                return True
        return False


def _computed_weights(owners: list[object]) -> set[int]:
    """Spectral norm, weight norm and pruning leave a computed weight beside its source."""
    return {
        id(vars(module).get(name.rpartition("_")[0]))
        for module in owners
        if isinstance(module, nn.Module)
        for name, _ in module.named_parameters(recurse=False)
        if name.endswith(("_orig", "_v"))
    }


def _sample(tensor: Tensor) -> Tensor:
    values = tensor.detach().flatten()[:: max(1, tensor.numel() // COMPARED)]
    return values.real.to("cpu", torch.float32, copy=True)
