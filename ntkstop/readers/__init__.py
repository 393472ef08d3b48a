"""Getting predictions, targets and residuals out of a batch."""
