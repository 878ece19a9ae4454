"""Least squares over batches of cases."""
