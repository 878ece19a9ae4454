"""The equation of a batch: Σ weight·∂^order u = Au + b + f, with its initial data. b is the inflow at the boundary.

Each unknown of each case has a *row*, and the rows of a case follow each other. `by_case` gives the unknowns an axis of
their own. A linear equation has one unknown, and its f is known beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.discretization import Discretization
from gpufrac.engines.memory.channel import Channel, terms_of_rows
from gpufrac.engines.memory.power_law import Term, stiffness
from gpufrac.engines.representatives import marched_modes
from gpufrac.engines.right_side import Evaluation, RightSide
from gpufrac.operators.stacked import joined_norms
from gpufrac.problem.boundary import concatenate_variants
from gpufrac.problem.cases import ORDER, Cases
from gpufrac.problem.left_side.channels import Wiring
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import Source


def tracks_for(cases: Cases) -> int:
    return max(1, int(np.ceil(cases.order.max())))


def by_rows(xp: BackendArray, fields: BackendArray, cases: int, unknowns: int) -> BackendArray:
    """Turn (1 or cases, times, unknowns·modes) into (rows, times, modes)."""
    if unknowns == 1:
        return fields
    times = fields.shape[1]
    parted = xp.broadcast_to(fields, (cases, *fields.shape[1:])).reshape((cases, times, unknowns, -1))
    return parted.swapaxes(1, 2).reshape((cases * unknowns, times, -1))


def _higher_derivatives(equation: ModalEquation, cases: Cases) -> BackendArray:
    fields = np.zeros((len(cases), 2, len(equation.unknowns), equation.single.points), complex)
    for place, unknown in enumerate(equation.unknowns):
        for degree, data in enumerate(unknown.higher):
            fields[:, degree, place] = data.fields(cases.columns)
    modes = equation.to_modes(equation.upload(fields.reshape(len(cases), 2, -1)))
    return by_rows(equation.xp, modes, len(cases), len(equation.unknowns))


@dataclass(frozen=True)
class Model:
    equation: ModalEquation  # of one unknown, for its transforms and norms
    rows: Cases  # the case of each row, with the highest order of that unknown
    unknowns: int
    # The terms of each row in its unknown, (rows, terms). They outline the left side, as if all were power laws.
    terms: Term
    channels: tuple[Channel, ...]  # the left side itself
    fields: BackendArray  # (1 or rows, 2 + shapes, modes): u(0), u′(0), and the shapes of a separable source
    higher: BackendArray  # (1 or rows, 2, modes): u″(0) and u‴(0); None unless some order is above 2
    space: Discretization
    right_side: RightSide | None  # of a nonlinear equation or a system

    @classmethod
    def of(cls, equation: ModalEquation, cases: Cases, nodes: int = 0) -> "Model":
        """Set a batch up, with `nodes` in each panel of representative eigenvalues; 0 marches every mode."""
        unknowns = len(equation.unknowns)
        modes, reduced = marched_modes(equation, cases, nodes)
        fields = modes.fields
        if len(fields) > 1:
            fields = fields[equation.backend.upload(equation.field_rows(cases))]
        fields = by_rows(equation.xp, fields, len(cases), unknowns)
        eigenvalues = by_rows(equation.xp, modes.eigenvalues[:, None], len(cases), unknowns)
        matrices = equation.spectra(cases).matrices
        channels = tuple(Channel.of(given, cases) for given in equation.channels)
        terms = channels[0].typical
        if len(channels) > 1:
            terms = terms_of_rows([unknown.terms.of_itself for unknown in equation.unknowns], cases)
        higher = _higher_derivatives(equation, cases) if cases.order.max() > 2 else None
        rows = cases
        right_side = None
        if equation.reaction is not None:
            orders = (unknown.terms.highest_in_effect(cases.columns) for unknown in equation.unknowns)
            highest = [np.broadcast_to(order, len(cases)) for order in orders]
            rows = cases[np.arange(len(cases)).repeat(unknowns)].changed(**{ORDER: np.transpose(highest).ravel()})
            right_side = RightSide(equation, cases)
            equation = equation.of_one_unknown()
        space = Discretization(equation, fields.shape[2], eigenvalues, reduced, matrices)
        return cls(equation, rows, unknowns, terms, channels, fields, higher, space, right_side)

    # Rows and cases

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def case_count(self) -> int:
        return len(self.rows) // self.unknowns

    def of_cases(self, cases: Array) -> "Model":
        rows = self.rows_of_cases(cases)
        return Model(
            equation=self.equation,
            rows=self.rows[rows],
            unknowns=self.unknowns,
            terms=self.terms.at(rows),
            channels=tuple(channel.at(rows) for channel in self.channels),
            fields=self.space.rows_of(self.fields, rows),
            higher=None if self.higher is None else self.space.rows_of(self.higher, rows),
            space=self.space[rows],
            right_side=None if self.right_side is None else self.right_side[cases],
        )

    def rows_of_cases(self, cases: Array) -> Array:
        return np.ravel(self.unknowns * cases[:, None] + np.arange(self.unknowns))

    def rows_read(self, wiring: Wiring) -> Array:
        """Return for each row the row whose derivatives a channel takes there."""
        return np.ravel(self.unknowns * np.arange(self.case_count)[:, None] + wiring.reads)

    def by_case(self, values: Array) -> Array:
        """Return (cases, unknowns), from a value for each row."""
        return values.reshape(-1, self.unknowns)

    def for_rows(self, values: Array) -> Array:
        """Return a value for each row, from one for each case."""
        return values.ravel() if self.unknowns == 1 else values.repeat(self.unknowns)

    def row_mask(self, mask: Array) -> BackendArray:
        """Return a mask of the cases as (rows, 1, 1), on the backend."""
        return self.equation.backend.upload(self.for_rows(mask)[:, None, None])

    def in_all(self, mask: Array) -> Array:
        """Say for each case whether the mask holds in all its rows."""
        return mask if self.unknowns == 1 else np.asarray(self.by_case(mask).all(axis=1))

    def of_whole_cases(self, fields: BackendArray) -> BackendArray:
        """Turn (rows, times, modes) into (cases, times, unknowns·modes)."""
        if self.unknowns == 1:
            return fields
        parted = fields.reshape((-1, self.unknowns, *fields.shape[1:]))
        return parted.swapaxes(1, 2).reshape((len(parted), fields.shape[1], -1))

    # The left side and the initial data

    @property
    def tracks(self) -> int:
        """The number of quantities that a step carries on: u, and its derivatives below the highest order."""
        return tracks_for(self.rows)

    @property
    def may_peak(self) -> bool:
        """Whether u may once be far larger than later, by a source that changes in time or a jump from 0."""
        return self.equation.source.data.uses_time or self.starts_from_zero

    @property
    def starts_from_zero(self) -> bool:
        """Whether some term is Riemann and Liouville's, and so takes the initial data as a jump."""
        return any(channel.wiring.from_zero for channel in self.channels)

    def with_weights(self, weights: Array) -> "Model":
        """Return the model with other weights in its outline. They count in its steps if all terms are power laws."""
        terms = self.terms._replace(weight=weights)
        channels = (replace(self.channels[0], typical=terms),) if len(self.channels) == 1 else self.channels
        return replace(self, terms=terms, channels=channels)

    def stiffness_of_outline(self, times: Array) -> Array:
        """Return the `stiffness` of the outline. It grows without bound, so each rate of growth has its time."""
        return np.asarray(stiffness(self.terms, np.log(times)[:, None]).sum(axis=1))

    def stiffness(self, times: Array) -> Array:
        """Return the size of each row's left side on a scale of time."""
        if len(self.channels) == 1:
            return self.stiffness_of_outline(times)
        return np.asarray(sum(channel.stiffness(times) for channel in self.channels if channel.wiring.is_of_itself))

    @cached_property
    def signs(self) -> Array:
        """The sign of the weight of each row's highest order."""
        terms = self.terms
        highest = np.where(terms.weight != 0, terms.order, 0).max(axis=1, keepdims=True)
        return np.asarray(np.sign((terms.weight * (terms.order == highest)).sum(axis=1)))

    @cached_property
    def operator_growth(self) -> Array:
        """For each row, the largest |λ| that lets u grow; or if there is none, minus the least decay of a real λ."""
        eigenvalues = self.signs[:, None] * self.equation.backend.download(self.space.eigenvalues)[:, 0]
        grows = np.abs(np.angle(eigenvalues)) < self.rows.order[:, None] * (np.pi / 2 - 1e-6)
        decays = np.where(eigenvalues.imag == 0, np.minimum(eigenvalues.real, 0), 0)
        return np.asarray(np.where(grows, np.abs(eigenvalues), decays).max(axis=1))

    @cached_property
    def is_algebraic(self) -> Array:
        """Whether the order of each row is 0, so that its left side is u itself."""
        return np.tile(self.equation.is_algebraic, self.case_count)

    def start(self) -> BackendArray:
        """Return (rows, 2 or 4, modes): u and its derivatives at t = 0, with 0 for those that do not count."""
        fields = self.fields[:, :2]
        if self.higher is not None:
            xp = self.equation.xp
            both = [xp.broadcast_to(part, (len(self), *part.shape[1:])) for part in (fields, self.higher)]
            fields = xp.concatenate(both, axis=1)
        counts = np.maximum(self.rows.order, 1)[:, None] > np.arange(fields.shape[1])
        return fields * self.equation.backend.upload(1.0 * counts[..., None])

    def velocity_sizes(self) -> BackendArray:
        """Return the largest norm of u′(0) among the unknowns of each case."""
        return self.space.sizes(self.start()[:, 1]).reshape((-1, self.unknowns)).max(axis=1)

    # The right side

    def source(self, times: Array, u: BackendArray = None) -> BackendArray:
        """Return the modes of f at times (1 or cases, k). A linear equation needs no u."""
        if self.right_side is None:
            return self._known(self.equation.interior, times)
        return self.modes_of(self.evaluate(self.right_side.at(times), u))

    def shapes_of(self, parts: list[Source]) -> BackendArray:
        """Return the modes of the shapes φ of some separable parts of the source, (1 or rows, terms, modes)."""
        names = frozenset().union(*(part.shape_names for part in parts))
        distinct, position = self.rows[:: self.unknowns].distinct(names)
        shapes = concatenate_variants([part.shapes(distinct.columns) for part in parts], axis=1)
        shapes = by_rows(np, shapes[position] if len(shapes) > 1 else shapes, self.case_count, self.unknowns)
        return self.equation.to_modes(self.equation.upload(shapes))

    def inflow(self, times: Array) -> BackendArray:
        """Return the modes of b at times (1 or cases, k), or 0."""
        return 0.0 if self.equation.boundary is None else self._known(self.equation.boundary, times)

    def parted(
        self, times: Array, u: BackendArray, source: BackendArray, inflow: BackendArray
    ) -> tuple[BackendArray, BackendArray]:
        """Return f and b as the norms take them: the action of an operator that varies moves from f to b."""
        if not self.equation.has_actions:
            return source, inflow
        assert self.right_side is not None
        alone = self.modes_of(self.right_side.at(times).without_actions(self.in_space(u), u))
        return alone, (source - alone) + inflow

    def evaluate(self, right_side: RightSide, u: BackendArray) -> Evaluation:
        """Return a nonlinear f in space, from the modes of u."""
        return right_side.evaluate(self.in_space(u), u)

    def in_space(self, u: BackendArray) -> BackendArray:
        """Return (cases, unknowns, times, points), from modes."""
        if self.equation.operator.mixes_data:
            u = self.equation.to_space(u)
        elif self.equation.is_real:
            u = u.real
        return u.reshape((-1, self.unknowns, *u.shape[1:]))

    def modes_of(self, evaluation: Evaluation) -> BackendArray:
        return self.in_modes(evaluation.f)

    def in_modes(self, fields: BackendArray) -> BackendArray:
        """Return (rows, times, modes), from fields in space with or without an axis for the unknowns."""
        f = fields.reshape((-1, *fields.shape[-2:]))
        if f.dtype != self.equation.dtype:
            f = f + 0j
        return self.equation.to_modes(f) if self.equation.operator.mixes_data else f

    def _known(self, part: Source, times: Array) -> BackendArray:
        if part.data.uses_time:
            return self._sampled(part, times)
        if part not in self._steady:
            self._steady[part] = self._sampled(part, np.zeros((1, 1)))
        steady = self._steady[part]
        return self.equation.xp.broadcast_to(steady, (len(steady), times.shape[1], steady.shape[2]))

    @cached_property
    def _steady(self) -> dict[Source, BackendArray]:
        return {}

    def _sampled(self, part: Source, times: Array) -> BackendArray:
        equation = self.equation
        with equation.stopwatch("source"):
            if self.right_side is None:
                return self.modes_from(part, equation.samples(part, times, self.rows.columns))
            samples = part.samples(times, self.rows[:: self.unknowns].columns)
            return equation.to_modes(equation.upload(by_rows(np, samples, self.case_count, self.unknowns)))

    def modes_from(self, part: Source, samples: BackendArray) -> BackendArray:
        """Return the modes of a linear equation's f or b, from its samples."""
        equation = self.equation
        if not part.width:
            return equation.xp.zeros((1, samples.shape[1], self.space.modes), equation.dtype)
        if not part.separable:
            return equation.to_modes(samples)
        shapes = self.fields[:, 2 : 2 + part.width] if part is equation.interior else self.fields[:, -part.width :]
        return samples * shapes if part.width == 1 else samples @ shapes

    # Norms

    def norms(
        self,
        u: BackendArray,
        source: BackendArray,
        exponents: Sequence[float],
        left: BackendArray = None,
        inflow: BackendArray = None,
    ) -> BackendArray:
        """Return the norms of u, Au + b, the left side and f, as (4, cases, q, times).

        Without `left`, the equation is taken to hold.
        """
        equation = self.equation
        of_operator = self.space.apply(u)
        if inflow is not None and not isinstance(inflow, float):
            of_operator = of_operator + inflow
        fields = [u, of_operator]
        if equation.source.width or left is not None:
            fields += [of_operator + source if left is None else left, source]
        norms = equation.xp.zeros((4, len(u), len(exponents), u.shape[1]))
        with equation.stopwatch("norms"):
            for kind, field in enumerate(fields):
                norms[kind] = self.space.sizes(field)[:, None] if exponents == [2] else equation.norms(field, exponents)
        if len(fields) == 2:
            norms[2] = norms[1]
        if self.unknowns == 1:
            return norms
        each = norms.reshape((4, -1, self.unknowns, *norms.shape[2:])).transpose(0, 1, 4, 3, 2)
        return joined_norms(equation.xp, each, exponents).swapaxes(2, 3)
