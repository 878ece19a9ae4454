"""A few representative eigenvalues in place of a whole spectrum on a ray.

With separable data, mode k is Σ_r c[r, k]·Y_r(λ_k) for R responses Y_r, which are analytic in log|λ|. The spectrum is
cut into panels, and on each the responses and their products are interpolated from Chebyshev nodes. Then

    ‖u‖₂² = Σ_j Y(λ_j)ᴴ W_j Y(λ_j),    W_j = Σ_k ℓ_j(λ_k) conj(c_k) c_kᵀ.

Each W_j is diagonalised, so that the kernel sees R ordinary modes at λ_j, with weights of either sign.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import DEVICE_SPEED, DEVICE_THREADS
from gpufrac.operators.geometry import ray_angle
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import History, snapshot_count
from gpufrac.problem.modal import ModalEquation

PANEL_WIDTH = 4.0  # in log|λ|
MAX_NODES = 256
CHECKS = 3
CHECKED_STEPS = 24
NORM_TOLERANCE = 4e-11  # on squares of norms
FIELD_TOLERANCE = 1e-11
_MODES_AT_ONCE = 2048
_SETUP_WORK = 500_000  # their fixed cost, in mode-steps
_OWN_BATCH_WORK = 4_000_000  # likewise, where they part cases that would share a batch


@dataclass(frozen=True)
class Modes:
    """What an engine marches. K is the number of variants of a batch in which the data differ."""

    eigenvalues: BackendArray  # (1, M), or (C, M)
    fields: BackendArray  # (K, 2 + R, M): v, w and the shapes of the source
    weights: BackendArray = None  # of |u|² in ‖u‖₂², one or (M,), if the kernel is to add those up


def marched_modes(equation: ModalEquation, cases: Cases, nodes: int) -> tuple[Modes, "Representatives | None"]:
    """Representatives with that many nodes in a panel; for 0, every mode."""
    spectra, fields = equation.spectra(cases), equation.modal_fields(cases)
    if not nodes:
        return Modes(spectra.eigenvalues, fields, equation.operator.volume), None
    make = partial(Representatives, equation, nodes, fields[0])
    reduced = equation.for_each(("representatives", nodes), set_names(equation), cases, make)
    return replace(reduced.modes, eigenvalues=replace(spectra, unscaled=reduced.modes.eigenvalues).eigenvalues), reduced


def node_counts(alpha: Array, angle: float, exponent: float) -> Array:
    """Nodes in a panel, or 0 for too many, for an error of exp(−exponent).

    A response is bounded where |arg λ| > απ/2, which sets the rate.
    """
    strip = np.maximum(abs(angle) - alpha * np.pi / 2, 1e-3)
    needed = 8 * np.ceil(exponent / np.arcsinh(2 * strip / PANEL_WIDTH) / 8)
    return np.where(needed <= MAX_NODES, needed, 0).astype(int)


def panel_edges(sizes: Array, nodes: int, responses: int) -> list[int]:
    """Positions in the ascending |λ| at which panels start, and the end. Modes before the first are marched."""
    edges = [len(sizes)]
    while edges[0] > 0 and sizes[edges[0] - 1] > 0:
        start = int(np.searchsorted(sizes, sizes[edges[0] - 1] * math.exp(-PANEL_WIDTH)))
        if edges[0] - start <= (nodes + CHECKS) * responses:
            break
        edges.insert(0, start)
    return edges


def set_names(equation: Equation) -> frozenset[str]:
    """Cases that agree in these can share representatives: their spectra differ by no more than a factor."""
    return equation.field_names | equation.operator.shape_names


def choose_representatives(
    equation: Equation, cases: Cases, expanded: History, exponent: float, on_device: bool
) -> Array:
    """For each case: the nodes in a panel, the modes that are marched, and the set of cases that shares them.

    All are 0 where marching every mode is as quick. Memory and threads play no part.
    """
    chosen = np.zeros((3, len(cases)), np.int32)
    if not equation.source.separable:
        return chosen
    first, position = cases.alike(set_names(equation))
    setup = _SETUP_WORK if len(first) == 1 else _OWN_BATCH_WORK
    setup *= DEVICE_SPEED if on_device else 1  # the host does it
    large = np.flatnonzero((np.bincount(position, cases.columns["steps"]) * equation.operator.modes > setup)[position])
    for rows in (large[rows] for rows in rows_alike(position[large])):
        chosen[:2, rows] = _for_one_set(equation, cases if len(first) == 1 else cases[rows], expanded, setup, exponent)
    # A device that is not full marches more modes in the same time.
    chosen *= not on_device or len(cases) * equation.operator.modes > 2 * DEVICE_THREADS
    chosen[2] = position * (chosen[0] > 0)
    return chosen


def _for_one_set(equation: Equation, cases: Cases, expanded: History, setup: int, exponent: float) -> Array:
    chosen, variant, modes = np.zeros((2, len(cases)), int), cases.variant(0), equation.operator.modes
    spectrum = equation.operator.unscaled.at(variant).spectrum
    responses = int(equation.fields(variant)[0].any(axis=1).sum())  # of v, w and the shapes, those that are not zero
    if not responses or (angle := ray_angle(spectrum)) is None:
        return chosen
    counts, (steps, which) = (
        node_counts(cases.order, angle, exponent),
        np.unique(cases.columns["steps"], return_inverse=True),
    )
    snapshots = np.array([snapshot_count(expanded, count) for count in steps.tolist()])
    sizes = np.sort(np.abs(spectrum))
    for nodes in np.unique(counts[counts > 0]).tolist():
        edges = panel_edges(sizes, nodes, responses)
        marched = edges[0] + (len(edges) - 1) * (nodes + CHECKS) * responses
        expansion = snapshots * modes * nodes * responses / 50
        saving = (modes - 1.25 * marched) * steps - 200 * marched - expansion  # for a case, in mode-steps
        pays = (counts == nodes) & (saving > 0.2 * modes * steps)[which]
        if saving[which[pays]].sum() > setup + modes * nodes:
            chosen[:, pays] = [[nodes], [marched]]
    return chosen


def checked_steps(steps: int) -> Array:
    """Spread both evenly and geometrically, since a response changes on the scale of t itself."""
    spread = np.r_[np.geomspace(1, steps, 2 * CHECKED_STEPS // 3), np.linspace(1, steps, CHECKED_STEPS // 3)]
    return np.unique(np.round(spread).astype(np.int64))


def _chebyshev(xp: Any, x: BackendArray, count: int) -> BackendArray:
    values = xp.empty((count, len(x)))
    values[0], values[1], twice = 1.0, x, 2 * x
    for degree in range(2, count):
        values[degree] = twice * values[degree - 1] - values[degree - 2]
    return values


@dataclass(frozen=True)
class _Panel:
    members: slice  # of the sorted modes
    position: BackendArray  # of each member, in [−1, 1]
    unit_data: BackendArray  # (R, members), each row of norm 1 or 0
    unmix: BackendArray  # (nodes, R, R): from marched modes to responses
    check_weights: BackendArray  # (CHECKS, nodes): interpolation to the checks
    sizes: BackendArray  # |λ| at the nodes, then at the checks


class Representatives:
    def __init__(self, equation: ModalEquation, nodes: int, fields: BackendArray, cases: Cases) -> None:
        """For the unscaled operator of one set of cases. `fields` holds their modal data, (2 + R, M)."""
        self._equation, self._nodes = equation, nodes
        upload, operator = equation.backend.upload, equation.operator.unscaled.at(cases.variant(0))
        order = np.argsort(np.abs(operator.spectrum), kind="stable")
        spectrum, data = operator.spectrum[order], equation.backend.download(fields)[:, order]
        self._sort, self._unsort = upload(order), upload(np.argsort(order))
        self._active = np.flatnonzero(data.any(axis=1))
        self._responses = len(self._active)
        angles = np.pi * (np.arange(nodes) + 0.5) / nodes
        self._node_positions = np.cos(angles)
        # From values at the nodes to Chebyshev coefficients.
        self._analysis = np.cos(np.arange(nodes)[:, None] * angles) * np.r_[1, [2] * (nodes - 1)][:, None] / nodes
        self._to_coefficients = upload(self._analysis)

        edges = panel_edges(np.abs(spectrum), nodes, self._responses) if self._responses else [len(spectrum)]
        self._direct = edges[0]
        self._panels: list[_Panel] = []
        parts = [(spectrum[: self._direct], data[:, : self._direct], np.ones(self._direct))]
        parts += [self._add_panel(slice(*edges[i : i + 2]), spectrum, data) for i in range(len(edges) - 1)]
        eigenvalues, reduced, weights = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        arrays = (eigenvalues[None].astype(equation.dtype), reduced[None].astype(equation.dtype))
        self.modes = Modes(*map(upload, (*arrays, operator.volume * weights)))

    def _add_panel(self, members: slice, spectrum: Array, data: Array) -> tuple[Array, Array, Array]:
        """Returns the eigenvalues, data and weights that stand for the members."""
        nodes, responses, upload = self._nodes, self._responses, self._equation.backend.upload
        top = spectrum[members.stop - 1]
        logarithms = np.log(np.abs(spectrum[members] / top))
        half_width = max(-logarithms[0] / 2, 1e-3)
        position = 1 + logarithms / half_width
        own = data[self._active, members]
        largest = np.maximum(np.abs(own).max(axis=1, keepdims=True), np.finfo(float).tiny)
        mass = largest * np.linalg.norm(own / largest, axis=1, keepdims=True)
        unit = own / np.where(mass > 0, mass, 1)

        moments = np.zeros((nodes, responses**2), unit.dtype)
        for first in range(0, len(position), _MODES_AT_ONCE):
            block = slice(first, first + _MODES_AT_ONCE)
            products = (unit[:, None, block].conj() * unit[None, :, block]).reshape(responses**2, -1)
            moments += _chebyshev(np, position[block], nodes) @ products.T
        weights, unmix = np.linalg.eigh((self._analysis.T @ moments).reshape(nodes, responses, responses))

        # The interpolation error peaks at the ends and between the middle nodes; the checks are true eigenvalues there.
        checks = np.array([0, min(int(np.searchsorted(position, 0)), len(position) - 1), len(position) - 1])
        eigenvalues = np.r_[top * np.exp((self._node_positions - 1) * half_width), spectrum[members][checks]]
        mixing = np.concatenate([unmix.conj(), np.tile(np.eye(responses), (CHECKS, 1, 1))])
        reduced = np.zeros((len(data), (nodes + CHECKS) * responses), unit.dtype)
        reduced[self._active] = mass * mixing.transpose(1, 0, 2).reshape(responses, -1)
        check_weights = _chebyshev(np, position[checks], nodes).T @ self._analysis
        arrays = (position, unit, unmix, check_weights, np.abs(eigenvalues))
        self._panels.append(_Panel(members, *map(upload, arrays)))
        return np.repeat(eigenvalues, responses), reduced, np.r_[weights.ravel(), np.zeros(CHECKS * responses)]

    def _unmixed(self, index: int, marched: BackendArray) -> BackendArray:
        """The responses of a panel, (nodes + CHECKS, R, rows), from marched modes (rows, M′)."""
        size = (self._nodes + CHECKS) * self._responses
        own = marched[:, self._direct + index * size : self._direct + (index + 1) * size]
        responses = own.T.copy().reshape((self._nodes + CHECKS, self._responses, len(marched)))
        responses[: self._nodes] = self._panels[index].unmix @ responses[: self._nodes]
        return responses

    def _shapes(self, panel: _Panel) -> Iterator[tuple[slice, BackendArray]]:
        """For blocks of its members: (nodes · R, block), from the Chebyshev coefficients of the responses to them."""
        width = _MODES_AT_ONCE * (64 if self._equation.backend.on_device else 1)
        for block in (slice(first, first + width) for first in range(0, len(panel.position), width)):
            values = _chebyshev(self._equation.xp, panel.position[block], self._nodes)
            yield (
                block,
                (values[:, None] * panel.unit_data[None, :, block]).reshape((self._nodes * self._responses, -1)),
            )

    def expand(self, marched: BackendArray) -> BackendArray:
        xp, nodes = self._equation.xp, self._nodes
        rows = marched.reshape((-1, marched.shape[-1]))
        modal = xp.empty((len(rows), len(self._unsort)), rows.dtype)
        modal[:, : self._direct] = rows[:, : self._direct]
        for index, panel in enumerate(self._panels):
            at_nodes = self._unmixed(index, rows)[:nodes].reshape((nodes, -1))
            coefficients = (self._to_coefficients @ at_nodes).reshape((nodes * self._responses, -1)).T
            for block, shapes in self._shapes(panel):
                modal[:, panel.members][:, block] = coefficients @ shapes
        return xp.take(modal, self._unsort, axis=1).reshape((*marched.shape[:-1], -1))

    def contract(self, weights: BackendArray) -> BackendArray:
        """The transpose of `expand`."""
        xp, nodes, rows = self._equation.xp, self._nodes, len(weights)
        weights = xp.take(weights, self._sort, axis=1)
        parts = [weights[:, : self._direct]]
        for panel in self._panels:
            own = weights[:, panel.members]
            moments: BackendArray = sum(shapes @ own[:, block].T for block, shapes in self._shapes(panel))
            at_nodes = (self._to_coefficients.T @ moments.reshape((nodes, -1))).reshape((nodes, self._responses, rows))
            mixed = panel.unmix.transpose(0, 2, 1) @ at_nodes
            parts += [mixed.reshape((-1, rows)).T, xp.zeros((rows, CHECKS * self._responses))]
        return xp.concatenate(parts, axis=1)

    def error(self, u: BackendArray) -> BackendArray:
        """(C, steps): what interpolation to the checks says of the L² error of `expand`."""
        xp, nodes, rows = self._equation.xp, self._nodes, u.reshape((-1, u.shape[-1]))
        errors = xp.zeros(len(rows))
        for index, panel in enumerate(self._panels):
            values = self._unmixed(index, rows).reshape((nodes + CHECKS, -1))
            misses = xp.abs(panel.check_weights @ values[:nodes] - values[nodes:]).max(axis=0)
            errors += misses.reshape((-1, len(rows))).sum(axis=0)
        return errors.reshape(u.shape[:-1]) * math.sqrt(self._equation.operator.volume)

    def accurate(self, u: BackendArray, dtu: BackendArray, squares: BackendArray, fields: int) -> BackendArray:
        """For each case: whether interpolation to the checks, which were marched directly, bounds the errors.

        `u` and `dtu` are (C, steps, M′), and `squares` the squared norms at those steps, (C, 3, steps).
        So many `fields` of u, Au and dtu must be accurate themselves, and not only their norms.
        """
        xp, nodes = self._equation.xp, self._nodes
        cases, steps, _ = u.shape
        bounds = xp.zeros((3 + fields, cases * steps))
        for index, panel in enumerate(self._panels):
            for field, kinds in ((u, (0, 1)), (dtu, (2,))):
                responses = self._unmixed(index, field.reshape((cases * steps, -1)))
                products = (responses.conj()[:, :, None] * responses[:, None]).reshape((nodes + CHECKS, -1))
                checked = [(kind, products, panel.sizes**2 if kind == 1 else None) for kind in kinds]
                checked += [
                    (3 + kind, responses.reshape((nodes + CHECKS, -1)), None) for kind in kinds if kind < fields
                ]
                for kind, values, factor in checked:
                    weights, direct = panel.check_weights, values[nodes:]
                    if factor is not None:
                        weights, direct = weights * factor[:nodes], direct * factor[nodes:, None]
                    # The second term is the rounding of a sum whose terms may cancel.
                    error = xp.abs(weights @ values[:nodes] - direct) + 1e-15 * xp.abs(direct)
                    if kind == 4:  # Au is λ times the interpolated u
                        error *= panel.sizes[nodes:, None]
                    bounds[kind] += error.max(axis=0).reshape((-1, cases * steps)).sum(axis=0)
        bounds = bounds.reshape((3 + fields, cases, steps)).transpose(1, 0, 2)
        sizes = squares / self._equation.operator.volume
        norms_hold = (bounds[:, :3] <= NORM_TOLERANCE * sizes).all(axis=(1, 2))
        return norms_hold & (bounds[:, 3:] <= FIELD_TOLERANCE * xp.sqrt(sizes[:, :fields])).all(axis=(1, 2))
