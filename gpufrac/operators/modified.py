"""The keys that the Laplacian and a matrix share."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from gpufrac.arrays import Array, is_finite
from gpufrac.checks import positive, real
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant, evaluated, quantity
from gpufrac.inputs import Number
from gpufrac.operators.operator import Operator


def _check_angle(key: str, value: Any) -> float:
    if abs(angle := real(key, value)) > math.pi:
        raise InputError(f"angle = {shown(value)} must be in radians, from −π to π")
    return angle


_CHECKS = {"diffusivity": positive, "power": positive, "angle": _check_angle}


class Modified(Operator):
    """A = −diffusivity · exp(i·angle) · L^power, for a positive L."""

    def __init__(self, diffusivity: Number, power: Number, angle: Number) -> None:
        given = zip(_CHECKS.items(), (diffusivity, power, angle), strict=True)
        self.keys = {key: [quantity(key, value, check)] for (key, check), value in given}

    @abstractmethod
    def _positive_spectrum(self, powers: Array) -> Array:
        """That of L, which is to be raised to these powers."""

    @property
    def is_real(self) -> bool:
        return self.keys["angle"] == [0]

    def spectra(self, variants: Variant) -> Array:
        diffusivity, power, angle = (evaluated(self.keys[key][0], variants).real.reshape(-1, 1) for key in _CHECKS)
        with np.errstate(all="ignore"):
            spectra = -diffusivity * self._positive_spectrum(power) ** (power.item() if power.size == 1 else power)
            if not is_finite(spectra):
                finite = np.isfinite(spectra).all(axis=1)
                at = (np.broadcast_to(values[:, 0], finite.shape)[finite.argmin()] for values in (power, diffusivity))
                raise InputError(
                    "power = {:g} and diffusivity = {:g} give eigenvalues beyond 1e308 on this grid; lower them, or "
                    "rescale the lengths".format(*at)
                )
            return np.asarray(spectra if self.keys["angle"] == [0] else spectra * np.exp(1j * angle))

    def description(self) -> dict[str, str]:
        return {key: repr(self.keys[key][0]) for key in _CHECKS}
