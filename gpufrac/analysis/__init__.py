"""Stability limits, regularity constants, reference solutions and orders."""
