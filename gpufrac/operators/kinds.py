"""The operators that a user can state, by their `kind` in a sweep file."""

from gpufrac.operators.diagonal import Diagonal
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.operators.operator import Operator

OPERATORS: dict[str, type[Operator]] = {
    "laplacian": Laplacian,
    "diffusion": Diffusion,
    "diagonal": Diagonal,
    "matrix": Matrix,
}
