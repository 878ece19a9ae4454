"""The errors against a reference, the levels below which they are only noise, and the observed orders."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpufrac.analysis.reference import ReferenceSteps, choose_reference
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import Batch, Chunk, Chunking, Needs
from gpufrac.problem.cases import OVERFLOW
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable
from gpufrac.recorders.series import keeper, moved, time_norms, within

ERRORS = {"final": "L^q error at T", "u": "l^p(L^q) error of u", "regularity": "l^p(L^q) errors of dtu and Au, added"}
_KINDS = {"error": "{}", "order": "observed order of the {}", "floor": "noise level of the {}"}

# An order is trusted above these multiples of the solution's size; they are some 30 times the noise that is seen.
_SMOOTH_NOISE = 3e-13
_ROUGH_NOISE = 1e-14  # which differs from step to step and node to node, so that derivatives amplify it


class Errors(Recorder):
    variables = {
        f"{kind}_{name}": Variable(("q",) if name == "final" else ("p", "q"), meaning.format(error))
        for kind, meaning in _KINDS.items()
        for name, error in ERRORS.items()
    } | {"reference_error": Variable(("q",), "estimated L^q error at T of a reference by radau; else 0")}

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return sweep.reference is not None

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self.reference, self._sweep, self._axes = choose_reference(equation, sweep), sweep, sweep.axes
        if sweep.is_adaptive:
            self.variables = {name: own for name, own in self.variables.items() if not name.startswith("order")}
        state_rows = self.reference.state_rows
        parts = 2 if state_rows else 1  # the reference, and the estimate of its own error
        self.needs = Needs(
            every_step=True,
            by_variant=True,
            work=8 * parts**2,
            marches=1,
            state_rows=state_rows,
            batch_bytes=self.reference.kept_bytes,
            fields=4 * parts + 1,
            step_bytes=16 * parts * len(sweep.axes["q"]) + 40 * bool(state_rows),
            case_bytes=32 * parts * equation.operator.points * equation.dtype.itemsize,
        )

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        cases, backend = batch.cases, keeper(equation.backend, batch.cases)
        xp, kept = backend.xp, partial(moved, backend=equation.backend, to=backend)
        p, q, weight = self._axes["p"].tolist(), self._axes["q"].tolist(), 0.0
        with equation.stopwatch("reference"):
            reference = ReferenceSteps(self.reference, equation, cases, self._sweep)
        spectra = equation.spectra(cases)
        position = equation.backend.upload(reference.position)
        derivative = batch.engine.derivative(equation, cases, chunking)
        # Norms of the error e, of Ae and of its discrete derivative; of the reference's own error r, and of Ar.
        series = xp.zeros((5, len(cases), len(q), cases.steps + 1))

        def observe(chunk: Chunk) -> None:
            nonlocal weight
            weight, own = kept(chunk.weight), series[..., chunk.span]
            with equation.stopwatch("reference"):
                exact, uncertainty = reference.rows(chunk.first, chunk.span.stop - 1)
            with equation.stopwatch("march"):
                error = chunk.u - exact[position]
                own[2] = kept(equation.norms(derivative(error), q))
            own[0], own[1] = kept(equation.norms(error, q)), kept(equation.norms_of_operator(error, q, spectra))
            if uncertainty is not None:
                own[3] = kept(equation.norms(uncertainty, q)[position])
                own[4] = kept(equation.norms_of_operator(uncertainty, q, spectra, position))

        def finish(found: Found, _: object) -> Found:
            first, short = cases.first_step, cases.short
            series[3] += backend.upload(reference.hidden_errors()[reference.position, None, None])
            error, of_operator, of_derivative, own, own_of_operator = (series[kind] for kind in range(5))
            solution, sizes = found["series"], np.abs(equation.backend.download(spectra.eigenvalues))
            size = solution[0].max(axis=-1)[..., None]
            amplification = (2 / cases.tau) ** cases.alpha + (self.reference.formula is not None) * sizes.mean(axis=1)
            rough = _ROUGH_NOISE * size * backend.upload(amplification[:, None, None])
            noise = _SMOOTH_NOISE * size + 2 * own
            noise_of_regularity = _SMOOTH_NOISE * (solution[1] + solution[2]) + rough + 4 * own_of_operator

            def over_time(values: BackendArray, start: Array | int = 1, early: Array | int = 0) -> BackendArray:
                return time_norms(xp, within(backend, values, start, early), p, weight)

            errors = {
                "error_final": error[..., -1],
                "floor_final": noise[..., -1],
                "reference_error": own[..., -1],
                "error_u": over_time(error),
                "floor_u": over_time(noise),
                "error_regularity": over_time(of_operator, first, short) + over_time(of_derivative, first),
                "floor_regularity": over_time(noise_of_regularity, first),
            }
            overflow = found["status"] == OVERFLOW
            return {name: np.where(overflow, np.nan, backend.download(values).T).T for name, values in errors.items()}

        return Recording(finish, observe)

    def compare(self, read: Callable[[str], Array]) -> dict[str, Array]:
        if (tau := self._axes.get("tau")) is None:
            return {}
        return {f"order_{name}": observed_orders(tau, read(f"error_{name}"), read(f"floor_{name}")) for name in ERRORS}


def observed_orders(tau: Array, error: Array, floor: Array) -> Array:
    """Along axis 1, each against the next larger τ; NaN for the largest, and where either error is noise."""
    descending = np.argsort(-tau)
    orders = np.full(error.shape, np.nan)
    with np.errstate(all="ignore"):
        logarithms = np.log(np.where(error > floor, error, np.nan))[:, descending]
        gaps = np.diff(np.log(tau[descending])).reshape(-1, *[1] * (error.ndim - 2))
        orders[:, descending[1:]] = np.diff(logarithms, axis=1) / gaps
    return orders
