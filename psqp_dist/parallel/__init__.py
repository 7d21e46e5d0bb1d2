"""Who owns which coordinates, and the collectives between the owners."""
