"""The weights that the user may get: training's own, their average, or the best so far."""
