"""Values and Jacobians of rows, by the quickest route that is right."""
