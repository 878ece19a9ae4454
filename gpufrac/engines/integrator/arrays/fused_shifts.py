"""The way from the stages to the shifts and back, for a large batch on a device.

Both exchange the axis of the modes with a short one. For a product of matrices, CuPy would first transpose a copy of
the field. These kernels read it where it lies.
"""

from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.transfers import as_floats
from gpufrac.engines.integrator.arrays.point_kernels import are_kernels_worthwhile, launch, point_kernel
from gpufrac.engines.integrator.shifts import Shifts, ShiftTransform
from gpufrac.engines.model import Model
from gpufrac.problem.modal import ModalEquation
from gpufrac.schemes.rules import Radau
from gpufrac.translator.signature import SharedArray


def _real_matrix(matrix: Array) -> Array:
    """Return the real form of a complex matrix, with the axes (rows, 2, columns, 2) for real and imaginary parts."""
    return np.array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]).transpose(2, 0, 3, 1)


def _at_mode(form: tuple[int, int, int, bool], place: Any, modes: Any, matrix: Any, given: Any, found: Any) -> None:
    """Multiply the real numbers of one mode of one row by a matrix.

    The stages lie in (rows, stages, modes, parts), and the shifts in (rows, modes, width).
    """
    stages, parts, width, is_to_shifts = form
    row = place // modes
    mode = place % modes
    of_stages = [((row * stages + i // parts) * modes + mode) * parts + i % parts for i in range(stages * parts)]
    of_shifts = [place * width + i for i in range(width)]
    numbers = [given[at] for at in (of_stages if is_to_shifts else of_shifts)]
    for i, at in enumerate(of_shifts if is_to_shifts else of_stages):
        found[at] = sum([matrix[i * len(numbers) + j] * number for j, number in enumerate(numbers)])


class FusedShiftTransform(ShiftTransform):
    def __init__(self, shifts: Shifts, equation: ModalEquation) -> None:
        self.shifts = shifts
        self._equation = equation
        self._parts = 1 if shifts.is_real else 2  # of a number at a stage
        self._to_shifts = equation.backend.upload(_real_matrix(shifts.inverse)[..., : self._parts].ravel())
        self._to_stages = equation.backend.upload(_real_matrix(shifts.vectors)[:, : self._parts].ravel())

    def _multiply(self, given: BackendArray, found: BackendArray, modes: int, is_to_shifts: bool) -> None:
        xp = self._equation.xp
        form = (self.shifts.rule.stages, self._parts, 2 * len(self.shifts.values), is_to_shifts)
        kernel = point_kernel(_at_mode, form, int, SharedArray(), SharedArray(), SharedArray())
        matrix = self._to_shifts if is_to_shifts else self._to_stages
        launch(self._equation, kernel, len(given) * modes, modes, matrix, as_floats(xp, given), as_floats(xp, found))

    def to_shifts(self, values: BackendArray) -> BackendArray:
        rows, _, modes = values.shape
        parts = self._equation.xp.empty((rows, modes, len(self.shifts.values)), complex)
        self._multiply(values, parts, modes, is_to_shifts=True)
        return parts

    def to_stages(self, parts: BackendArray) -> BackendArray:
        rows, modes, _ = parts.shape
        values = self._equation.xp.empty((rows, self.shifts.rule.stages, modes), self._equation.dtype)
        self._multiply(parts, values, modes, is_to_shifts=False)
        return values


def shift_transform(model: Model, rule: Radau) -> ShiftTransform:
    """Return the transform that suits a batch."""
    shifts = Shifts(rule, is_real=model.equation.dtype.kind == "f")
    if rule.stages > 1 and are_kernels_worthwhile(model):
        return FusedShiftTransform(shifts, model.equation)
    return ShiftTransform(shifts, model.equation.backend)
