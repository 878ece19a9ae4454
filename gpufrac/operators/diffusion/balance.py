"""What flows through each face, as the matrix K of  volume·∂u = −K·u + inflow.

Between two centres the flux meets the resistance ∫ dx/diffusivity, so it is right across a jump. The flow carries the
value at the face that the same resistances give.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.operators.diffusion.cells import SIDES, Cells, axis_and_end
from gpufrac.operators.diffusion.coefficient import Coefficient
from gpufrac.operators.diffusion.means import has_jump, means_of
from gpufrac.operators.diffusion.sides import Side
from gpufrac.operators.sparse.enclosure import Enclosure
from gpufrac.operators.sparse.form import Form, Mass, Pattern


@dataclass(frozen=True)
class Edge:
    """For each face of a side: u there is `of_cell`·u + `of_datum`·datum, and its cell gains `lift`·datum."""

    of_cell: Array
    of_datum: Array
    lift: Array  # over the volume
    loss: Array  # What leaves through the face is loss·u, less what the cell gains.


@dataclass(frozen=True)
class Couplings:
    """The part of K from the faces across one axis, in arrays of the cells' shape."""

    lower: Array
    upper: Array
    sums: Array


@dataclass(frozen=True)
class Passage:
    """What a flux along one axis meets, in arrays with that axis in front."""

    below: Array  # the resistance of each cell's lower half
    above: Array
    speeds: Array  # at the faces


@lru_cache(maxsize=2)
def _stencil(shape: tuple[int, ...]) -> tuple[Pattern, Array]:
    """Also a mask, (cells, 2·axes + 1), of the neighbours that each cell has, in ascending order."""
    index, strides = np.indices(shape).reshape(len(shape), -1), np.cumprod([1, *shape[:0:-1]])[::-1]
    exists = np.vstack([index > 0, np.ones(index.shape[1], bool), (np.array(shape) - 1 > index.T).T[::-1]]).T
    columns = (np.arange(len(exists))[:, None] + np.r_[-strides, 0, strides[::-1]])[exists]
    starts = np.r_[0, np.cumsum(exists.sum(axis=1))]
    return Pattern(starts.astype(np.int32), columns.astype(np.int32), np.ones(len(exists), bool)), exists


def _in_front(values: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Return the values with that shape, and then with that axis in front. Samples do this for every case."""
    whole = values if values.shape == shape else np.full(shape, values)
    return np.moveaxis(whole, axis, 0) if axis else whole


def _extrapolated(values: Array, places: Array, x: float) -> Array:
    """From three, with the lesser of their slopes; so a layer keeps its value."""
    near, far = ((values[k + 1] - values[k]) / (places[k + 1] - places[k]) for k in (0, 1))
    return np.asarray(values[0] + (x - places[0]) * np.median([near, far, 0 * near], axis=0))


@dataclass(frozen=True)
class Summary:
    """What the set-up of a sweep asks of a `Balance`. It is small, so that it can be kept for very many variants."""

    lifts: dict[str, Array]  # of each side's `Edge`
    peclet: float  # the largest of a cell
    false_decay: float
    enclosure: Enclosure | None  # of the spectrum, if the coefficients vary


class Balance:
    def __init__(
        self,
        cells: Cells,
        diffusivity: Coefficient,
        flows: Sequence[Coefficient],
        decay: Coefficient,
        sides: Mapping[str, Side],
    ) -> None:
        self.cells, self._diffusivity, self._sides = cells, diffusivity, sides
        self.is_uniform = diffusivity.is_constant  # so that resistances are in proportion to lengths
        self.edges: dict[str, Edge] = {}
        self.peclets: list[float] = []  # along each axis, the largest of a cell
        self.passages: list[Passage] = []
        self.couplings = [self._across(axis, flow) for axis, flow in enumerate(flows)]
        starts = cells.place(0, cells.faces[0][:-1])
        rates = decay.means(cells, starts, 0, cells.along(0, cells.widths[0]))
        self.decay = np.broadcast_to(rates, cells.shape)

    def resistances(self, starts: Sequence[Array], axis: int, lengths: Array) -> Array:
        """The diffusivity may vanish at a wall, whose resistance is of no use, so its mean stops short of one."""
        if self.is_uniform:
            return np.asarray(lengths * self._diffusivity.values(self.cells, starts) ** -1.0)
        faces, widths = self.cells.faces[axis], self.cells.widths[axis]
        is_wall = [self._sides[name].is_wall for name in SIDES[2 * axis : 2 * axis + 2]]
        low, high = np.where(is_wall, faces[[0, -1]] + [1e-3, -1e-3] * widths[[0, -1]], [-np.inf, np.inf])
        first, last = np.clip(starts[axis], low, high), starts[axis] + lengths
        inner = np.where((first == starts[axis]) & (last <= high), lengths, np.clip(last, low, high) - first)
        place = [first if k == axis else own for k, own in enumerate(starts)]
        return np.asarray(lengths * self._diffusivity.means(self.cells, place, axis, inner, power=-1))

    def _speeds(self, axis: int, flow: Coefficient, above: Array, below: Array) -> Array:
        """At the faces, with that axis in front. Across a jump it is the mean that the resistances weight."""
        cells, faces, centres = self.cells, self.cells.faces[axis], self.cells.centres[axis]
        shape = tuple(size + (k == axis) for k, size in enumerate(cells.shape))
        speeds = _in_front(flow.values(cells, cells.place(axis, faces)), shape, axis)
        if flow.is_array:
            speeds, own = speeds.copy(), np.moveaxis(flow.values(cells, cells.place()), axis, 0)
            speeds[1:-1] = own[:-1] + np.diff(own, axis=0) * below[1:] / (above[:-1] + below[1:])
            for end, inward in ((0, 1), (-1, -1)) if len(own) > 2 else ():
                speeds[end] = _extrapolated(own[::inward][:3], centres[::inward][:3], faces[end])
        elif flow.varies_along(axis) and len(centres) > 1:
            *starts, lengths = np.broadcast_arrays(
                *cells.place(axis, centres[:-1]), cells.along(axis, np.diff(centres))
            )
            *starts, lengths = (np.moveaxis(own, axis, 0) for own in (*starts, lengths))
            if (jumps := has_jump(partial(flow.values, cells), starts, axis, lengths)).any():

                def peclet(place: Sequence[Array]) -> Array:
                    return np.asarray(flow.values(cells, place) / self._diffusivity.values(cells, place))

                with flow.bounded(cells, "has no bound"):
                    means = means_of(peclet, [own[jumps] for own in starts], axis, lengths[jumps])
                speeds = speeds.astype(float)
                speeds[1:-1][jumps] = means * (lengths / (above[:-1] + below[1:]))[jumps]
        return speeds

    def _across(self, axis: int, flow: Coefficient) -> Couplings:
        cells, faces = self.cells, self.cells.faces[axis]
        shape, halves = tuple(size + (k == axis) for k, size in enumerate(cells.shape)), cells.widths[axis] / 2

        def first(values: Array, whole: tuple[int, ...] = cells.shape) -> Array:
            return _in_front(values, whole, axis)

        below, above = (
            first(self.resistances(cells.place(axis, starts), axis, cells.along(axis, halves)))
            for starts in (faces[:-1], cells.centres[axis])
        )
        areas, speeds = first(cells.areas(axis), shape), self._speeds(axis, flow, above, below)
        self.passages.append(Passage(below, above, speeds))
        carried, between = areas * speeds, above[:-1] + below[1:]
        lower, upper, sums = np.zeros((3, *below.shape))
        upper[:-1] = (carried[1:-1] * above[:-1] - areas[1:-1]) / between
        lower[1:] = (-carried[1:-1] * below[1:] - areas[1:-1]) / between
        leaving = carried.copy()
        for side, resistance, outward in zip(SIDES[2 * axis :], (below[0], above[-1]), (-1, 1), strict=False):
            end = axis_and_end(side)[1]
            of_cell, of_datum, conductance, gain = self._condition(side, resistance)
            lift = (areas[end] * gain - outward * carried[end] * of_datum) / first(cells.volumes)[end]
            leaving[end] = carried[end] * of_cell
            parts = (of_cell, of_datum, lift, areas[end] * conductance + outward * leaving[end])
            self.edges[side] = Edge(*(np.full(np.shape(lift), part).ravel() for part in parts))
            sums[end] += areas[end] * conductance
        sums += np.diff(leaving, axis=0)
        worst = np.maximum(np.abs(speeds[1:]) * above, np.abs(speeds[:-1]) * below)
        self.peclets.append(2 * float(worst.max()))
        return Couplings(*(np.moveaxis(part, 0, axis) if axis else part for part in (lower, upper, sums)))

    def _condition(self, name: str, resistance: Array) -> tuple[Array | float, ...]:
        """The shares of the cell and the datum in u at the face; and in what diffuses out, and in."""
        cells, side, (axis, end) = self.cells, self._sides[name], axis_and_end(name)
        if side.is_flux:
            return 1.0, resistance, 0.0, 1.0
        place = cells.place(axis, cells.faces[axis][[end]])
        self._diffusivity.values(cells, place)  # where it vanishes, nothing could pass
        if side.transfer is None:
            return 0.0, 1.0, 1 / resistance, 1 / resistance
        transfer = side.transfer.values(cells, place, across=axis)
        transfer = transfer.squeeze(axis) if transfer.ndim else transfer
        if np.any(transfer * resistance <= -0.5):
            raise InputError(
                f"{side.transfer.key} = {side.transfer.description} is too far below 0 for the cells on that side; "
                "check its sign, or take smaller cells"
            )
        of_cell = 1 / (1 + transfer * resistance)
        return of_cell, transfer * resistance * of_cell, transfer * of_cell, transfer * of_cell

    @property
    def false_decay(self) -> float:
        """The rate at which rounding may change the mass, if a flow goes round a domain that nothing leaves."""
        if not any(self.peclets):
            return 0.0
        form = self.form
        losses, sizes = (np.bincount(form.pattern.columns, own) for own in (form.entries, np.abs(form.entries)))
        return form.leak * bool(np.all(np.abs(losses) <= 1e-12 * sizes))

    @cached_property
    def form(self) -> Form:
        (pattern, exists), volumes = _stencil(self.cells.shape), self.cells.volumes
        sums = sum((own.sums for own in self.couplings), self.decay * volumes)
        lower, upper = [own.lower for own in self.couplings], [own.upper for own in self.couplings[::-1]]
        entries = np.stack([*lower, sums - sum(lower) - sum(upper), *upper], axis=-1).reshape(exists.shape)[exists]
        return Form(pattern, entries, sums.ravel(), Mass(pattern, volumes.ravel()), is_hermitian=not any(self.peclets))
