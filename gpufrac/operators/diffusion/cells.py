"""The cells of an interval, a rectangle or a box, and their measures."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from gpufrac.arrays import Array

COORDINATES = ("x", "y", "z")
SIDES = ("left", "right", "bottom", "top", "front", "back")  # the lower and the upper one of each axis
GEOMETRIES = ("cartesian", "cylinder", "sphere")


def axis_and_end(side: str) -> tuple[int, int]:
    """The end is 0 or −1."""
    axis, is_upper = divmod(SIDES.index(side), 2)
    return axis, -is_upper


def cells_beside(shape: tuple[int, ...], side: str) -> Array:
    """Return the numbers of the cells beside a side, in the order of its faces."""
    axis, end = axis_and_end(side)
    return np.ravel(np.take(np.arange(math.prod(shape)).reshape(shape), end, axis))


class Cells:
    def __init__(self, faces: Sequence[Array], widths: Sequence[Array], geometry: str) -> None:
        """For each axis. Equal cells have `widths` that are free of the rounding of their faces."""
        self.faces, self.widths, self.geometry = faces, widths, geometry
        self.centres = [(own[:-1] + own[1:]) / 2 for own in faces]
        self.shape = tuple(map(len, widths))

    def along(self, axis: int, values: Array) -> Array:
        """So that it broadcasts to the `shape`."""
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.shape))])

    def place(self, axis: int = 0, at: Array | None = None) -> list[Array]:
        """The coordinates of the centres; or of their projections on those places along one axis."""
        return [self.along(k, at if k == axis and at is not None else own) for k, own in enumerate(self.centres)]

    @cached_property
    def measures(self) -> list[Array]:
        """For each axis; their product is the volume. That of a cylinder is for a unit of its length."""
        (centres, *_), (widths, *_) = self.centres, self.widths
        if self.geometry == "cartesian":
            return list(self.widths)
        return [math.pi * widths * (2 * centres if self.geometry == "cylinder" else 4 * centres**2 + widths**2 / 3)]

    @cached_property
    def volumes(self) -> Array:
        return np.asarray(reduce(np.multiply.outer, self.measures))

    def areas(self, axis: int) -> Array:
        """Of the faces across that axis."""
        if self.geometry != "cartesian":
            return np.asarray(2 * math.pi * self.faces[0] * (1 if self.geometry == "cylinder" else 2 * self.faces[0]))
        lengths = [np.ones(len(own) + 1) if k == axis else own for k, own in enumerate(self.widths)]
        return np.asarray(reduce(np.multiply.outer, lengths))

    def holding(self, axis: int, places: Array, side: str = "right") -> Array:
        """The cell of each. On a face it is the one on that side."""
        found = np.searchsorted(self.faces[axis], places, "left" if side == "left" else "right")
        return np.asarray(np.clip(found - 1, 0, self.shape[axis] - 1))
