"""In the eigenvectors of Radau's matrix B, the stages of a step part into equations that differ by a shift."""

import numpy as np

from gpufrac.arrays import BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.schemes.rules import Radau


class Shifts:
    """Of a conjugate pair of real equations, one serves."""

    def __init__(self, rule: Radau, is_real: bool, backend: Backend) -> None:
        counts = 1 + np.sign(np.round(rule.shifts.imag, 9)) * is_real
        self.kept, self._is_real, self._stages = counts > 0, is_real, rule.stages
        self.vectors, self.inverse = (rule.vectors * counts)[:, self.kept], rule.inverse[self.kept]
        self.projectors = np.einsum("aj,jb->jab", self.vectors, self.inverse).reshape(len(self.inverse), -1)
        to_stages, to_shifts = self.vectors, self.inverse
        if is_real and rule.stages > 1:
            to_stages, to_shifts = (np.array(own, order="C").view(float) for own in (to_stages.conj(), to_shifts.T))
        self._to_stages, self._to_shifts = backend.upload(to_stages), backend.upload(to_shifts)

    def parted(self, values: BackendArray) -> BackendArray:
        """From (C, stages, M) to (C, M, shifts)."""
        if self._stages == 1:
            return values.swapaxes(1, 2)
        if not self._is_real:
            return (self._to_shifts @ values).swapaxes(1, 2)
        # A real product, whose columns are read in pairs as complex numbers.
        return (values.swapaxes(1, 2) @ self._to_shifts).view(complex)

    def joined(self, parts: BackendArray) -> BackendArray:
        """And back. Real equations need contiguous parts."""
        if self._stages == 1:
            return parts.swapaxes(1, 2)
        return self._to_stages @ (parts.view(float) if self._is_real else parts).swapaxes(1, 2)
