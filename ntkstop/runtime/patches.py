"""Changing what the whole process shares, so that only a thread that measures can tell."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class _ThisThread(threading.local):
    """`checkpoints` counts the gradient checkpoints that were passed."""

    is_measuring = False
    holds_off_autocast = False
    wanted_autocast = False
    checkpoints = 0


THIS_THREAD = _ThisThread()
_LOCK = threading.RLock()
_SHARED: dict[Hashable, tuple[int, ExitStack]] = {}


def nothing(*_: object, **__: object) -> None:
    return None


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Another attribute for a while, past any `__setattr__` that an instance may have."""
    base: Any = type(owner) if isinstance(owner, type) else object
    had_one = name in vars(owner)
    previous = vars(owner).get(name)
    base.__setattr__(owner, name, value)
    try:
        yield
    finally:
        if had_one:
            base.__setattr__(owner, name, previous)
        elif name in vars(owner):
            base.__delattr__(owner, name)


def around(
    owner: Any, name: str, context: Callable[[], AbstractContextManager[Any]]
) -> AbstractContextManager[None]:
    """For a while, each call of a method runs within `context()`."""
    method = getattr(owner, name)

    def within(*args: Any, **kwargs: Any) -> Any:
        with context():
            return method(*args, **kwargs)

    return replaced(owner, name, within)


def first_among(
    owner: Any, name: str, is_ours: Callable[[Any], bool]
) -> AbstractContextManager[None]:
    """For a while, our callback comes first in a trainer's list, so that others see its work."""
    return assigned(owner, name, sorted(getattr(owner, name), key=lambda item: not is_ours(item)))


@contextmanager
def assigned(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Another value for a while, through the owner's own setter."""
    previous = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, previous)


@contextmanager
def shared(key: Hashable, make: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """The first thread enters `make()`, and the last one leaves it, in whatever order they end."""
    with _LOCK:
        users, stack = _SHARED.get(key, (0, ExitStack()))
        if not users:
            stack.enter_context(make())
        _SHARED[key] = users + 1, stack
    try:
        yield
    finally:
        with _LOCK:
            users, stack = _SHARED.pop(key)
            if users > 1:
                _SHARED[key] = users - 1, stack
            else:
                stack.close()


def gated(
    owner: Any, name: str, stand_in: Callable[..., Any], when: str = "is_measuring"
) -> AbstractContextManager[None]:
    """`stand_in` in place of a function, for the threads on which the flag `when` is set."""

    def install() -> AbstractContextManager[None]:
        real = getattr(owner, name)

        def gate(*args: Any, **kwargs: Any) -> Any:
            if getattr(THIS_THREAD, when):
                return stand_in(*args, **kwargs)
            return real(*args, **kwargs)

        return replaced(owner, name, gate)

    return shared((id(owner), name), install)
