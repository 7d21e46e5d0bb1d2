"""Data sets that need not fit in memory: their order, and how their items are read."""
