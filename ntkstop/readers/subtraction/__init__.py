"""Losses that subtract a target from a prediction, such as the squared error."""
