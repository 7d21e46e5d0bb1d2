"""c and J, by the fastest route that is right."""
