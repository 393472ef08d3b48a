"""When to stop training and how wide to build, with no validation set."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ntkstop import released

if TYPE_CHECKING:
    from ntkstop.front_ends.lightning.hooks import NTKEarlyStopping
    from ntkstop.front_ends.loop import NTKMonitor
    from ntkstop.kernels.ntk import empirical_ntk
    from ntkstop.networks import TwoLayerNet, symmetrize
    from ntkstop.spectral.stopping import stopping_time
    from ntkstop.tables.table import read_table
    from ntkstop.width.advice import recommend_width

__version__ = "0.1.0"

released.install()

__all__ = [
    "NTKEarlyStopping",
    "NTKMonitor",
    "TwoLayerNet",
    "empirical_ntk",
    "read_table",
    "recommend_width",
    "stopping_time",
    "symmetrize",
]

# Loaded on first use, so that `ntkstop --help` does not wait for torch.
_HOMES = {
    "NTKEarlyStopping": "front_ends.lightning.hooks",
    "NTKMonitor": "front_ends.loop",
    "TwoLayerNet": "networks",
    "empirical_ntk": "kernels.ntk",
    "read_table": "tables.table",
    "recommend_width": "width.advice",
    "stopping_time": "spectral.stopping",
    "symmetrize": "networks",
}


def __getattr__(name: str) -> Any:
    if name in ("sklearn", "skorch", "transformers"):
        return import_module(f"ntkstop.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ntkstop' has no attribute {name!r}")
    return getattr(import_module(f"ntkstop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
