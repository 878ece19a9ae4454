"""Writes the matrices and nodes of the l-shape example: python make_l_shape.py FOLDER. Needs scikit-fem."""

import sys
from pathlib import Path

import numpy as np
from scipy.io import mmwrite
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass

folder = Path(sys.argv[1])
basis = Basis(MeshTri.init_lshaped().refined(4), ElementTriP1())
free = basis.complement_dofs(basis.get_dofs())  # u = 0 on the boundary, so its nodes are left out

for name, form in (("stiffness", laplace), ("mass", mass)):
    mmwrite(folder / f"l-shape-{name}.mtx", form.assemble(basis)[free][:, free], symmetry="symmetric")
np.savetxt(folder / "l-shape-nodes.csv", basis.doflocs.T[free], "%.17g", ",", header="x,y", comments="")
