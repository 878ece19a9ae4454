"""Values with a row for each sample, as the user gives them in `{ samples = ARRAY or FILE }`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpufrac.arrays import Array
from gpufrac.checks import known_keys
from gpufrac.errors import InputError, shown
from gpufrac.files.fields import squeezed, unflattened
from gpufrac.files.layout import looks_numeric
from gpufrac.files.limits import shape_text
from gpufrac.files.loading import DataFile, Shape, as_numbers
from gpufrac.files.names import numbers_rows, numbers_samples
from gpufrac.files.reading import Reading, counts_up

SAMPLE = "sample"
"""The name of the axis along which sampled values vary together. Whatever differs by sample depends on this name."""

_EXPECTED = "a row for each sample"


@dataclass(frozen=True, eq=False)
class PerSample:
    """An array whose first axis runs over the samples."""

    key: str
    values: Array
    file: DataFile | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"{{'samples': {self.file.path.name if self.file else shape_text(self.values.shape) + ' values'}}}"

    def numbers(self) -> Array:
        """Return one real number for each sample, as a flat array."""
        if self.values.size != len(self) or self.values.dtype.kind == "c":
            raise InputError(f"{self.key} = {self!r} needs one real number for each sample, in a list or a column")
        return self.values.reshape(-1)

    def fields(self, shape: Shape) -> Array:
        """Return the values as fields on a grid of that shape, in an array that broadcasts to (samples, *shape)."""
        points = math.prod(shape)
        row = squeezed(self.values.shape[1:])
        if row == squeezed(shape):
            return self.values.reshape(len(self), *shape)
        if row == (points,):
            rows = self.values.reshape(len(self), points)
            return rows.reshape(len(self), *shape) if self.file is None else self._unflattened(rows, shape)
        if not row:
            if len(self) == points:
                raise InputError(
                    f"{self.key}.samples has {points:,} numbers, which may be one field or a number for each sample. "
                    f"Give one field as {self.key} itself; or give the numbers to a parameter, and use that here"
                )
            return self.values.reshape(len(self), *[1] * len(shape))
        is_transposed = squeezed(self.values.shape[:-1]) == squeezed(shape)
        raise InputError(
            f"{self.key}.samples has the shape {self.values.shape}; it needs the samples along its first axis, and "
            f"then one value for each node, {shape}{'. Transpose it' if is_transposed else ''}"
        )

    def _unflattened(self, rows: Array, shape: Shape) -> Array:
        assert self.file is not None
        with self.file.named_errors():
            return unflattened(self.file, rows, shape)


def is_per_sample(value: Any) -> bool:
    """Say whether a user's value is a table with the key `samples`, or has been read from one."""
    if isinstance(value, Mapping):
        return any(str(key).lower() == "samples" for key in value)
    return isinstance(value, PerSample)


def _has_numbers_as_names(table: Reading) -> bool:
    """Say whether the header may be a first sample with a fault. The column numbers of a data frame are no such."""
    names = [table.header[column] for column in table.columns]
    return any(map(looks_numeric, names)) and names != [str(place) for place in range(len(names))]


def _rows(file: DataFile, table: Reading) -> Array:
    """Return the numbers of a file, without a column that only counts the samples.

    Nothing else tells how many samples there are, so a first line that may be one is never dropped in silence.
    """
    if "column" in file.options:
        return file.chosen_column(table)
    if table.numbered and len(table.columns) > 1:
        raise InputError("starts with the numbers of its columns; remove that line")
    if len(table.header) > 1:
        corner = table.header[0]
        if (numbers_samples(corner) or numbers_rows(corner)) and counts_up(table.values[:, 0]):
            return table.take([column for column in table.columns if column > 0])
        if _has_numbers_as_names(table) and not (corner and numbers_samples(corner)):
            raise InputError(f"has {shown(corner)} beside numbers in its first line; correct it, or remove that line")
    values: Array = table.numbers()
    return values


def per_sample(key: str, value: Any) -> PerSample:
    """Read `{ samples = ... }`, which holds an array, a path, or a table that names a file."""
    if isinstance(value, PerSample):
        return value
    given = known_keys(key, value, ("samples",))["samples"]
    file = None
    if DataFile.is_named_by(given):
        file = DataFile(f"{key}.samples", given)
        file.option("order")  # It counts once the grid is known.
        readings = file.readings(file.contents(), lambda shape: True, _EXPECTED)
        values = file.choose(readings, lambda table: _rows(file, table), _EXPECTED)
    else:
        values = as_numbers(f"{key}.samples", given)
    if not values.ndim or not values.size:
        raise InputError(f"{key}.samples = {shown(given)} needs {_EXPECTED}; their number follows from those")
    return PerSample(key, values, file)


def with_samples_read(key: str, value: Any) -> Any:
    """Return a user's value as it is, unless it has a row for each sample."""
    return per_sample(key, value) if is_per_sample(value) else value
