"""The *links* of a step: terms that vary, and those with `of`. They couple its shifts, or its unknowns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.model import Model
from gpufrac.problem.left_side.channels import Wiring

_ALIKE = 0.3  # as the logarithm of a ratio
_MOST_REGIONS = 48


def quantity(model: Model, wiring: Wiring, fields: BackendArray) -> BackendArray:
    """Return what a channel takes the derivatives of, without the inflow, from fields of u as (rows, k, modes)."""
    if wiring.crosses:
        fields = fields[model.equation.backend.upload(model.rows_read(wiring))]
    return placed(model, wiring, model.space.apply(fields) if wiring.of_operator else fields)


def placed(model: Model, wiring: Wiring, fields: BackendArray) -> BackendArray:
    """Return modes as a channel holds them, which is in space if its terms vary there."""
    return model.in_space(fields).reshape((len(fields), fields.shape[1], -1)) if wiring.in_space else fields


def in_modes(model: Model, wiring: Wiring, fields: BackendArray) -> BackendArray:
    return model.in_modes(fields) if wiring.in_space else fields


@dataclass(frozen=True)
class Link:
    """The terms of one channel within a step. Unless they vary in space, they have one point for all."""

    wiring: Wiring
    matrices: BackendArray  # (rows, stages, stages, points)
    symbols: Array  # (rows, shifts, points): their eigenvalues, as a mean over the stages

    def times(self, fields: BackendArray) -> BackendArray:
        """Return the matrices times a quantity at the stages."""
        if self.wiring.in_space:
            return (self.matrices * fields[:, None]).sum(axis=2)
        return self.matrices.reshape(self.matrices.shape[:3]) @ fields

    def apply(self, model: Model, departures: BackendArray) -> BackendArray:
        return in_modes(model, self.wiring, self.times(quantity(model, self.wiring, departures)))

    def of_rows(self, model: Model, rows: Array) -> "Link":
        return replace(self, matrices=self.matrices[model.equation.backend.upload(rows)], symbols=self.symbols[rows])


class LinkSymbols(NamedTuple):
    """What all links do to Newton's matrix for each shift. The last axis has the points, or one for all."""

    entries: Array  # (cases, unknowns, unknowns, shifts, points): they are added to it
    of_operator: Array  # (rows, shifts, points): the factor of A in it

    def at(self, points: Array) -> "LinkSymbols":
        return LinkSymbols(self.entries[..., points], self.of_operator[..., points])


def link_symbols(model: Model, links: tuple[Link, ...]) -> LinkSymbols:
    shape = np.broadcast_shapes(*(link.symbols.shape for link in links))
    dtype = np.result_type(*(link.symbols for link in links))
    entries = np.zeros((model.case_count, model.unknowns, model.unknowns, *shape[1:]), dtype)
    of_operator = np.ones(shape, dtype)
    for link in links:
        if link.wiring.of_operator:
            of_operator -= link.symbols
        else:
            by_case = link.symbols.reshape(model.case_count, model.unknowns, *link.symbols.shape[1:])
            entries[:, np.arange(model.unknowns), link.wiring.reads] += by_case
    return LinkSymbols(entries, of_operator)


class Regions(NamedTuple):
    """A partition of the points into regions in which the left side hardly differs."""

    centres: Array  # (regions,)
    masks: Array  # (regions, points), as 0 or 1
    # (regions, rows, 1, points): the share of a residual that reaches each. A stiffer point takes up most of its own.
    shares: Array


def alike_regions(model: Model, eigenvalues: Array, symbols: LinkSymbols) -> Regions:
    """Each further centre is the point that is least like all earlier ones. `eigenvalues` are without the links."""
    slowest = model.equation.backend.download(model.space.eigenvalue_sizes).min(axis=2)
    entries = np.abs(symbols.entries[:, :, :, 0]).sum(axis=2).reshape(len(model), -1)
    of_operator = np.abs(symbols.of_operator[:, 0])
    stiffness = np.abs(eigenvalues[:, :1]) + entries + slowest * of_operator
    sizes = np.nan_to_num(np.log(np.vstack([stiffness, of_operator])), posinf=0, neginf=0)
    middle = (sizes.max(axis=1, keepdims=True) + sizes.min(axis=1, keepdims=True)) / 2
    centres = [np.abs(sizes - middle).max(axis=0).argmin()]
    distances = [np.abs(sizes - sizes[:, centres]).max(axis=0)]
    while np.min(distances, axis=0).max() > _ALIKE and len(centres) < _MOST_REGIONS:
        centres.append(np.min(distances, axis=0).argmax())
        distances.append(np.abs(sizes - sizes[:, centres[-1:]]).max(axis=0))
    masks = 1.0 * (np.argmin(distances, axis=0) == np.arange(len(centres))[:, None])
    shares = np.minimum(stiffness.T[centres, :, None] / stiffness, 1)
    return Regions(np.array(centres), masks, shares[:, :, None])
