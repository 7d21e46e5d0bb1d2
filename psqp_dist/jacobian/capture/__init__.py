"""Captures each point's own gradient of the weights during one backward pass."""
