"""The space of a linear equation in modes. Each lane of the team holds some of them, and spare ones that stay 0."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.fields import Field
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.translator.signature import CaseArray, Real, loop


class Modes(NamedTuple):
    """A complex mode is two real components x and y, on which λ = a + ib acts as (x, y) → (ax − by, bx + ay)."""

    form: Form
    field: Field
    eigenvalues: Any  # (modes, 1 or 2): a, and b

    @classmethod
    def described(cls, form: Form) -> "Modes":
        return cls(form, Field.described(form), CaseArray((None, form.width), is_spread=True))

    def add_product(self, values: Any, total: Any) -> None:
        """Add A times the columns of `values`."""
        for mode in loop(len(self.eigenvalues)):
            real = self.eigenvalues[mode, 0]
            if self.form.is_complex:
                imag = self.eigenvalues[mode, 1]
                total[2 * mode] += real * values[2 * mode] - imag * values[2 * mode + 1]
                total[2 * mode + 1] += imag * values[2 * mode] + real * values[2 * mode + 1]
            else:
                total[mode] += real * values[mode]

    def solve_linear(self, system: StageSystem, accuracy: Real, departures: Any) -> None:
        """Fill in the departures, by a division for each mode and shift. They are right to rounding."""
        form = self.form
        for mode in loop(len(self.eigenvalues)):
            first = mode * form.width
            scale = 1 / (system.smallest[0] + np.sum(np.abs(self.eigenvalues[mode])))
            stages = np.zeros((form.width, form.stages))
            for shift in loop(form.shift_count):
                symbol = complex(system.symbols[0, shift], system.symbols[0, form.shift_count + shift])
                right = [form.in_shift(system.known[first + part], shift) for part in range(form.width)]
                for part, solved in enumerate(self._divided(right, symbol, self.eigenvalues[mode], scale)):
                    stages[part] = form.with_shift(stages[part], solved, shift)
            for part in range(form.width):
                departures[first + part] = stages[part]

    def _divided(self, right: list[Any], symbol: Any, eigenvalue: Any, scale: Real) -> list[Any]:
        """Return the components of one mode in one shift. Of a complex mode, x + iy has λ, and x − iy its conjugate."""
        if not self.form.is_complex:
            return [_quotient(right[0], symbol - eigenvalue[0], scale)]
        turned = complex(-right[1].imag, right[1].real)
        ahead = _quotient(right[0] + turned, symbol - complex(eigenvalue[0], eigenvalue[1]), scale)
        behind = _quotient(right[0] - turned, symbol - complex(eigenvalue[0], -eigenvalue[1]), scale)
        gap = ahead - behind
        return [(ahead + behind) * 0.5, complex(gap.imag, -gap.real) * 0.5]


def _quotient(numerator: Any, divisor: Any, scale: Real) -> Any:
    """Return it with one division. The scale keeps the square of the divisor in range."""
    scaled = divisor * scale
    return numerator * (np.conj(scaled) * (scale / (scaled.real**2 + scaled.imag**2)))
