"""Operators that are known by their sparse matrices: solves on the nodes, and reduced bases."""
