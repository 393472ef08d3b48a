"""The mathematics of the stopping rule: tensors in, tensors out."""
