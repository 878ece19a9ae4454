"""The equation and its data; the axes of a sweep, and its cases."""
