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

    @property
    def peclet(self) -> float:
        """The largest Péclet number of a cell."""
        of_halves = np.maximum(np.abs(self.speeds[1:]) * self.above, np.abs(self.speeds[:-1]) * self.below)
        return 2 * float(of_halves.max())


@lru_cache(maxsize=2)
def _stencil(shape: tuple[int, ...]) -> tuple[Pattern, Array]:
    """Return the pattern of K, and a mask of the neighbours that each cell has, (cells, 2·axes + 1), ascending."""
    index = np.indices(shape).reshape(len(shape), -1)
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    exists = np.vstack([index > 0, np.ones(index.shape[1], bool), (np.array(shape) - 1 > index.T).T[::-1]]).T
    columns = (np.arange(len(exists))[:, None] + np.r_[-strides, 0, strides[::-1]])[exists]
    starts = np.r_[0, np.cumsum(exists.sum(axis=1))]
    return Pattern(starts.astype(np.int32), columns.astype(np.int32), np.ones(len(exists), bool)), exists


def _in_front(values: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Return the values with that shape, and then with that axis in front. Samples do this for every case."""
    whole = values if values.shape == shape else np.full(shape, values)
    return np.moveaxis(whole, axis, 0) if axis else whole


def _extrapolated(values: Array, places: Array, x: float) -> Array:
    """Return the value at x from three others, with the lesser of their slopes, so that a layer keeps its value."""
    near, far = ((values[k + 1] - values[k]) / (places[k + 1] - places[k]) for k in (0, 1))
    return np.asarray(values[0] + (x - places[0]) * np.median([near, far, 0 * near], axis=0))


@dataclass(frozen=True)
class Summary:
    """What the set-up of a sweep asks of a `Balance`. It is small, so that it can be kept for very many variants."""

    lifts: dict[str, Array]  # of each side's `Edge`
    peclet: float  # the largest of a cell
    false_decay: float
    enclosure: Enclosure | None  # of the spectrum, if the coefficients differ between variants


class Balance:
    def __init__(
        self,
        cells: Cells,
        diffusivity: Coefficient,
        flows: Sequence[Coefficient],
        decay: Coefficient,
        sides: Mapping[str, Side],
    ) -> None:
        self.cells = cells
        self._diffusivity = diffusivity
        self._sides = sides
        self.is_uniform = diffusivity.is_constant  # so that resistances are in proportion to lengths
        self.edges: dict[str, Edge] = {}
        self.passages = [self._passage(axis, flow) for axis, flow in enumerate(flows)]
        self.peclets = [passage.peclet for passage in self.passages]
        self.couplings = [self._across(axis, passage) for axis, passage in enumerate(self.passages)]
        starts = cells.place(0, cells.faces[0][:-1])
        rates = decay.means(cells, starts, 0, cells.along(0, cells.widths[0]))
        self.decay = np.broadcast_to(rates, cells.shape)

    def resistances(self, starts: Sequence[Array], axis: int, lengths: Array) -> Array:
        """Return ∫ dx/diffusivity over stretches along an axis. The mean stops short of a wall, where it may vanish."""
        if self.is_uniform:
            return np.asarray(lengths * self._diffusivity.values(self.cells, starts) ** -1.0)
        faces = self.cells.faces[axis]
        widths = self.cells.widths[axis]
        is_wall = [self._sides[name].is_wall for name in SIDES[2 * axis : 2 * axis + 2]]
        low, high = np.where(is_wall, faces[[0, -1]] + [1e-3, -1e-3] * widths[[0, -1]], [-np.inf, np.inf])
        first = np.clip(starts[axis], low, high)
        last = starts[axis] + lengths
        inner = np.where((first == starts[axis]) & (last <= high), lengths, np.clip(last, low, high) - first)
        place = [first if k == axis else start for k, start in enumerate(starts)]
        return np.asarray(lengths * self._diffusivity.means(self.cells, place, axis, inner, power=-1))

    def _face_shape(self, axis: int) -> tuple[int, ...]:
        return tuple(size + (k == axis) for k, size in enumerate(self.cells.shape))

    def _speeds(self, axis: int, flow: Coefficient, above: Array, below: Array) -> Array:
        """Return the flow at the faces, with that axis in front. Across a jump, the resistances weight its mean."""
        cells = self.cells
        faces = cells.faces[axis]
        centres = cells.centres[axis]
        speeds = _in_front(flow.values(cells, cells.place(axis, faces)), self._face_shape(axis), axis)
        if flow.is_array:
            speeds = speeds.copy()
            in_cells = np.moveaxis(flow.values(cells, cells.place()), axis, 0)
            speeds[1:-1] = in_cells[:-1] + np.diff(in_cells, axis=0) * below[1:] / (above[:-1] + below[1:])
            if len(in_cells) > 2:
                for end, inward in ((0, 1), (-1, -1)):
                    speeds[end] = _extrapolated(in_cells[::inward][:3], centres[::inward][:3], faces[end])
        elif flow.varies_along(axis) and len(centres) > 1:
            stretches = np.broadcast_arrays(*cells.place(axis, centres[:-1]), cells.along(axis, np.diff(centres)))
            *starts, lengths = (np.moveaxis(values, axis, 0) for values in stretches)
            jumps = has_jump(partial(flow.values, cells), starts, axis, lengths)
            if jumps.any():

                def peclet(place: Sequence[Array]) -> Array:
                    return np.asarray(flow.values(cells, place) / self._diffusivity.values(cells, place))

                with flow.bounded(cells, "has no bound"):
                    means = means_of(peclet, [start[jumps] for start in starts], axis, lengths[jumps])
                speeds = speeds.astype(float)
                speeds[1:-1][jumps] = means * (lengths / (above[:-1] + below[1:]))[jumps]
        return speeds

    def _passage(self, axis: int, flow: Coefficient) -> Passage:
        cells = self.cells
        halves = cells.along(axis, cells.widths[axis] / 2)
        below, above = (
            _in_front(self.resistances(cells.place(axis, starts), axis, halves), cells.shape, axis)
            for starts in (cells.faces[axis][:-1], cells.centres[axis])
        )
        return Passage(below, above, self._speeds(axis, flow, above, below))

    def _across(self, axis: int, passage: Passage) -> Couplings:
        """Return the couplings across an axis, and note the `edges` of its two sides."""
        cells = self.cells
        below = passage.below
        above = passage.above
        areas = _in_front(cells.areas(axis), self._face_shape(axis), axis)
        volumes = _in_front(cells.volumes, cells.shape, axis)
        carried = areas * passage.speeds
        between = above[:-1] + below[1:]
        lower, upper, sums = np.zeros((3, *below.shape))
        upper[:-1] = (carried[1:-1] * above[:-1] - areas[1:-1]) / between
        lower[1:] = (-carried[1:-1] * below[1:] - areas[1:-1]) / between
        leaving = carried.copy()
        for side, resistance, outward in zip(SIDES[2 * axis :], (below[0], above[-1]), (-1, 1), strict=False):
            end = axis_and_end(side)[1]
            of_cell, of_datum, conductance, gain = self._condition(side, resistance)
            leaving[end] = carried[end] * of_cell
            lift = (areas[end] * gain - outward * carried[end] * of_datum) / volumes[end]
            loss = areas[end] * conductance + outward * leaving[end]
            self.edges[side] = Edge(*(np.full(lift.shape, part).ravel() for part in (of_cell, of_datum, lift, loss)))
            sums[end] += areas[end] * conductance
        sums += np.diff(leaving, axis=0)
        return Couplings(*(np.moveaxis(part, 0, axis) if axis else part for part in (lower, upper, sums)))

    def _condition(self, name: str, resistance: Array) -> tuple[Array | float, ...]:
        """Return the shares of the cell and the datum in u at the face, and then in what diffuses out and in."""
        cells = self.cells
        side = self._sides[name]
        axis, end = axis_and_end(name)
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
        losses = np.bincount(form.pattern.columns, form.entries)
        sizes = np.bincount(form.pattern.columns, np.abs(form.entries))
        return form.leak * bool(np.all(np.abs(losses) <= 1e-12 * sizes))

    @cached_property
    def form(self) -> Form:
        pattern, exists = _stencil(self.cells.shape)
        volumes = self.cells.volumes
        sums = sum((across.sums for across in self.couplings), self.decay * volumes)
        lower = [across.lower for across in self.couplings]
        upper = [across.upper for across in self.couplings[::-1]]
        entries = np.stack([*lower, sums - sum(lower) - sum(upper), *upper], axis=-1).reshape(exists.shape)[exists]
        return Form(pattern, entries, sums.ravel(), Mass(pattern, volumes.ravel()), is_hermitian=not any(self.peclets))
