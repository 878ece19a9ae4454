"""Norms in space of the columns of an array (n, columns). Each is scaled by its largest entry, to stay in range."""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.fields import IN_POWERS, IN_SQUARES
from gpufrac.engines.integrator.kernel.lane.space import Space
from gpufrac.engines.integrator.rules.state import power
from gpufrac.translator.signature import Count, Real, loop
from gpufrac.translator.team import team_max, team_sum

_TINY = 1e-300


def _weight(form: Form, space: Space, i: Count, kind: int) -> Real:
    return 1.0 if form.is_ordinary else space.field.weights[i // form.size, kind]


def _group(form: Form, groups: int, i: Count) -> Count:
    return 0 if groups == 1 else form.unknown_of(i)


def _largest(form: Form, values: Any, groups: int) -> Any:
    """Return the largest sizes in each of the groups, which are the unknowns or all components. A NaN is left out."""
    largest = np.empty((groups, values.shape[1]))
    largest[:] = _TINY
    for i in loop(len(values)):
        so_far = largest[_group(form, groups, i)]
        sizes = np.abs(values[i])
        so_far[:] = np.where(sizes > so_far, sizes, so_far)
    for group in loop(groups):
        largest[group] = team_max(np.array(largest[group]))
    return largest


def euclidean_norms(form: Form, space: Space, values: Any, groups: int, kind: int = IN_SQUARES) -> Any:
    """Return the L² norms of each unknown, or of all together as one group, (groups, columns)."""
    norms = np.zeros((groups, values.shape[1]))
    if form.is_ordinary and groups == form.size:
        for i in loop(form.size):
            norms[i] = np.abs(values[i])
        return norms
    largest = _largest(form, values, groups)
    scales = np.empty((groups, values.shape[1]))
    for group in loop(groups):
        scales[group] = 1 / largest[group]
    for i in loop(len(values)):
        scaled = values[i] * scales[_group(form, groups, i)]
        norms[_group(form, groups, i)] += (_weight(form, space, i, kind) * scaled) * scaled
    for group in loop(groups):
        norms[group] = largest[group] * np.sqrt(np.abs(team_sum(np.array(norms[group]))))
    return norms


def lebesgue_norms(form: Form, space: Space, values: Any, q: Real) -> Any:
    """Return the L^q norms of all unknowns together, (columns,)."""
    if form.is_ordinary and form.size == 1:
        return np.abs(values[0])
    norms = np.empty(values.shape[1])
    if q == 2:
        norms[:] = euclidean_norms(form, space, values, 1)[0]
    else:
        parts = 2 if form.is_complex else 1
        for column in loop(values.shape[1]):
            largest = _TINY
            for i in loop(0, len(values), parts):
                largest = np.maximum(largest, _modulus(form, values, i, column))
            norms[column] = team_max(largest)
            total = 0.0
            if q < np.inf:
                for i in loop(0, len(values), parts):
                    share = _modulus(form, values, i, column) / norms[column]
                    total += _weight(form, space, i, IN_POWERS) * power(share, q)
                norms[column] *= power(team_sum(total), 1 / q)
            norms[column] = np.where(norms[column] == _TINY, 0.0, norms[column])
    return norms


def _modulus(form: Form, values: Any, i: Count, column: Count) -> Real:
    return np.hypot(values[i, column], values[i + 1, column]) if form.is_complex else np.abs(values[i, column])
