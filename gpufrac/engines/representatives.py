"""A few representative eigenvalues in place of a whole spectrum on a ray.

With separable data, mode k is Σ_r c[r, k]·Y_r(λ_k) for R responses Y_r, which are analytic in log|λ|. The spectrum is
cut into panels, and on each the responses and their products are interpolated from Chebyshev nodes. With the Lagrange
polynomials ℓ_j of the nodes λ_j,

    ‖u‖₂² = Σ_j Y(λ_j)ᴴ W_j Y(λ_j),    W_j = Σ_k ℓ_j(λ_k) conj(c_k) c_kᵀ.

Each Gram matrix W_j is diagonalised, so that the kernel sees R ordinary modes at λ_j, with weights of either sign.

In shapes, C counts the cases, M the modes of the operator and M′ those that are marched. The marched modes are first
those of the smallest |λ|, which no panel holds. Then each panel has R for each of its nodes, and R for each of its
checks, which are true eigenvalues at which the interpolation is tested.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation

PANEL_WIDTH = 4.0  # in log|λ|
CHECKS = 3  # true eigenvalues that are marched in each panel
CHECKED_STEPS = 24
NORM_TOLERANCE = 4e-11  # on squares of norms
FIELD_TOLERANCE = 1e-11

_MIN_HALF_WIDTH = 1e-3  # of a panel, in log|λ|, since all its eigenvalues may be equal
_ROUNDING = 1e-15  # the relative error of a sum whose terms may cancel
_MODES_AT_ONCE = 2048
_MODES_AT_ONCE_ON_DEVICE = 64 * _MODES_AT_ONCE

# The three fields whose norms are taken, in the order of the kernel's sums.
_U, _AU, _DTU = range(3)


@dataclass(frozen=True)
class Modes:
    """The modes that an engine marches. K is the number of variants of a batch in which the data differ."""

    eigenvalues: BackendArray  # (1, M), or (C, M)
    fields: BackendArray  # (K, 2 + R, M): v, w and the shapes of the source
    weights: BackendArray = None  # of |u|² in ‖u‖₂², one or (M,), if the kernel is to add those up


def marched_modes(equation: ModalEquation, cases: Cases, nodes: int) -> tuple[Modes, "Representatives | None"]:
    """Return the modes that a batch marches, and the representatives that lead from those to every mode.

    Each panel gets that many `nodes`. If they are 0, every mode is marched, and there are no representatives.
    """
    spectra = equation.spectra(cases)
    fields = equation.modal_fields(cases)
    if not nodes:
        return Modes(eigenvalues=spectra.eigenvalues, fields=fields, weights=equation.operator.volume), None

    first_fields = fields[0]  # the cases of such a batch all have the same

    def make(variants: Cases) -> Representatives:
        return Representatives(equation, nodes, first_fields, variants)

    representatives = equation.for_each(("representatives", nodes), set_names(equation), cases, make)
    scaled = replace(spectra, unscaled=representatives.modes.eigenvalues)
    return replace(representatives.modes, eigenvalues=scaled.eigenvalues), representatives


def panel_edges(moduli: Array, nodes: int, responses: int) -> list[int]:
    """Return the positions in the ascending |λ|, (M,), at which panels start, and then the end of the last panel.

    Panels are laid from the largest |λ| downwards, as long as each holds more modes than it would march. The modes
    before the first edge are marched themselves.
    """
    marched_per_panel = (nodes + CHECKS) * responses
    edges = [len(moduli)]
    while edges[0] > 0 and moduli[edges[0] - 1] > 0:
        stop = edges[0]
        lower_end = moduli[stop - 1] * math.exp(-PANEL_WIDTH)
        start = int(np.searchsorted(moduli, lower_end))
        if stop - start <= marched_per_panel:
            break
        edges.insert(0, start)
    return edges


def set_names(equation: Equation) -> frozenset[str]:
    """Return the names in which cases must agree to share representatives.

    Such a set of cases has the same data, and spectra that differ by no more than a factor.
    """
    return equation.field_names | equation.operator.shape_names


def checked_steps(steps: int) -> Array:
    """Return the steps of a march at which the interpolation is checked, in ascending order.

    They are spread both evenly and geometrically, since a response changes on the scale of t itself.
    """
    geometric = np.geomspace(1, steps, 2 * CHECKED_STEPS // 3)
    even = np.linspace(1, steps, CHECKED_STEPS // 3)
    rounded = np.round(np.concatenate([geometric, even]))
    return np.unique(rounded.astype(np.int64))


def _chebyshev_polynomials(xp: Any, x: BackendArray, count: int) -> BackendArray:
    """Return the first Chebyshev polynomials at some points, (count, points).

    T_(n+k) = 2·T_n·T_k − T_(n−k) doubles their number at a time, so that a device needs few launches.
    """
    values = xp.empty((count, len(x)))
    values[0] = 1.0
    values[1] = x
    n = 1
    while n + 1 < count:
        k = min(n, count - 1 - n)
        new = values[n + 1 : n + k + 1]
        new[...] = 2 * values[n] * values[1 : k + 1]
        new -= values[n - k : n][::-1]
        n += k
    return values


def _chebyshev_transform(angles: Array) -> Array:
    """Return the matrix, (n, n), from the values y_j at the Chebyshev nodes cos φ_j to Chebyshev coefficients.

    The coefficients are a_m = (2/n) Σ_j y_j cos(m φ_j), and a_0 is half of that.
    """
    count = len(angles)
    degrees = np.arange(count)[:, None]
    factors = np.where(degrees == 0, 1, 2)
    return np.asarray(np.cos(degrees * angles) * factors / count)


def _row_norms(rows: Array) -> Array:
    """Return the Euclidean norm of each row, (rows, 1). The rows are scaled first, so that no square overflows."""
    largest = np.abs(rows).max(axis=1, keepdims=True)
    scale = np.maximum(largest, np.finfo(float).tiny)
    return np.asarray(scale * np.linalg.norm(rows / scale, axis=1, keepdims=True))


@dataclass(frozen=True)
class _Panel:
    """One stretch of the spectrum, with what leads from its marched modes back to the true ones, its members."""

    members: slice  # of the modes, sorted by |λ|
    position: BackendArray  # (members,): of each, in [−1, 1]
    unit_data: BackendArray  # (R, members): the c[r, k], with each row scaled to a norm of 1, or else 0
    to_responses: BackendArray  # (nodes, R, R): from the marched modes at each node to the responses there
    to_checks: BackendArray  # (CHECKS, nodes): interpolation from the nodes to the checks
    moduli: BackendArray  # (nodes + CHECKS,): |λ| at the nodes, then at the checks


class _HostModes(NamedTuple):
    """Some of the marched modes, while they are put together on the host."""

    eigenvalues: Array  # (modes,)
    fields: Array  # (2 + shapes, modes): v, w and the shapes of the source
    weights: Array  # (modes,): of |u|² in ‖u‖₂², but for the operator's volume


class Representatives:
    """The modes that stand for the spectrum of one set of cases, and the maps between them and the true modes.

    The attribute `modes` holds what is to be marched. Its eigenvalues are those of the unscaled operator.
    """

    def __init__(self, equation: ModalEquation, nodes: int, fields: BackendArray, cases: Cases) -> None:
        """Lay out panels with so many `nodes` each. `fields`, (2 + shapes, M), are the modal data of the cases."""
        upload = equation.backend.upload
        self._equation = equation
        self._nodes = nodes

        operator = equation.operator.unscaled.at(cases.variant(0))
        order = np.argsort(np.abs(operator.spectrum), kind="stable")
        spectrum = operator.spectrum[order]
        data = equation.backend.download(fields)[:, order]
        self._sort = upload(order)
        self._unsort = upload(np.argsort(order))
        self._nonzero_rows = np.flatnonzero(data.any(axis=1))
        self._responses = len(self._nonzero_rows)

        angles = np.pi * (np.arange(nodes) + 0.5) / nodes
        self._node_positions = np.cos(angles)
        self._to_coefficients_on_host = _chebyshev_transform(angles)
        self._to_coefficients = upload(self._to_coefficients_on_host)

        edges = panel_edges(np.abs(spectrum), nodes, self._responses) if self._responses else [len(spectrum)]
        direct = edges[0]
        self._direct_modes = direct  # so many lie before the first panel, and are marched themselves
        self._panels: list[_Panel] = []
        parts = [_HostModes(eigenvalues=spectrum[:direct], fields=data[:, :direct], weights=np.ones(direct))]
        for start, stop in pairwise(edges):
            panel, part = self._make_panel(slice(start, stop), spectrum, data)
            self._panels.append(panel)
            parts.append(part)

        eigenvalues = np.concatenate([part.eigenvalues for part in parts])
        marched_fields = np.concatenate([part.fields for part in parts], axis=1)
        weights = np.concatenate([part.weights for part in parts])
        self.modes = Modes(
            eigenvalues=upload(eigenvalues[None].astype(equation.dtype)),
            fields=upload(marched_fields[None].astype(equation.dtype)),
            weights=upload(operator.volume * weights),
        )

    def _make_panel(self, members: slice, spectrum: Array, data: Array) -> tuple[_Panel, _HostModes]:
        """Return the panel for a stretch of the sorted spectrum, and the marched modes that stand for its members.

        A member lies at x = 1 + log|λ/λ_top| / half_width, for the panel's largest eigenvalue λ_top. With
        W_j = Q diag(w) Qᴴ, the modes that are marched at node j are Qᴴ Y(λ_j), and their weights are w. At a check,
        the responses themselves are marched, and have no weight.
        """
        nodes = self._nodes
        responses = self._responses
        upload = self._equation.backend.upload

        top = spectrum[members.stop - 1]
        logarithms = np.log(np.abs(spectrum[members] / top))
        half_width = max(-logarithms[0] / 2, _MIN_HALF_WIDTH)
        position = 1 + logarithms / half_width

        member_data = data[self._nonzero_rows, members]
        data_norms = _row_norms(member_data)
        unit_data = member_data / np.where(data_norms > 0, data_norms, 1)
        node_weights, eigenvectors = np.linalg.eigh(self._gram_matrices(position, unit_data))

        # The interpolation error peaks at the ends and between the middle nodes; the checks are true eigenvalues there.
        last = len(position) - 1
        middle = min(int(np.searchsorted(position, 0)), last)
        checks = np.array([0, middle, last])
        to_checks = _chebyshev_polynomials(np, position[checks], nodes).T @ self._to_coefficients_on_host
        at_nodes = top * np.exp((self._node_positions - 1) * half_width)
        eigenvalues = np.concatenate([at_nodes, spectrum[members][checks]])

        identities = np.tile(np.eye(responses), (CHECKS, 1, 1))
        mixing = np.concatenate([eigenvectors.conj(), identities])
        fields = np.zeros((len(data), (nodes + CHECKS) * responses), unit_data.dtype)
        fields[self._nonzero_rows] = data_norms * mixing.transpose(1, 0, 2).reshape(responses, -1)
        weights = np.concatenate([node_weights.ravel(), np.zeros(CHECKS * responses)])

        panel = _Panel(
            members=members,
            position=upload(position),
            unit_data=upload(unit_data),
            to_responses=upload(eigenvectors),
            to_checks=upload(to_checks),
            moduli=upload(np.abs(eigenvalues)),
        )
        return panel, _HostModes(eigenvalues=np.repeat(eigenvalues, responses), fields=fields, weights=weights)

    def _gram_matrices(self, position: Array, unit_data: Array) -> Array:
        """Return W_j = Σ_k ℓ_j(x_k) conj(c_k) c_kᵀ for each node of a panel, (nodes, R, R).

        The sums over the members k are first taken with Chebyshev polynomials in place of the ℓ_j.
        """
        responses = self._responses
        moments = np.zeros((self._nodes, responses**2), unit_data.dtype)
        for first in range(0, len(position), _MODES_AT_ONCE):
            block = slice(first, first + _MODES_AT_ONCE)
            products = unit_data[:, None, block].conj() * unit_data[None, :, block]
            products = products.reshape(responses**2, -1)
            moments += _chebyshev_polynomials(np, position[block], self._nodes) @ products.T
        at_nodes: Array = self._to_coefficients_on_host.T @ moments
        return at_nodes.reshape(self._nodes, responses, responses)

    def _panel_responses(self, index: int, marched: BackendArray) -> BackendArray:
        """Return the responses in one panel, (nodes + CHECKS, R, rows), from all marched modes, (rows, M′)."""
        nodes = self._nodes
        marched_per_panel = (nodes + CHECKS) * self._responses
        start = self._direct_modes + index * marched_per_panel
        of_panel = marched[:, start : start + marched_per_panel]
        responses = of_panel.T.copy().reshape((nodes + CHECKS, self._responses, len(marched)))
        responses[:nodes] = self._panels[index].to_responses @ responses[:nodes]
        return responses

    def _expansion_blocks(self, panel: _Panel) -> Iterator[tuple[slice, BackendArray]]:
        """Yield blocks of a panel's members, each with the matrix T_m(x_k)·c[r, k], (nodes · R, block).

        That matrix leads from the Chebyshev coefficients of the responses to the modes of the block.
        """
        width = _MODES_AT_ONCE_ON_DEVICE if self._equation.backend.on_device else _MODES_AT_ONCE
        for first in range(0, len(panel.position), width):
            block = slice(first, first + width)
            polynomials = _chebyshev_polynomials(self._equation.xp, panel.position[block], self._nodes)
            expansion = polynomials[:, None] * panel.unit_data[None, :, block]
            yield block, expansion.reshape((self._nodes * self._responses, -1))

    def expand(self, marched: BackendArray) -> BackendArray:
        """Return every mode, (..., M), from the marched ones, (..., M′).

        In a panel, u_k = Σ_r c[r, k] Σ_m a[m, r] T_m(x_k), where a holds the Chebyshev coefficients of the responses.
        """
        xp = self._equation.xp
        nodes = self._nodes
        rows = marched.reshape((-1, marched.shape[-1]))
        modal = xp.empty((len(rows), len(self._unsort)), rows.dtype)
        modal[:, : self._direct_modes] = rows[:, : self._direct_modes]
        for index, panel in enumerate(self._panels):
            at_nodes = self._panel_responses(index, rows)[:nodes]
            coefficients = self._to_coefficients @ at_nodes.reshape((nodes, -1))
            coefficients = coefficients.reshape((nodes * self._responses, -1)).T
            of_members = modal[:, panel.members]  # a view
            for block, expansion in self._expansion_blocks(panel):
                of_members[:, block] = coefficients @ expansion
        unsorted = xp.take(modal, self._unsort, axis=1)
        return unsorted.reshape((*marched.shape[:-1], -1))

    def contract(self, weights: BackendArray) -> BackendArray:
        """Turn weights of every mode, (rows, M), into weights of the marched ones, (rows, M′), with the same sums.

        This is the transpose of `expand`.
        """
        xp = self._equation.xp
        nodes = self._nodes
        rows = len(weights)
        weights = xp.take(weights, self._sort, axis=1)
        parts = [weights[:, : self._direct_modes]]
        for panel in self._panels:
            of_members = weights[:, panel.members]
            blocks = self._expansion_blocks(panel)
            moments: BackendArray = sum(expansion @ of_members[:, block].T for block, expansion in blocks)
            of_responses = self._to_coefficients.T @ moments.reshape((nodes, -1))
            of_responses = of_responses.reshape((nodes, self._responses, rows))
            of_marched = panel.to_responses.transpose(0, 2, 1) @ of_responses
            parts.append(of_marched.reshape((-1, rows)).T)
            parts.append(xp.zeros((rows, CHECKS * self._responses)))  # `expand` does not use the checks
        return xp.concatenate(parts, axis=1)

    def error(self, u: BackendArray) -> BackendArray:
        """Estimate the L² error of `expand`, (C, steps), for marched modes (C, steps, M′).

        Each response in each panel adds the most by which its interpolant misses a check.
        """
        xp = self._equation.xp
        nodes = self._nodes
        rows = u.reshape((-1, u.shape[-1]))
        errors = xp.zeros(len(rows))
        for index, panel in enumerate(self._panels):
            responses = self._panel_responses(index, rows).reshape((nodes + CHECKS, -1))
            misses = xp.abs(panel.to_checks @ responses[:nodes] - responses[nodes:])
            errors += _sum_of_largest(misses, len(rows))
        return errors.reshape(u.shape[:-1]) * math.sqrt(self._equation.operator.volume)

    def accurate(self, u: BackendArray, dtu: BackendArray, squares: BackendArray, fields: int) -> BackendArray:
        """Tell for each case, (C,), whether the interpolation is within the tolerances at the checks.

        `u` and `dtu` are (C, steps, M′), and `squares`, (C, 3, steps), are ‖u‖₂², ‖Au‖₂² and ‖dtu‖₂² at those steps.
        Of u, Au and dtu, the first so many `fields` must be accurate themselves, and not only in their norms.
        """
        xp = self._equation.xp
        cases, steps, _ = u.shape
        # The first three rows bound the errors of the squared norms, and the others those of the fields.
        bounds = xp.zeros((3 + fields, cases * steps))
        for index, panel in enumerate(self._panels):
            responses = self._panel_responses(index, u.reshape((cases * steps, -1)))
            self._add_error_bounds(bounds, panel, responses, kinds=(_U, _AU))
            responses = self._panel_responses(index, dtu.reshape((cases * steps, -1)))
            self._add_error_bounds(bounds, panel, responses, kinds=(_DTU,))
        bounds = bounds.reshape((3 + fields, cases, steps)).transpose(1, 0, 2)

        sums = squares / self._equation.operator.volume
        norms_hold = bounds[:, :3] <= NORM_TOLERANCE * sums
        fields_hold = bounds[:, 3:] <= FIELD_TOLERANCE * xp.sqrt(sums[:, :fields])
        return norms_hold.all(axis=(1, 2)) & fields_hold.all(axis=(1, 2))

    def _add_error_bounds(
        self, bounds: BackendArray, panel: _Panel, responses: BackendArray, kinds: tuple[int, ...]
    ) -> None:
        """Add one panel's share to the `bounds` of `accurate`, for those of u, Au and dtu that `kinds` lists.

        The `responses`, (nodes + CHECKS, R, rows), are those of u, or of dtu. A squared norm interpolates their
        products conj(Y_r)·Y_s, and a field the Y_r themselves.
        """
        nodes = self._nodes
        rows = responses.shape[2]
        products = responses.conj()[:, :, None] * responses[:, None]
        products = products.reshape((nodes + CHECKS, -1))
        for kind in kinds:
            to_checks = panel.to_checks
            at_checks = products[nodes:]
            if kind == _AU:  # its square interpolates |λ|² times the products
                squared_moduli = panel.moduli**2
                to_checks = to_checks * squared_moduli[:nodes]
                at_checks = at_checks * squared_moduli[nodes:, None]
            misses = self._misses(to_checks, products[:nodes], at_checks)
            bounds[kind] += _sum_of_largest(misses, rows)

        values = responses.reshape((nodes + CHECKS, -1))
        fields = len(bounds) - 3
        for kind in kinds:
            if kind >= fields:
                continue
            misses = self._misses(panel.to_checks, values[:nodes], values[nodes:])
            if kind == _AU:  # Au is λ times the interpolated u
                misses *= panel.moduli[nodes:, None]
            bounds[3 + kind] += _sum_of_largest(misses, rows)

    def _misses(self, to_checks: BackendArray, at_nodes: BackendArray, at_checks: BackendArray) -> BackendArray:
        """Return by how much interpolation misses the values that were marched at the checks, (CHECKS, columns)."""
        xp = self._equation.xp
        # The second term is the rounding of a sum whose terms may cancel.
        return xp.abs(to_checks @ at_nodes - at_checks) + _ROUNDING * xp.abs(at_checks)


def _sum_of_largest(misses: BackendArray, rows: int) -> BackendArray:
    """Take the largest of the misses, (CHECKS, terms · rows), over the checks, and add up the terms of each row."""
    largest = misses.max(axis=0)
    return largest.reshape((-1, rows)).sum(axis=0)
