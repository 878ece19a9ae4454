"""An operator given by its eigenvalues."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile, as_numbers, vector_shaped
from gpufrac.files.text import parse_number
from gpufrac.formulas.parsing import words
from gpufrac.formulas.quantities import Formula, Variant, evaluated, quantity
from gpufrac.inputs import Values
from gpufrac.operators.operator import Operator, arguments_among, describe_array


def _is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True


def is_worded(item: Any) -> bool:
    """Whether it is a formula with names; "-3+4j" and "j" are numbers."""
    return isinstance(item, str) and bool(words(item)) and not _is_number(item)


def _finite(key: str, value: Any) -> Any:
    return as_numbers(key, value).item()


class Diagonal(Operator):
    """A diagonal operator, so that each component solves a scalar equation of its own.

    Parameters
    ----------
    eigenvalues : array_like or dict
        The eigenvalues of A itself, so negative ones decay. An entry may be a string such as "-3+4j", or a formula in
        alpha and the problem's parameters. ``{"file": path}`` reads them from a file.

    Examples
    --------
    >>> import gpufrac as gf
    >>> relaxation = gf.Problem(gf.Diagonal([-1, -100]), initial=1)
    >>> gf.solve(relaxation, alpha=0.5).u[-1].round(4)
    array([0.4276, 0.0056])
    """

    mixes_data = False

    def __init__(self, eigenvalues: Values) -> None:
        self.arguments = arguments_among(locals())
        waiting: dict[int, str] = {}
        if DataFile.is_named_by(eigenvalues):
            self.files = (DataFile("eigenvalues", eigenvalues),)
            self._known = self.files[0].array(vector_shaped, "one row or one column of numbers")
        else:
            given: Any = [eigenvalues] if isinstance(eigenvalues, str) else eigenvalues
            if isinstance(given, np.ndarray) and given.dtype.kind in "UO":
                given = given.tolist()
            if isinstance(given, list | tuple):
                worded = {place: item for place, item in enumerate(given) if isinstance(item, str) and words(item)}
                waiting = {place: item for place, item in worded.items() if not _is_number(item)}
                self.taken = tuple(word for item in worded.values() if _is_number(item) for word in words(item))
            if waiting:
                eigenvalues = [0 if place in waiting else item for place, item in enumerate(given)]
            self._known = np.atleast_1d(as_numbers("eigenvalues", eigenvalues))
            if self._known.ndim != 1 or not self._known.size:
                raise InputError(f"eigenvalues = {shown(eigenvalues)} must be a flat list, such as [-1, -100]")
        self._places = list(waiting)
        self.keys = {"eigenvalues": [quantity("eigenvalues", text, _finite) for text in waiting.values()]}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._known.shape)

    @property
    def is_real(self) -> bool:
        are_complex = (
            one.tree.is_complex if isinstance(one, Formula) else np.iscomplex(one) for one in self.keys["eigenvalues"]
        )
        return not np.iscomplexobj(self._known) and not any(are_complex)

    def spectra(self, variants: Variant) -> Array:
        if not self._places:
            return np.asarray(self._known[None])
        columns = np.broadcast_arrays(*(evaluated(one, variants).ravel() for one in self.keys["eigenvalues"]))
        spectra = np.tile(self._known.astype(float if self.is_real else complex), (len(columns[0]), 1))
        spectra[:, self._places] = np.transpose(columns)
        return spectra

    def description(self) -> dict[str, str]:
        if self.files:
            eigenvalues = self.files[0].description
        elif self.formulas:
            formulas = dict(zip(self._places, self.keys["eigenvalues"], strict=True))
            eigenvalues = str([formulas.get(place, value) for place, value in enumerate(self._known.tolist())])
        else:
            eigenvalues = describe_array(self.spectrum)
        return {"kind": "diagonal", "eigenvalues": eigenvalues}


class NoOperator(Diagonal):
    """A = 0, for ordinary equations in one number, or in a list of them."""

    def __init__(self, components: int | None) -> None:
        super().__init__(np.zeros(components or 1))
        self._is_scalar = components is None

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self._is_scalar else super().shape

    def axes(self) -> dict[str, Array]:
        return {} if self._is_scalar else super().axes()

    def description(self) -> dict[str, str]:
        return {"kind": "none"}

    def __repr__(self) -> str:
        return "None"
