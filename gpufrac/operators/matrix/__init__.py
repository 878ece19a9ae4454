"""A user's own matrices, and their decomposition."""
