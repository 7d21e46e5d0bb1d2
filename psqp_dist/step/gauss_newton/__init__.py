"""The step of `SQPGaussNewton`. Begin with `step.py`."""
