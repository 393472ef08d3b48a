"""The callback for transformers, under its public name."""

from ntkstop.front_ends.transformers import NTKEarlyStopping

__all__ = ["NTKEarlyStopping"]
