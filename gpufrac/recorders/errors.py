"""The errors of a batch against its reference, and the levels below which they are only noise."""

from collections.abc import Sequence

import numpy as np

from gpufrac.analysis.reference import Reference, ReferenceSteps
from gpufrac.analysis.stability import Geometry
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.footprint import Chunking
from gpufrac.engines.convolution.marcher import Forcing, Marcher
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import Workspace
from gpufrac.recorders.norms import step_ranges, time_norms, within

# An order is trusted above these multiples of the solution's size; they are some 30 times the noise that is seen.
_SMOOTH_NOISE = 3e-13
_ROUGH_NOISE = 1e-14  # which differs from step to step and node to node, so that derivatives amplify it


class ErrorObserver:
    def __init__(
        self,
        reference: Reference,
        space: Workspace,
        cases: Cases,
        exponents: tuple[Sequence[float], Sequence[float]],
        chunking: Chunking,
        where: Geometry,
    ) -> None:
        self._space, self._cases, (self._p, self._q) = space, cases, exponents
        self._from_formula = reference.formula is not None
        with space.stopwatch("reference"):
            self._reference = ReferenceSteps(reference, space, cases, chunking, where)
        self._position = space.backend.upload(self._reference.position)
        self._derivative = Marcher(space.backend, cases, space.eigenvalues, slab=chunking.slab, differentiate=True)
        # Norms of the error e, of Ae and of its discrete derivative; of the reference's own error r, and of Ar.
        self._series = space.xp.zeros((5, len(cases), len(self._q), cases.steps + 1))

    def observe(self, first: int, u: BackendArray) -> None:
        space, xp = self._space, self._space.xp
        cases, steps, modes = u.shape
        with space.stopwatch("reference"):
            exact, uncertainty = self._reference.rows(first, first + steps)
        with space.stopwatch("march"):
            error = xp.empty((cases, steps + 1, modes), u.dtype)
            error[:, 0], error[:, 1:] = 0.0, u
            error[:, 1:] -= exact[self._position]
            no_shapes = (xp.zeros((cases, steps, 0), u.dtype), xp.zeros((cases, 0, modes), u.dtype))
            forcing = Forcing(xp.arange(cases, dtype=np.int32), *no_shapes, error)
            marched = self._derivative.advance(forcing, np.ones(steps, bool))
        series = self._series[..., first + 1 : first + steps + 1]
        series[0], series[2] = space.norms(marched.u, self._q), space.norms(marched.dtu, self._q)
        series[1] = space.norms(marched.u, self._q, apply_operator=True)
        if uncertainty is not None:
            series[3] = space.norms(uncertainty, self._q)[self._position]
            series[4] = space.norms(uncertainty, self._q, apply_operator=True)[self._position]

    def finish(self, series: BackendArray) -> dict[str, Array]:
        backend, xp, cases = self._space.backend, self._space.xp, self._cases
        first, _, short = step_ranges(cases)
        with self._space.stopwatch("reference"):
            if (unseen := self._reference.sampling_errors(self._q)) is not None:
                self._series[3:, ..., 1:] += backend.upload(unseen[:, self._reference.position])
        error, of_operator, of_derivative, own, own_of_operator = (self._series[kind] for kind in range(5))
        size = series[0].max(axis=-1)[..., None]

        spectrum = np.abs(self._space.setup.operator.spectrum)
        amplification = (2 / cases.tau) ** cases.alpha + self._from_formula * spectrum.mean()
        rough = _ROUGH_NOISE * size * backend.upload(amplification[:, None, None])
        noise = _SMOOTH_NOISE * size + 2 * own
        noise_of_regularity = _SMOOTH_NOISE * (series[1] + series[2]) + rough + 4 * own_of_operator

        def over_time(values: BackendArray, start: Array | int = 1, early: Array | int = 0) -> BackendArray:
            return time_norms(xp, within(backend, values, start, early), self._p, cases.tau)

        found = {
            "error_final": error[..., -1],
            "floor_final": noise[..., -1],
            "reference_error": own[..., -1],
            "error_u": over_time(error),
            "floor_u": over_time(noise),
            "error_regularity": over_time(of_operator, first, short) + over_time(of_derivative, first),
            "floor_regularity": over_time(noise_of_regularity, first),
        }
        return {name: backend.download(values) for name, values in found.items()}
