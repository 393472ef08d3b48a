"""The residuals and gradients of all monitored examples, and their kernel."""
