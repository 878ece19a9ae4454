"""What an equation has beside a fixed A and pointwise sources: derivatives in a source, and an operator that varies.

All of it becomes formulas, so the engines need nothing new to evaluate it or to find its exact Jacobian. These formulas
have further variables: the unknowns in the neighbouring cells, or on a Laplacian their derivatives.

| file | its job |
|---|---|
| `stencil.py` | the variables of formulas that reach into the neighbouring cells |
| `sign.py` | what holds where a diffusivity reaches 0 |
| `finite_volumes.py` | writes the fluxes of `diffusion` as such formulas |
| `terms.py` | collects the formulas of an equation |
"""
