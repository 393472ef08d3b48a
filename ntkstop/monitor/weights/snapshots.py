"""Copies of a model's tensors in CPU memory, and putting them back."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ntkstop.kernels.predictor import trainable
from ntkstop.monitor.weights.constraints import changed, checksum
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import Weights

# Frozen parameters up to this size in all are copied whether or not they change.
FROZEN_BYTES = 32 * 2**20

# Tensors in CPU memory, under their names in the model.
NamedWeights = dict[str, Tensor]


def tensors_by_name(model: nn.Module) -> dict[str, Tensor]:
    """Also the buffers that a state dict leaves out."""
    named = [*model.named_parameters(), *model.named_buffers()]
    return {name: tensor for name, tensor in named if not nn.parameter.is_lazy(tensor)}


def copy_of(tensors: dict[str, Tensor], weights: Weights) -> NamedWeights:
    return {
        name: weights[own].detach().to(own.dtype).to("cpu", copy=True)
        for name, own in tensors.items()
        if isinstance(own, Tensor) and own in weights
    }


def in_model(model: nn.Module, named: NamedWeights) -> Weights:
    """Earlier releases stored a shared tensor under each of its names."""
    tensors = model.state_dict(keep_vars=True) | tensors_by_name(model)
    return {tensors[name]: values for name, values in named.items() if name in tensors}


def are_finite(model: nn.Module) -> bool:
    parameters = trainable(model)
    sums = [checksum(parameter).to(parameters[0].device) for parameter in parameters]
    return not sums or bool(torch.stack(sums).isfinite().all())


def holds(tensor: Tensor, values: Tensor) -> bool:
    if tensor.layout != torch.strided or tensor.shape != values.shape:
        return False
    return torch.allclose(tensor, values.to(tensor), rtol=0, atol=0, equal_nan=True)


@torch.no_grad()
def write(weights: Weights) -> None:
    """Only what differs: a buffer may be a read-only map, which a write would crash on."""
    with interrupts.held():
        for tensor, values in weights.items():
            if tensor.shape != values.shape:  # a buffer may grow
                tensor.data = values.to(tensor, copy=True)
            elif not holds(tensor, values):
                tensor.copy_(values)


class ChangingTensors:
    """Which of a model's tensors a snapshot must hold.

    A frozen backbone may be far larger than all the rest. So of a large one we hold only checksums,
    and copy those parameters that have been seen to change, as a teacher's do.
    """

    def __init__(self, model: nn.Module) -> None:
        frozen = [p for p in tensors_by_name(model).values() if _is_frozen(p)]
        is_large = sum(parameter.nbytes for parameter in frozen) > FROZEN_BYTES
        self._model = model
        self._checksums = {p: checksum(p) for p in frozen if is_large and p.is_floating_point()}
        self._left_out = set(frozen if is_large else ())

    def have_grown(self) -> bool:
        """Whether a parameter that earlier snapshots lack has changed since."""
        found = changed(self._checksums)
        for parameter in found:
            del self._checksums[parameter]
            self._left_out.remove(parameter)
        return bool(found)

    def snapshot(self, in_their_place: Weights) -> NamedWeights:
        tensors = tensors_by_name(self._model)
        own: Weights = {t: t for t in tensors.values() if t not in self._left_out}
        return copy_of(tensors, own | in_their_place)


def _is_frozen(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) and not tensor.requires_grad
