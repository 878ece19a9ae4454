"""A coefficient in space: a number, a formula, or a value for each cell, which may differ from sample to sample."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.fields import field_or_table
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.files.per_sample import SAMPLE, PerSample, is_per_sample, per_sample
from gpufrac.formulas.parsing import parse, uses_time, words
from gpufrac.formulas.quantities import Variant, variant_text
from gpufrac.formulas.tree import Node, number
from gpufrac.operators.diffusion.cells import COORDINATES, Cells
from gpufrac.operators.diffusion.means import UnboundedError, means_of
from gpufrac.operators.operator import UsesState, describe_array, describe_samples


class Coefficient:
    """One that `varies` with t or the unknowns keeps only its text. It then counts as 1 if `is_positive`, or as 0."""

    def __init__(self, key: str, value: Any, variables: Sequence[str], is_positive: bool = False) -> None:
        self.key = key
        self._variables = variables
        self._is_positive = is_positive
        self.text: str | None = None
        self.file: DataFile | None = None
        self._tree: Node | None = None
        self._arrays: dict[tuple[int, ...], Array] = {}
        self._variant: Variant = {}
        self._constant: Array | None = None  # its checked value, if it has only one
        self.per_sample: PerSample | None = None
        self.varies = False
        if is_per_sample(value):
            self.per_sample = per_sample(key, value)
            self.file = self.per_sample.file
            self.description = describe_samples(self.per_sample)
        elif DataFile.is_named_by(value):
            self.file = DataFile(key, value)
            self.description = self.file.description
        elif isinstance(value, str):
            users_names = [name for name in words(value) if name.lower() not in (*variables, "alpha", "α")]
            self._tree = parse(key, value, (*variables, "alpha"), users_names)
            self.text = value
            self.description = value
            if uses_time(value):
                self._let_vary()
        elif callable(value):
            raise InputError(f"{key} must be a number, a formula, an array or a file; give the callable's values")
        else:
            self._set_numbers(as_numbers(key, value))

    def _set_numbers(self, array: Array) -> None:
        if array.ndim:
            self._given = array
            self.description = describe_array(array)
        else:
            self._tree = number(array.item())
            self.description = repr(array.item())

    def _let_vary(self) -> None:
        self.varies = True
        self._tree = number(self._is_positive)

    def with_state(self, uses_state: UsesState) -> Self:
        if self.varies or not uses_state(self.text):
            return self
        other = copy.copy(self)
        other._let_vary()
        return other

    @property
    def names(self) -> frozenset[str]:
        if self.per_sample is not None:
            return frozenset([SAMPLE]).difference(self._variant)
        return frozenset() if self._tree is None else self._tree.names - set(self._variables)

    @property
    def is_zero(self) -> bool:
        return not self.varies and self._tree is not None and self.is_constant and bool(self._tree.evaluate({}) == 0)

    @property
    def is_constant(self) -> bool:
        return self._tree is not None and not self._tree.names

    def at(self, variant: Variant) -> Self:
        used = {name: variant[name] for name in self.names if name in variant}
        if not used:
            return self
        other = copy.copy(self)
        other._constant = None
        other._variant = {**self._variant, **used}
        if self._tree is not None:
            other._tree = self._tree.bound(used)
        return other

    def _array(self, shape: tuple[int, ...]) -> Array:
        if self.per_sample is not None:
            if shape not in self._arrays:  # The copies for all samples share this.
                self._arrays[shape] = self.per_sample.fields(shape)
            return np.asarray(self._arrays[shape][int(self._variant[SAMPLE])])
        if shape not in self._arrays:
            array = self._given if self.file is None else field_or_table(self.file, shape, in_time=False)[1]
            if array.shape not in (shape, (np.prod(shape),), tuple(size for size in shape if size > 1)):
                raise InputError(f"{self.key} has shape {array.shape}; it needs one value for each cell, {shape}")
            self._arrays[shape] = array.reshape(shape)
        return self._arrays[shape]

    def values(self, cells: Cells, place: Sequence[Array], across: int | None = None) -> Array:
        """Return the checked values at a place.

        An array gives the mean of two cells on a face. One that belongs to a side `across` an axis has one cell there.
        """
        if self._constant is not None:
            return self._constant
        if self.names:
            given = shown(self.text or self.description)
            raise InputError(
                f"{self.key} = {given} needs a single value of {' and '.join(sorted(self.names))} here; "
                "write a number, or give just one in the `parameters` of a gf.Problem"
            )
        if self._tree is None:
            array = self._array(tuple(1 if axis == across else size for axis, size in enumerate(cells.shape)))
            array = np.broadcast_to(array, cells.shape)
            before, after = (
                array[tuple(cells.holding(axis, x, side) for axis, x in enumerate(place))] for side in ("left", "right")
            )
            self._check(before, place)
            return self._check((before + after) / 2, place)
        try:
            values = np.asarray(self._tree.evaluate(dict(zip(COORDINATES, place, strict=False))))
        except TypeError:
            values = np.array(1j)
        values = self._check(values, place)
        if self.is_constant:
            self._constant = values
        return values

    def _check(self, values: Array, place: Sequence[Array]) -> Array:
        is_good = (np.abs(values) < 1e100) & (values.imag == 0) & ((values.real > 1e-100) | (not self._is_positive))
        if is_good.all():
            return np.asarray(values.real)
        values, is_good, *place = np.broadcast_arrays(values, is_good, *place)
        where = {name: x.flat[is_good.argmin()] for name, x in zip(COORDINATES, place, strict=False)}
        is_constant = self.is_constant
        where = {**({} if is_constant else where), **self._variant}
        found = f"; it is {values.flat[is_good.argmin()]:.6g} at {variant_text(where, where)}" * bool(where)
        wanted = "greater than 0" if self._is_positive else "a finite real number"
        given = self.description if self.text is None else shown(self.text)
        raise InputError(f"{self.key} = {given} must be {wanted}{' everywhere' * (not is_constant)}{found}")

    @property
    def is_array(self) -> bool:
        return self._tree is None

    def varies_along(self, axis: int) -> bool:
        """Say whether it may change within a cell, along an axis."""
        return self._tree is not None and COORDINATES[axis] in self._tree.names

    def means(self, cells: Cells, starts: Sequence[Array], axis: int, lengths: Array, power: int = 1) -> Array:
        """Return the means of a power of the coefficient, over stretches along an axis."""
        if not self.varies_along(axis):
            middles = [start + lengths / 2 if k == axis else start for k, start in enumerate(starts)]
            return self.values(cells, middles) ** float(power)
        with self.bounded(cells, "tends to 0" if power < 0 else "has no bound"):
            return means_of(lambda place: self.values(cells, place) ** float(power), starts, axis, lengths)

    @contextmanager
    def bounded(self, cells: Cells, fault: str) -> Iterator[None]:
        try:
            yield
        except UnboundedError as error:
            finest = [widths.min() for widths in cells.widths]
            places = (round(x / width, 3) * width for x, width in zip(error.place, finest, strict=True))
            where = dict(zip(COORDINATES, places, strict=False)) | dict(self._variant)
            fix = "add a small positive number" if self._is_positive else "cap it with min"
            raise InputError(
                f"{self.key} = {shown(self.text)} {fault} at {variant_text(where, where)}; {fix}"
            ) from None
