"""The Laplace transform of the solutions of a batch, and its poles.

With the symbol P(z) = Σ weight·z^order of the left side, the solution has the transform

    U(z) = (P(z) − A)⁻¹ Σ_r N_r(z)·field_r.

The numerator N is P(z)/z for u(0). For u′(0) it is P(z)/z², without the orders up to 1. For a shape of the source, it
is the transform of a `Piece`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.engines.memory.power_law import Term
from gpufrac.formulas.pieces import Pieces

INITIAL, VELOCITY, FIRST_SHAPE = range(3)  # among the fields of a batch
_FARTHEST = 1e150  # A pole beyond it gives 0 or overflows, like one that is that far.


class Forcing(NamedTuple):
    """The pieces of a source that start at one delay. The arrays are (cases, pieces), filled up with factors of 0."""

    shapes: list[int]  # the shape that each piece multiplies
    power: Array
    rate: Array
    factor: Array  # of 1/(z − rate)^(power + 1)

    @classmethod
    def of(cls, sources: Sequence[Sequence[Pieces]], position: Array, delay: float) -> "Forcing":
        """`sources` holds the pieces of each shape in each variant, and `position` the variant of each case."""
        starting = [[[one for one in shape.items() if one[0].delay == delay] for shape in each] for each in sources]
        widths = [max(map(len, of_shape)) for of_shape in zip(*starting, strict=True)]
        table = np.zeros((3, len(sources), sum(widths)), complex)
        for variant, of_variant in enumerate(starting):
            for shape, of_shape in enumerate(of_variant):
                for column, (piece, factor) in enumerate(of_shape, start=sum(widths[:shape])):
                    table[:, variant, column] = (piece.power, piece.rate, factor * math.gamma(piece.power + 1))
        power, rate, factor = table[:, position]
        return cls([shape for shape, width in enumerate(widths) for _ in range(width)], power.real, rate, factor)


class Poles(NamedTuple):
    """A simple pole for each case and mode. Where there is none, the residue is 0."""

    place: BackendArray  # (cases, 1 or modes)
    residue: BackendArray  # (cases, modes)
    spread: BackendArray  # of the residue, if the place and each term of it change by their own size


def _raised(xp: Any, z: BackendArray, exponent: BackendArray) -> BackendArray:
    """Return z^exponent from the polar form, which rounds no worse for a large |log z|."""
    return xp.abs(z) ** exponent * xp.exp(1j * (exponent * xp.arctan2(z.imag, z.real)))


def root_angles(angles: Any, order: Any) -> list[Any]:
    """Return the two smallest arguments of z with arg z^order = angle. Only those within ±π belong to poles."""
    other_turn = 2 * np.pi - 4 * np.pi * (angles > 0)
    return [angles / order, (angles + other_turn) / order]


@dataclass(frozen=True)
class Transform:
    """U(z), for the part of the solution that starts at one delay.

    Time is measured in a unit that makes the last output 1, and the equation is divided by the `stiffness` of its left
    side on that scale, which is Σ |weight|·unit^−order.
    The fields are those of the `initial_data`, and then one for each piece of the `forcing`.
    """

    backend: Backend
    terms: Term  # (cases, terms)
    stiffness: Array  # (cases, 1)
    unit: float
    initial_data: Sequence[int]  # those of INITIAL and VELOCITY that count
    forcing: Forcing
    fields: BackendArray  # (1 or cases, fields, modes)
    is_real: bool  # The modes of the solution are real.

    @classmethod
    def of(
        cls,
        backend: Backend,
        *,
        terms: Term,
        fields: BackendArray,
        initial_data: Sequence[int],
        forcing: Forcing,
        unit: float,
    ) -> "Transform":
        """Scale an equation. Its `fields` are u(0), u′(0) and the shapes, (1 or cases, 2 + shapes, modes)."""
        highest = terms.order.max(axis=1, keepdims=True)
        weights = terms.weight * unit ** (highest - terms.order)
        total = np.abs(weights).sum(axis=1, keepdims=True)
        stiffness = total * unit**-highest
        factor = forcing.factor * unit**forcing.power / stiffness
        rows = np.array([*initial_data, *(FIRST_SHAPE + shape for shape in forcing.shapes)])
        return cls(
            backend=backend,
            terms=Term(terms.order, weights / total),
            stiffness=stiffness,
            unit=unit,
            initial_data=initial_data,
            forcing=forcing._replace(rate=forcing.rate * unit, factor=factor),
            fields=backend.xp.take(fields, backend.upload(rows), axis=1),
            is_real=fields.dtype.kind == "f",
        )

    def _by_term(self, z: BackendArray) -> BackendArray:
        """Return weight·z^order, (cases, terms, points)."""
        upload = self.backend.upload
        powers = _raised(self.backend.xp, z[:, None], upload(self.terms.order[..., None]))
        return upload(self.terms.weight[..., None]) * powers

    def _numerators(self, z: BackendArray, by_term: BackendArray) -> BackendArray:
        xp = self.backend.xp
        upload = self.backend.upload
        forcing = self.forcing
        rows = []
        if INITIAL in self.initial_data:
            rows.append((by_term.sum(axis=1) / z)[:, None])
        if VELOCITY in self.initial_data:
            of_slope = by_term * upload(self.unit * (self.terms.order[..., None] > 1))
            rows.append((of_slope.sum(axis=1) / z / z)[:, None])
        if forcing.shapes:
            distances = z[:, None] - upload(forcing.rate[..., None])
            pieces = upload(forcing.factor[..., None]) / distances
            if forcing.power.any():
                pieces = pieces * _raised(xp, distances, upload(-forcing.power[..., None]))
            rows.append(pieces)
        return xp.concatenate(rows, axis=1)

    def at(self, z: BackendArray) -> tuple[BackendArray, BackendArray]:
        """Return the symbol, (cases, k), and the numerators, (cases, fields, k), at points z, (1 or cases, k)."""
        by_term = self._by_term(z)
        return by_term.sum(axis=1), self._numerators(z, by_term)

    def poles_of_modes(self, eigenvalues: BackendArray) -> Iterator[Poles]:
        """Yield the roots of weight·z^order = λ, for a single term and scaled eigenvalues, (cases, modes).

        Of a conjugate pair in a real solution, the upper one stands for both.
        """
        xp = self.backend.xp
        upload = self.backend.upload
        order = upload(self.terms.order)
        signed = eigenvalues * upload(self.terms.weight) + 0j  # The scaled weight is ±1.
        radii = xp.minimum(xp.abs(signed) ** (1 / order), _FARTHEST)
        angles = xp.arctan2(signed.imag, signed.real)
        for angle in [xp.abs(angles) / order] if self.is_real else root_angles(angles, order):
            exists = (xp.abs(angle) < np.pi) & (radii > 0)
            place = xp.where(exists, radii * xp.exp(1j * angle), -1 + 1j)
            over_slope = place / (order * eigenvalues)  # 1/P′
            if self.is_real:
                over_slope = xp.where(angle > 0, 2.0, 1.0) * over_slope
            terms = self._numerators(place, eigenvalues[:, None]) * over_slope[:, None] * self.fields
            terms = xp.where(exists[:, None], terms, 0.0)

            spreads = xp.abs(terms)
            if self.forcing.rate.any():  # Near a resonance, the residue depends on the last digits of the place.
                distances = xp.abs(place[:, None] - upload(self.forcing.rate[..., None]))
                of_pieces = spreads[:, len(self.initial_data) :]
                of_pieces *= 1 + xp.abs(place)[:, None] / xp.where(exists[:, None], distances, 1.0)
            yield Poles(place, terms.sum(axis=1), spreads.sum(axis=1))

    def poles_of_source(self) -> Iterator[tuple[BackendArray, BackendArray]]:
        """Yield each pole that a piece has off the negative axis, (cases, 1), and the residue of N·field there."""
        upload = self.backend.upload
        forcing = self.forcing
        exists = (forcing.rate.imag != 0) | (forcing.rate.real > 0)
        for piece in np.flatnonzero(exists.any(axis=0)).tolist():
            place = np.where(exists, forcing.rate, -1 + 1j)[:, piece, None]
            factor = np.where(exists, forcing.factor, 0)[:, piece, None]
            yield upload(place), upload(factor) * self.fields[:, len(self.initial_data) + piece]
