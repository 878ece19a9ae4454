"""Operators, data and formulas."""
