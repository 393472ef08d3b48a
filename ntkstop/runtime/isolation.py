"""Running a user's code for measurement, and leaving no trace of it."""

from __future__ import annotations

import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ntkstop.runtime.collectives import local_collectives
from ntkstop.runtime.internals import without_checkpointing, without_gradient_hooks
from ntkstop.runtime.precision import FullPrecision
from ntkstop.runtime.preservation import keep_generator, preserved, reachable

# Runs a piece of the user's code, and gives its result.
Run = Callable[[Callable[[], Any]], Any]


@contextmanager
def own_randomness(seed: int, device: torch.device, owners: Iterable[Any] = ()) -> Iterator[None]:
    """Seed the global generators; afterwards restore them, and those that `owners` hold."""
    on_host = device.type in ("cpu", "meta")
    kind = "cpu" if on_host else device.type
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([] if on_host else [device], device_type=kind))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        for value in reachable(owners):
            keep_generator(value, stack)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        if not on_host:
            seeded = torch.Generator(device).manual_seed(seed)
            torch.get_device_module(kind).set_rng_state(seeded.get_state(), device)
        yield


def random_state(device: torch.device) -> bytes:
    """Changes whenever a global generator is drawn from."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device.type).get_rng_state(device))
    return pickle.dumps(([s.tolist() for s in states], random.getstate(), np.random.get_state()))


@contextmanager
def holding(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """Each tensor with other values, for a while."""
    present = {tensor: tensor.data for tensor in values}
    try:
        for tensor, other in values.items():
            tensor.data = other.detach().to(tensor)
        yield
    finally:
        for tensor, own in present.items():
            tensor.data = own


@contextmanager
def measuring(model: nn.Module, *owners: Any) -> Iterator[Run]:
    """Eager, differentiable, at full precision, with fixed random draws, and with no trace."""
    device = next(model.parameters()).device
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(own_randomness(0, device))
        watching = stack.enter_context(preserved(model, *owners))
        stack.enter_context(without_gradient_hooks(model))
        stack.enter_context(local_collectives())
        if "torch._dynamo" in sys.modules:
            # Compiled code hides its operations, and a new shape would recompile it.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(without_checkpointing(lambda: None))
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            # Fused recurrence hides its linear maps, and cuDNN's has no backward in eval mode.
            for backend in (torch.backends.cudnn, torch.backends.mkldnn):
                stack.callback(setattr, backend, "enabled", backend.enabled)
                backend.enabled = False  # type: ignore[attr-defined]
        precision = stack.enter_context(FullPrecision(device))

        def run(code: Callable[[], Any]) -> Any:
            with watching():
                return precision.run(code)

        yield run
