"""Solvers, projectors and dense kernels."""
