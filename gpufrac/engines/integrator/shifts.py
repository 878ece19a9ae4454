"""In the eigenvectors of Radau's matrix B, the stages of a step part into equations that differ by a shift."""

import numpy as np

from gpufrac.arrays import BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.problem.axes import MAX_ORDER
from gpufrac.schemes.rules import Radau


class Shifts:
    """The eigenvectors that are needed. Of a conjugate pair of real equations, one serves."""

    def __init__(self, rule: Radau, is_real: bool) -> None:
        counts = 1 + np.sign(np.round(rule.shifts.imag, 9)) if is_real else np.ones(rule.stages)
        self.rule = rule
        self.is_real = is_real
        self.kept = counts > 0
        self.values = rule.shifts[self.kept]
        self.vectors = (rule.vectors * counts)[:, self.kept]
        self.inverse = rule.inverse[self.kept]
        # A matrix with the eigenvalues μ is the real part of μ @ projectors, flattened.
        self.projectors = np.einsum("aj,jb->jab", self.vectors, self.inverse).reshape(len(self.inverse), -1)
        # At the stages, the term of degree p of a Taylor polynomial is h^p·u^(p)·B^p·1, and B·1 holds the nodes.
        higher = [np.linalg.matrix_power(rule.matrix, degree - 1) @ rule.nodes for degree in range(2, MAX_ORDER)]
        self.taylor = np.array([np.ones(rule.stages), rule.nodes, *higher])
        # Likewise, (degrees, shifts, stages): that matrix times each of those.
        self.of_taylor = np.array([(self.inverse @ vector)[:, None] * self.vectors.T for vector in self.taylor])


class ShiftTransform:
    """Takes fields on a backend from the stages to the shifts and back."""

    def __init__(self, shifts: Shifts, backend: Backend) -> None:
        self.shifts = shifts
        to_stages = shifts.vectors
        to_shifts = shifts.inverse
        if shifts.is_real and shifts.rule.stages > 1:
            # Both are real products, whose columns are read in pairs as complex numbers.
            to_stages = np.array(to_stages.conj(), order="C").view(float)
            to_shifts = np.array(to_shifts.T, order="C").view(float)
        self._to_stages = backend.upload(to_stages)
        self._to_shifts = backend.upload(to_shifts)

    def to_shifts(self, values: BackendArray) -> BackendArray:
        """Turn (rows, stages, modes) into (rows, modes, shifts)."""
        if self.shifts.rule.stages == 1:
            return values.swapaxes(1, 2)
        if not self.shifts.is_real:
            return (self._to_shifts @ values).swapaxes(1, 2)
        return (values.swapaxes(1, 2) @ self._to_shifts).view(complex)

    def to_stages(self, parts: BackendArray) -> BackendArray:
        """Turn (rows, modes, shifts) into (rows, stages, modes). A real equation's parts must be contiguous."""
        if self.shifts.rule.stages == 1:
            return parts.swapaxes(1, 2)
        return self._to_stages @ (parts.view(float) if self.shifts.is_real else parts).swapaxes(1, 2)
