"""Kernels: the empirical NTK of a model, and classical kernels and random features."""
