"""The public descriptions of constraints, bounds and residuals, and their points."""
