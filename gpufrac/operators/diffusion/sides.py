"""The condition on a side, and the faces on which its data are given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant
from gpufrac.operators.diffusion.cells import COORDINATES, Cells, axis_and_end
from gpufrac.operators.diffusion.coefficient import Coefficient
from gpufrac.operators.operator import Operator, UsesState

_FORMS = "{ value = 1 }, { flux = 0 } or { transfer = 2, value = 1 }"


@dataclass(frozen=True)
class Side:
    key: str  # of its datum, such as left.value; empty for the centre of a cylinder or a sphere
    datum: Any = 0
    is_flux: bool = False
    transfer: Coefficient | None = None
    uses_state: bool = False  # Its datum is a formula in the unknowns.

    @classmethod
    def of(cls, key: str, given: Any, variables: Sequence[str]) -> "Side":
        """A number or a formula alone is a value."""
        if not isinstance(given, Mapping):
            if isinstance(given, str) and given.strip().lower() in ("dirichlet", "neumann", "robin", "periodic"):
                raise InputError(f"{key} = {shown(given)} must be {_FORMS}")
            return cls(f"{key}.value", given)
        if any(str(own).lower() in ("file", "times", "values") for own in given):
            raise InputError(f"{key} = {shown(given)} must say what it gives, as in {key} = {{ value = {{ ... }} }}")
        table = checks.known_keys(key, given, ("value", "flux", "transfer"))
        if not table or ("flux" in table and len(table) > 1):
            raise InputError(f"{key} = {shown(given)} must be {_FORMS}")
        if "flux" in table:
            return cls(f"{key}.flux", table["flux"], is_flux=True)
        transfer = Coefficient(f"{key}.transfer", table["transfer"], variables) if "transfer" in table else None
        return cls(f"{key}.value", table.get("value", 0), transfer=transfer)

    @property
    def kind(self) -> tuple[bool, str | None, bool]:
        """Sides that agree in it give the same matrix."""
        return self.is_flux, self.transfer.description if self.transfer else None, self.uses_state

    @property
    def is_wall(self) -> bool:
        return self.is_flux and checks.is_single(self.datum) and self.datum in (0, "0")

    def with_state(self, uses_state: UsesState) -> "Side":
        transfer = self.transfer and self.transfer.with_state(uses_state)
        return replace(self, transfer=transfer, uses_state=uses_state(self.datum))

    def at(self, variant: Variant) -> "Side":
        return replace(self, transfer=self.transfer and self.transfer.at(variant))


class Face(Operator):
    """The middles of the faces of one side. It only serves to sample data."""

    def __init__(self, cells: Cells, side: str) -> None:
        (axis, end), self.keys, self.variables = axis_and_end(side), {}, COORDINATES[: len(cells.shape)]
        self._shape = cells.shape[:axis] + cells.shape[axis + 1 :] or (1,)
        self._place = [np.atleast_1d(own.squeeze(axis)) for own in cells.place(axis, cells.faces[axis][[end]])]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def is_real(self) -> bool:
        return True

    def coordinates(self) -> dict[str, Array]:
        return dict(zip(self.variables, self._place, strict=True))

    def spectra(self, variants: Variant) -> Array:
        return np.zeros((1, self.points))

    def description(self) -> dict[str, str]:
        return {}
