"""The projected step, the Gauss–Newton step, and the parts that they share."""
