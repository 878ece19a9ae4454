"""A nonlinear batch as the stepping engine sees it: with a row for each unknown of each case."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.rates import Evaluated, Rates
from gpufrac.engines.stepping.system import System
from gpufrac.operators.stacked import joined_norms
from gpufrac.problem.cases import ORDER, Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import Source


def _terms(equation: ModalEquation, cases: Cases) -> Array:
    """(2, rows, terms): orders and weights. An unknown with fewer terms has the weight 0 for the rest."""
    distinct, position = cases.distinct(equation.terms.names)
    each = [one.terms.nodes(distinct.columns) for one in equation.unknowns]
    terms = np.zeros((2, len(distinct), len(each), max(own.shape[2] for own in each)))
    for place, own in enumerate(each):
        terms[0, :, place] = own[0, :, :1]
        terms[:, :, place, : own.shape[2]] = own
    return terms[:, position].reshape(2, -1, terms.shape[3])


def _by_rows(values: BackendArray, count: int) -> BackendArray:
    """From (C, k, unknowns·M) to (C·unknowns, k, M)."""
    cases, k, _ = values.shape
    return values.reshape((cases, k, count, -1)).swapaxes(1, 2).reshape((cases * count, k, -1))


@dataclass(frozen=True)
class Coupled(System):
    """Its `equation` is that of one unknown."""

    rates: Rates
    count: int  # of unknowns

    @classmethod
    def of(cls, equation: ModalEquation, cases: Cases, nodes: int = 0) -> "Coupled":
        count, xp, spectra = len(equation.unknowns), equation.xp, equation.spectra(cases)

        def by_rows(values: BackendArray) -> BackendArray:
            if count == 1:
                return values
            values = xp.broadcast_to(values, (len(cases), *values.shape[1:]))
            return _by_rows(values, count)

        fields = equation.modal_fields(cases)
        if len(fields) > 1:
            fields = fields[equation.backend.upload(equation.field_rows(cases))]
        highest = [np.broadcast_to(one.terms.highest(cases.columns), len(cases)) for one in equation.unknowns]
        rows = cases[np.arange(len(cases)).repeat(count)].changed(**{ORDER: np.transpose(highest).ravel()})
        eigenvalues, single = by_rows(spectra.eigenvalues[:, None]), equation.of_one_unknown()
        orders, weights = _terms(equation, cases)
        arrays = (orders, weights, eigenvalues, by_rows(fields))
        return cls(single, rows, *arrays, None, spectra.matrices, Rates(equation, cases), count)

    def __getitem__(self, rows: Array) -> "Coupled":
        """`rows` holds all those of some cases."""
        own = super().__getitem__(rows)
        arrays = (own.orders, own.weights, own.eigenvalues, own.fields)
        return Coupled(
            self.equation, own.cases, *arrays, None, own.matrices, self.rates[self.cases_of(rows)], self.count
        )

    def cases_of(self, rows: Array) -> Array:
        return rows[:: self.count] // self.count

    def rows_of_cases(self, cases: Array) -> Array:
        return np.ravel(self.count * cases[:, None] + np.arange(self.count))

    def by_case(self, values: Array) -> Array:
        """(C, unknowns), from a value for each row."""
        return values.reshape(-1, self.count)

    def in_all(self, mask: Array) -> Array:
        """For each case, whether it holds in all its rows."""
        return mask if self.count == 1 else np.asarray(self.by_case(mask).all(axis=1))

    def shared(self, reduce: np.ufunc, values: Array) -> Array:
        """For each row, that of its whole case."""
        return values if self.count == 1 else np.asarray(reduce.reduce(self.by_case(values), axis=1).repeat(self.count))

    @cached_property
    def signs(self) -> Array:
        """Of the weight of the highest order."""
        is_top = self.orders == np.where(self.weights != 0, self.orders, 0).max(axis=1, keepdims=True)
        return np.asarray(np.sign((self.weights * is_top).sum(axis=1)))

    @cached_property
    def own_growth(self) -> Array:
        """For each row: the largest |λ| that lets u grow; or if there is none, minus the least decay of a real λ."""
        eigenvalues = self.signs[:, None] * self.equation.backend.download(self.eigenvalues)[:, 0]
        grows = np.abs(np.angle(eigenvalues)) < self.cases.order[:, None] * (np.pi / 2 - 1e-6)
        bounds = np.where(grows, np.abs(eigenvalues), np.minimum(eigenvalues.real, 0) * (eigenvalues.imag == 0))
        return np.asarray(bounds.max(axis=1))

    def evaluated(self, rates: Rates, u: BackendArray) -> Evaluated:
        """From modes, (rows, k, M)."""
        equation = self.equation
        fields = equation.to_space(u) if equation.operator.mixes_data else u.real if equation.is_real else u
        return rates.evaluated(fields.reshape((-1, self.count, *fields.shape[1:])))

    def modes_of(self, at: Evaluated) -> BackendArray:
        f, equation = at.f.reshape((-1, *at.f.shape[2:])), self.equation
        f = f if f.dtype == equation.dtype else f + 0j
        return equation.to_modes(f) if equation.operator.mixes_data else f

    def _sampled(self, part: Source, times: Array) -> BackendArray:
        """The times are those of each row, or of all."""
        equation, every = self.equation, slice(None, None, self.count)
        with equation.stopwatch("source"):
            samples = part.samples(times[every], self.cases[every].columns)
            if self.count > 1:
                samples = _by_rows(np.broadcast_to(samples, (len(self) // self.count, *samples.shape[1:])), self.count)
            return equation.to_modes(equation.upload(samples))

    def source_at(self, times: Array, u: BackendArray) -> BackendArray:
        """The modes of f, at times (1 or C, k)."""
        return self.modes_of(self.evaluated(self.rates.at(times), u))

    def whole(self, modal: BackendArray) -> BackendArray:
        """From (rows, k, M) to the fields of whole cases."""
        if self.count == 1:
            return modal
        cases = len(modal) // self.count
        return modal.reshape((cases, self.count, *modal.shape[1:])).swapaxes(1, 2).reshape((cases, modal.shape[1], -1))

    def joined_norms(self, norms: BackendArray, exponents: Sequence[float]) -> BackendArray:
        """Of whole cases, from those of `norms`."""
        if self.count == 1:
            return norms
        each = norms.reshape((4, -1, self.count, *norms.shape[2:])).transpose(0, 1, 4, 3, 2)
        return joined_norms(self.equation.xp, each, exponents).swapaxes(2, 3)
