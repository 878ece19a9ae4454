"""div(diffusivity·grad u − flow·u) − decay·u by finite volumes, with a condition on each side."""
