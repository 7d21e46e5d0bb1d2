"""Solves equations under conditions: their points, scales, time windows and checks."""
