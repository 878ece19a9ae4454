"""The keys that place the cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile, as_numbers, vector_shaped
from gpufrac.formulas.quantities import Quantity, quantity, settled
from gpufrac.operators.box import box_keys
from gpufrac.operators.diagonal import is_worded
from gpufrac.operators.diffusion.cells import Cells
from gpufrac.operators.operator import describe_array

MAX_CELLS = 100_000_000
_LEAST_WIDTH = 1e-12  # of the coordinate, whose rounding would otherwise show


class Grid:
    """`keys` holds what may wait for parameters."""

    def __init__(self, size: Any, origin: Any, length: Any, faces: Any) -> None:
        self.file: DataFile | None = None
        self._faces: Array | None = None
        if faces is None:
            if size is None:
                raise InputError('kind = "diffusion" needs size, the number of cells, or faces; add size = 200, say')
            self.keys = box_keys(size, 1.0 if length is None else length, 0.0 if origin is None else origin)
            self.dimensions = len(self.keys["size"])
            return
        for key, value in {"size": size, "origin": origin, "length": length}.items():
            if value is not None:
                raise InputError(f"{key} = {shown(value)} and `faces` both place the cells; give only one of the two")
        self.keys, self.dimensions = {}, 1
        if isinstance(faces, list | tuple) and any(map(is_worded, faces)):
            self.keys = {"faces": [quantity("faces", value, checks.real) for value in faces]}
        elif isinstance(faces, Mapping) and "file" not in map(str.lower, map(str, faces)):
            self._faces = np.array(checks.spaced("faces", faces, MAX_CELLS))
        elif DataFile.is_named_by(faces):
            self.file = DataFile("faces", faces)
            self._faces = self.file.array(vector_shaped, "one row or one column of numbers")
        else:
            self._faces = as_numbers("faces", faces)

    def shape(self, keys: Mapping[str, list[Quantity]]) -> tuple[int, ...]:
        if "size" in keys:
            return tuple(int(settled(size)) for size in keys["size"])
        return (max(1, (len(keys["faces"]) if self._faces is None else self._faces.size) - 1),)

    def cells(self, keys: Mapping[str, list[Quantity]], geometry: str) -> Cells:
        if "size" in keys:
            if np.prod(shape := self.shape(keys), dtype=float) > MAX_CELLS:
                raise InputError(f"size = {list(shape)} gives more than {MAX_CELLS:,} cells; use a coarser grid")
            axes = [list(map(settled, own)) for own in zip(keys["origin"], keys["length"], strict=True)]
            faces = [start + side * (np.arange(n + 1) / n) for (start, side), n in zip(axes, shape, strict=True)]
            widths = [np.full(n, side / n) for (_, side), n in zip(axes, shape, strict=True)]
            given = f"origin = {keys['origin']} with length = {keys['length']}"
        else:
            own = np.array([settled(one) for one in keys["faces"]]) if self._faces is None else self._faces
            given = f"faces = {self.file.description if self.file else shown(own.tolist())}"
            if own.ndim != 1 or len(own) < 2 or np.iscomplexobj(own) or np.any(np.diff(own) <= 0):
                raise InputError(f"{given} must be two or more real numbers that increase, such as [0, 0.1, 0.3, 1]")
            faces, widths = [own], [np.diff(own)]
        for own, sizes in zip(faces, widths, strict=True):
            if np.any((sizes < _LEAST_WIDTH * np.abs(own[1:])) | (sizes < 1e-60) | (sizes > 1e50)):
                raise InputError(f"{given} makes cells that rounding would spoil; choose another origin or unit")
        if geometry != "cartesian" and faces[0][0] < 0:
            raise InputError(f"{given} starts below 0, and x is the radius of the {geometry}; start at 0 or beyond")
        return Cells(faces, widths, geometry)

    def description(self, keys: Mapping[str, list[Quantity]]) -> dict[str, str]:
        if self._faces is None:
            return {key: str(values) for key, values in keys.items()}
        return {"faces": self.file.description if self.file else describe_array(self._faces)}
