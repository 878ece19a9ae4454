"""Linear equations without steps, by inverting their Laplace transform. docs/contour.md describes the method."""
