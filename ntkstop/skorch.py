"""The callback for skorch, under its public name."""

from ntkstop.front_ends.skorch import NTKEarlyStopping

__all__ = ["NTKEarlyStopping"]
