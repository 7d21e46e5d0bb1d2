"""Derivatives of a network by its inputs, and the layer factors of its gradient."""
