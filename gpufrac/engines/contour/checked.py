"""A batch to a tolerance: the inversion, its check on a second hyperbola, and the estimate of its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.contour.hyperbola import EPSILON, Hyperbola
from gpufrac.engines.contour.inversion import Inversion
from gpufrac.engines.contour.resolvents import ByFactors, InModes, Resolvent
from gpufrac.engines.contour.transform import INITIAL, VELOCITY, Forcing, Transform
from gpufrac.engines.integrator.integrate import Outputs
from gpufrac.engines.integrator.rules.estimate import DIFFERENCE_SAFETY
from gpufrac.engines.integrator.rules.state import SAME_TIME
from gpufrac.engines.interface import Outcome, StepReport
from gpufrac.engines.model import Model
from gpufrac.problem.cases import INACCURATE, OK


@dataclass(frozen=True)
class Request:
    """What is asked of a batch, and the hyperbolas that were chosen for it."""

    tolerance: float
    atol: float
    times: Array  # the outputs after 0, of which the last is T
    delays: tuple[float, ...]  # at which pieces of the source start; the first is 0
    accuracy: float  # for which the kept hyperbola was chosen
    kept: Hyperbola
    check: Hyperbola


def lags_after(times: Array, delay: float) -> Array:
    """Return how long after a delay each output is. One that only rounding parts from it gets 0, like earlier ones."""
    return np.where(times > delay * (1 + SAME_TIME), times - delay, 0.0)


def first_lag(times: Array, delays: Sequence[float]) -> float:
    """Return the shortest time for which a transform is inverted, as a share of T."""
    lags = np.concatenate([lags_after(times, delay) for delay in delays])
    return float(lags[lags > 0].min() / times[-1])


class CheckedInversion:
    def __init__(self, model: Model, request: Request, report: StepReport) -> None:
        equation = model.equation
        backend = equation.backend
        self._model = model
        self._request = request
        self._report = partial(report, 1, np.arange(len(model)))
        field_sizes = backend.download(model.space.sizes(model.fields)) * np.ones((len(model), 1))
        self._sizes = field_sizes[:, INITIAL]  # the largest norm of u so far
        self._differences = np.zeros(len(model))  # likewise, with a margin
        self._rounding = np.zeros(len(model))
        self._worst_responses = np.zeros(len(model))  # see `_worst_response`

        variants, position = model.rows.distinct(equation.source.sample_names)
        sources = [equation.source.pieces(variant) or [] for variant in variants.variants()]
        initial_data = [INITIAL]
        if model.rows.order.max() > 1 and field_sizes[:, VELOCITY].any():
            initial_data.append(VELOCITY)
        self._inversions = []
        for delay in request.delays:
            transform = Transform.of(
                backend,
                terms=model.terms,
                fields=model.fields,
                initial_data=[] if delay else initial_data,
                forcing=Forcing.of(sources, position, delay),
                unit=equation.final_time,
            )
            hyperbolas = [request.kept, request.check]
            resolvents = self._resolvents(transform)
            self._inversions.append(Inversion(backend, hyperbolas, resolvents, is_real=transform.is_real))
            if equation.operator.mixes_data:
                self._worst_responses += self._worst_response(transform, field_sizes)

    def _resolvents(self, transform: Transform) -> list[Resolvent]:
        """Return those of the two hyperbolas. On the nodes, the check has the operator a rounding error away."""
        space = self._model.space
        if space.matrices is None:
            return [InModes(transform, space.eigenvalues[:, 0])] * 2
        return [ByFactors(transform, matrices, self._report) for matrices in (space.matrices, space.matrices.jolted())]

    def _worst_response(self, transform: Transform, field_sizes: Array) -> Array:
        """Return roughly how large u would be if all data lay in the slowest mode, or in the one that grows most.

        The transforms to the modes leave rounding in each of them.
        """
        model = self._model
        forcing = transform.forcing
        slowest = model.equation.backend.download(model.space.eigenvalue_sizes.min(axis=2)) / transform.stiffness
        of_pieces = np.abs(forcing.factor) * np.exp(np.maximum(forcing.rate.real, 0)) / (1 + slowest)
        sizes = (of_pieces * field_sizes[:, 2:][:, forcing.shapes]).sum(axis=1)
        sizes += (field_sizes[:, :2] * [1, model.equation.final_time])[:, list(transform.initial_data)].sum(axis=1)
        return np.asarray(sizes * np.exp(self._growth(transform)))

    def _growth(self, transform: Transform) -> Array:
        """Return the largest real part of a pole of each case's modes, or 0."""
        model = self._model
        xp = model.equation.xp
        backend = model.equation.backend
        if transform.terms.order.shape[1] > 1:  # Several terms are taken only where nothing grows.
            return np.zeros(len(model))
        signed = model.space.eigenvalues[:, 0] * backend.upload(transform.terms.weight / transform.stiffness)
        if transform.is_real:
            return np.asarray(np.maximum(backend.download(signed.max(axis=1)), 0) ** (1 / transform.terms.order[:, 0]))
        order = backend.upload(transform.terms.order)
        angles = xp.abs(xp.arctan2(signed.imag, signed.real)) / order
        rates = xp.where(angles < np.pi / 2, xp.abs(signed) ** (1 / order) * xp.cos(angles), 0.0)
        return backend.download(rates.max(axis=1))

    def _solutions(self, times: Array) -> tuple[BackendArray, BackendArray]:
        """Return u by the kept hyperbola and by the check, and note the rounding."""
        request = self._request
        model = self._model
        final_time = model.equation.final_time
        (u, check), rounding = self._inversions[0].at(times / final_time, request.times[0] / final_time)
        for delay, inversion in zip(request.delays[1:], self._inversions[1:], strict=True):
            lags = lags_after(times, delay)
            first = np.count_nonzero(lags == 0)
            if first < len(times):
                first_time = first_lag(request.times, [delay])
                (more_u, more_check), more_rounding = inversion.at(lags[first:] / final_time, first_time)
                u[:, first:] += more_u
                check[:, first:] += more_check
                rounding += more_rounding
        rounding = rounding if model.equation.dtype.kind == "f" else rounding + 0j
        self._rounding = np.maximum(self._rounding, model.equation.backend.download(model.space.bounds(rounding)))
        return u, check

    def advance(self, first: int, last: int) -> Outputs:
        """Return the outputs from number `first` to before `last`."""
        space = self._model.space
        download = self._model.equation.backend.download
        u, difference = self._solutions(self._request.times[first:last])
        difference -= u
        errors = DIFFERENCE_SAFETY * space.bounds(difference)
        if space.reduced is not None:
            errors += space.reduced.error(u)
        self._differences = np.maximum(self._differences, download(errors).max(axis=1))
        self._sizes = np.maximum(self._sizes, download(space.sizes(u)).max(axis=1))
        return Outputs(u, difference)

    def outcome(self) -> Outcome:
        """Return the outcome so far. The estimate is NaN where any number has left the floating-point range."""
        request = self._request
        equation = self._model.equation
        operator = equation.operator
        size = np.maximum(self._sizes + request.atol / request.tolerance, np.finfo(float).tiny)
        of_transforms = EPSILON * operator.condition * np.maximum(self._worst_responses / size, 1)
        error = (self._differences + self._rounding) / size + of_transforms + operator.basis_error
        error += request.accuracy  # The two hyperbolas may happen to have the same error at an output.
        error = np.where(np.isfinite(size), error, np.nan)
        nodes, _ = request.kept.rule(equation.dtype.kind == "f")
        return Outcome(
            status=np.where(error <= request.tolerance, OK, INACCURATE),
            steps_taken=np.full(len(error), len(nodes)),
            error_estimate=error,
            time_reached=np.full(len(error), equation.final_time),
        )
