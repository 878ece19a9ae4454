"""The contract of the marching kernel, and its form in plain NumPy. Private: use it through `backend="numpy"`."""
