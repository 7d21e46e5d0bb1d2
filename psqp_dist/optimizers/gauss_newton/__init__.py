"""Gauss–Newton steps: the residuals' rows, the damped system, the constraints and the search."""
