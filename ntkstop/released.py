"""The private modules that pickles of earlier releases name. Each gets a stand-in, to open them."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_GONE = (
    "callback.feed callback.fit callback.mailbox kernels.probe monitor.engine monitor.errors "
    "monitor.judge monitor.lens monitor.sample residuals.choice spectral.noise"
)
_MOVED = {
    "LeftOut": "monitor.report",
    "NTKMonitor": "monitor.loop",
    "call_model": "kernels.predictor",
}
# Named by the first release's `NTKMonitor`, in modules that still exist.
_DROPPED = {"monitor.adaptive": "AdaptiveJudge", "monitor.paper": "PaperJudge"}


class Retired:
    """Takes the attributes of an object whose class is gone, for `migrations` to read."""


def _stand_in(name: str) -> Any:
    if name.startswith("_") or not (name[0].isupper() or name in _MOVED):
        raise AttributeError(name)
    if name == "NTKMonitor":
        for module, dropped in _DROPPED.items():
            setattr(import_module(f"ntkstop.{module}"), dropped, Retired)
    return getattr(import_module(f"ntkstop.{_MOVED[name]}"), name) if name in _MOVED else Retired


def install() -> None:
    for name in _GONE.split():
        module = sys.modules[f"ntkstop.{name}"] = ModuleType(f"ntkstop.{name}")
        vars(module)["__getattr__"] = _stand_in
