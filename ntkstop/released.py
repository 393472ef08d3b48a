"""The modules that pickles of earlier releases name, and that have since moved or gone.

Each gets a stand-in, through which `pickle` finds today's class.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType

# Where each front end was when it was first pickled.
EARLIER_MODULES = {
    "ntkstop.front_ends.lightning.hooks": "ntkstop.callback.hooks",
    "ntkstop.front_ends.loop": "ntkstop.monitor.loop",
    "ntkstop.front_ends.skorch": "ntkstop.skorch",
    "ntkstop.front_ends.transformers": "ntkstop.transformers",
}
_GONE = (
    "callback callback.feed callback.fit callback.hooks callback.mailbox callback.spawn "
    "kernels.probe monitor.adaptive monitor.engine monitor.errors monitor.judge monitor.lens "
    "monitor.loop monitor.paper monitor.sample residuals residuals.choice spectral.noise"
)
_MOVED = {
    "LeftOut": "monitor.report",
    "NTKEarlyStopping": "front_ends.lightning.hooks",
    "NTKMonitor": "front_ends.loop",
    "call_model": "kernels.predictor",
}


class Retired:
    """Takes the attributes of an object whose class is gone, for `migrations` to read."""


def _stand_in(name: str) -> object:
    if name in _MOVED:
        return getattr(import_module(f"ntkstop.{_MOVED[name]}"), name)
    if name[0].isupper():
        return Retired
    raise AttributeError(name)


def install() -> None:
    for name in _GONE.split():
        module = sys.modules[f"ntkstop.{name}"] = ModuleType(f"ntkstop.{name}")
        vars(module)["__getattr__"] = _stand_in
