"""Derivatives by the inputs: record the model, apply a rule to each operation, run the result."""
