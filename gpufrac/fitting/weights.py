"""The key `weights`: the scale that divides each residual."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.tree import Node

_WORDS = ("absolute", "relative")
_FORMS = 'Choose from: absolute, relative, or a formula in measured and t, such as "1/sqrt(measured)"'


@dataclass(frozen=True)
class Weights:
    text: str  # one of `_WORDS`, or the formula
    formula: Node | None = None

    def scales(self, measured: Array, times: Array, sigmas: Array) -> Array:
        """Return what divides each residual. `sigmas` are NaN where the data give no uncertainty.

        A scale is 0 where the weight is infinite, inf where it is 0, and NaN where the formula has no value.
        """
        has_sigma = ~np.isnan(sigmas)
        if self.formula is None:
            return np.where(has_sigma, sigmas, np.abs(measured) if self.text == "relative" else 1.0)
        with np.errstate(all="ignore"):
            weights = self.formula.evaluate({"measured": measured, "t": times})
            return np.asarray(np.where(has_sigma, sigmas, 1.0) / np.abs(weights))

    def description(self, sigmas: Array) -> str:
        """Return the kinds of weight that are in effect, such as "relative and sigma"."""
        has_sigma = ~np.isnan(sigmas)
        if not has_sigma.any():
            return self.text
        return "sigma" if has_sigma.all() and self.formula is None else f"{self.text} and sigma"


def read_weights(given: Any) -> Weights:
    if not isinstance(given, str):
        raise InputError(f"weights = {shown(given)} is not known. {_FORMS}")
    if given.strip().lower() in _WORDS:
        return Weights(given.strip().lower())
    try:
        formula = parse("weights", given, ("measured", "t"))
    except InputError as error:
        is_word = given.strip().isalpha()
        raise InputError(f"weights = {shown(given)} is not known. {_FORMS}" if is_word else str(error)) from None
    if formula.is_complex:
        raise InputError(f"weights = {shown(given)} is complex; give a real formula")
    return Weights(given.strip(), formula)
