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
from gpufrac.engines.memory_kernel import Term, stiffness
from gpufrac.engines.representatives import marched_modes
from gpufrac.engines.right_side import Evaluation, RightSide
from gpufrac.operators.stacked import joined_norms
from gpufrac.problem.boundary import concatenate_variants
from gpufrac.problem.cases import ORDER, Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import Source


def _terms(equation: ModalEquation, cases: Cases) -> Term:
    """Return the terms of each row. An unknown with fewer terms has the weight 0 for the rest."""
    distinct, position = cases.distinct(equation.terms.names)
    each = [unknown.terms.nodes(distinct.columns) for unknown in equation.unknowns]
    terms = np.zeros((2, len(distinct), len(each), max(nodes.shape[2] for nodes in each)))
    for place, nodes in enumerate(each):
        terms[0, :, place] = nodes[0, :, :1]
        terms[:, :, place, : nodes.shape[2]] = nodes
    return Term(*terms[:, position].reshape(2, -1, terms.shape[3]))


def by_rows(xp: BackendArray, fields: BackendArray, cases: int, unknowns: int) -> BackendArray:
    """Turn (1 or cases, times, unknowns·modes) into (rows, times, modes)."""
    if unknowns == 1:
        return fields
    times = fields.shape[1]
    parted = xp.broadcast_to(fields, (cases, *fields.shape[1:])).reshape((cases, times, unknowns, -1))
    return parted.swapaxes(1, 2).reshape((cases * unknowns, times, -1))


@dataclass(frozen=True)
class Model:
    equation: ModalEquation  # of one unknown, for its transforms and norms
    rows: Cases  # the case of each row, with the highest order of that unknown
    unknowns: int
    terms: Term  # (rows, terms)
    fields: BackendArray  # (1 or rows, 2 + shapes, modes): u(0), u′(0), and the shapes of a separable source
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
        terms = _terms(equation, cases)
        rows = cases
        right_side = None
        if equation.reaction is not None:
            highest = [np.broadcast_to(one.terms.highest(cases.columns), len(cases)) for one in equation.unknowns]
            rows = cases[np.arange(len(cases)).repeat(unknowns)].changed(**{ORDER: np.transpose(highest).ravel()})
            right_side = RightSide(equation, cases)
            equation = equation.of_one_unknown()
        space = Discretization(equation, fields.shape[2], eigenvalues, reduced, matrices)
        return cls(equation, rows, unknowns, terms, fields, space, right_side)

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
            fields=self.space.rows_of(self.fields, rows),
            space=self.space[rows],
            right_side=None if self.right_side is None else self.right_side[cases],
        )

    def rows_of_cases(self, cases: Array) -> Array:
        return np.ravel(self.unknowns * cases[:, None] + np.arange(self.unknowns))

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

    def with_weights(self, weights: Array) -> "Model":
        return replace(self, terms=self.terms._replace(weight=weights))

    def stiffness(self, times: Array) -> Array:
        """Return the size of each row's left side on a scale of time."""
        return np.asarray(stiffness(self.terms, np.log(times)[:, None]).sum(axis=1))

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
        """Return (rows, 2, modes): u(0) and u′(0), with 0 for a slope that does not count."""
        counts = np.stack([np.ones(len(self)), self.rows.second], axis=1)
        return self.fields[:, :2] * self.equation.backend.upload(counts[..., None])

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
        f = evaluation.f.reshape((-1, *evaluation.f.shape[2:]))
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
