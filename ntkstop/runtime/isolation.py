"""Running a user's code for measurement, and leaving no trace of it."""

from __future__ import annotations

import logging
import pickle
import random
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ntkstop.runtime import interrupts
from ntkstop.runtime.collectives import local_collectives
from ntkstop.runtime.internals import (
    with_repeatable_backward,
    without_checkpointing,
    without_gradient_hooks,
)
from ntkstop.runtime.patches import THIS_THREAD, assigned, gated, nothing, replaced, shared
from ntkstop.runtime.precision import FullPrecision
from ntkstop.runtime.preservation import keep_generator, preserved, reachable

# Runs a piece of the user's code, and gives its result.
Runner = Callable[[Callable[[], Any]], Any]
# What keeps a framework from noticing the extra runs of its step.
StandIns = Callable[[], AbstractContextManager[Any]]
Weights = dict[Tensor, Tensor]


def _keep_global_generators(device: torch.device, stack: ExitStack) -> None:
    keep_generator(torch.default_generator, stack)
    stack.callback(random.setstate, random.getstate())
    stack.callback(np.random.set_state, np.random.get_state())
    if device.type not in ("cpu", "meta"):
        backend = torch.get_device_module(device.type)
        stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)


@contextmanager
def own_randomness(
    seed: int, device: torch.device, owners: Iterable[object] = ()
) -> Iterator[None]:
    """Seed the global generators; afterwards restore them, and those that `owners` hold."""
    with interrupts.held(), ExitStack() as stack:
        _keep_global_generators(device, stack)
        for value in reachable(owners):
            keep_generator(value, stack)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cpu", "meta"):
            seeded = torch.Generator(device).manual_seed(seed)
            torch.get_device_module(device.type).set_rng_state(seeded.get_state(), device)
        yield


def random_state(device: torch.device) -> bytes:
    """Changes whenever a global generator is drawn from."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device.type).get_rng_state(device))
    return pickle.dumps(([s.numpy() for s in states], random.getstate(), np.random.get_state()))


@contextmanager
def holding(values: Weights) -> Iterator[None]:
    """Each tensor with other values, for a while."""
    present = {tensor: tensor.data for tensor in values}
    with interrupts.held():
        try:
            for tensor, other in values.items():
                tensor.data = other.detach().to(tensor)
            yield
        finally:
            for tensor, own in present.items():
                tensor.data = own


class _WhileMeasuring:
    """Takes the place of the pattern in a filter of warnings."""

    pattern = "(?!)"  # for those who copy the filters by their text

    def match(self, _: str) -> bool:
        return THIS_THREAD.is_measuring


@contextmanager
def _without_warnings() -> Iterator[None]:
    """`catch_warnings` would silence every thread."""
    filters: Any = warnings.filters
    entry = ("ignore", _WhileMeasuring(), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user's code has reset the filters
            filters.remove(entry)


def _patches(model: nn.Module) -> Iterator[AbstractContextManager[Any]]:
    """All that measuring changes beside the model, its owners and the precision."""
    # torch keeps these for each thread.
    yield torch.inference_mode(False)
    yield torch.enable_grad()
    yield torch.autograd.set_multithreading_enabled(False)  # backward is measuring too
    # These act only on a thread that measures.
    yield assigned(THIS_THREAD, "is_measuring", True)
    yield _without_warnings()
    yield gated(logging.Logger, "handle", nothing)
    if hasattr(sys.stdout, "__dict__"):
        yield gated(sys.stdout, "write", len)
    yield from without_gradient_hooks(model)
    yield from without_checkpointing()
    yield from with_repeatable_backward()
    yield from local_collectives()
    yield gated(torch.amp.GradScaler, "scale", lambda _, outputs: outputs)
    for name in ("unscale_", "step", "update"):
        yield gated(torch.amp.GradScaler, name, nothing)
    for module in model.modules():
        if isinstance(module, nn.DataParallel):
            # Its replicas would run in other threads, where the loss cannot be watched.
            yield replaced(module, "device_ids", module.device_ids[:1])
    # torch has only one switch for each of these, which changes the speed of other threads' work.
    if "torch._dynamo" in sys.modules:
        # Compiled code hides its operations, and a new shape would recompile it.
        yield shared("eager", partial(torch.compiler.set_stance, "force_eager"))
    if any(isinstance(module, nn.RNNBase) for module in model.modules()):
        # Fused recurrence hides its linear maps, and cuDNN's has no backward in eval mode.
        for backend in (torch.backends.cudnn, torch.backends.mkldnn):
            yield shared(backend, partial(assigned, backend, "enabled", False))


@contextmanager
def measuring(
    model: nn.Module, *owners: object, stand_ins: StandIns = nullcontext
) -> Iterator[Runner]:
    """Eager, differentiable, at full precision, silent, and with no trace."""
    device = next(model.parameters()).device
    latest: Callable[[], Any] = nothing
    with interrupts.held(), ExitStack() as stack:
        generators = stack.enter_context(ExitStack())
        start = random_state(device)
        _keep_global_generators(device, generators)
        for patch in _patches(model):
            stack.enter_context(patch)
        watched = stack.enter_context(preserved(model, *owners))
        stack.enter_context(stand_ins())
        precision = stack.enter_context(FullPrecision(device))

        def run(code: Callable[[], Any]) -> Any:
            nonlocal latest
            interrupts.let_through()
            latest = code
            return watched(partial(precision.run, code))

        yield run
        # All threads share the global generators. Wind them back only if the code itself draws.
        end = random_state(device)
        if end != start:
            with suppress(Exception):
                run(latest)
        if end == start or random_state(device) == end:
            generators.pop_all()
