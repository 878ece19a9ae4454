"""The probes of each case at the steps of its history: dot products with the marched modes."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import JUST_BEFORE, Batch, Chunk, Chunking, Needs
from gpufrac.errors import InputError
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import snapshot_steps
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.probes import make_probe
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable

PROBE_AXIS, PROBE_VALUES = "probe", "probes"


class Probes(Recorder):
    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return bool(sweep.probes)

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        probes = {name: make_probe(name, table, equation) for name, table in sweep.probes.items()}
        self._sweep, self._history, self._probes = sweep, sweep.history, list(probes.values())
        self._names = frozenset().union(*(probe.names for probe in self._probes))
        self._is_real = equation.is_real and all(probe.is_real for probe in self._probes)
        meaning = Variable((PROBE_AXIS, "time"), "value of each probe", float if self._is_real else complex)
        self.variables, self.coordinates = {PROBE_VALUES: meaning}, {PROBE_AXIS: np.array(list(probes))}
        self.definition = {f"probe {name}": probe.description for name, probe in probes.items()}
        self.data = [probe.weight for probe in self._probes if probe.weight]
        # The weights, and the copies that stack, sort and gather them.
        weights = 16 * len(probes) * equation.operator.points
        for_batch = 3 * weights
        for_case = 4 * weights if self._names else 0
        for_snapshot = 48 * len(probes)
        self.needs = Needs(
            snapshots=True,
            batch_bytes=for_batch,
            case_bytes=for_case,
            snapshot_bytes=for_snapshot,
            probes=len(probes),
            probe_weight_bytes=for_batch + for_case,
            probe_snapshot_bytes=for_snapshot,
        )

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        backend, cases = equation.backend, batch.cases
        steps, rows = (
            snapshot_steps(self._history, cases.steps, cases.grading[0]),
            backend.upload(cases.alike(self._names)[1]),
        )

        def make_weights(variants: Cases) -> BackendArray:
            return backend.upload(
                np.stack(np.broadcast_arrays(*(one.weights(variants) for one in self._probes)), axis=1)
            )

        def for_cases(weights: BackendArray) -> BackendArray:
            """(1 or C, modes, probes)"""
            return (weights[rows] if len(weights) > 1 else weights).transpose(0, 2, 1)

        every_mode, marched = equation.for_each("probes", self._names, cases, make_weights), None
        values = equation.xp.zeros((len(cases), len(steps), len(self._probes)), float if self._is_real else complex)

        def keep(span: slice, sums: BackendArray) -> None:
            values[:, span] = sums.real if self._is_real else sums

        if steps[0] == 0:
            initial, own = equation.modal_fields(cases)[:, :1], backend.upload(equation.field_rows(cases))
            keep(slice(np.sum(steps == 0)), (initial[own] if len(initial) > 1 else initial) @ for_cases(every_mode))

        def observe(chunk: Chunk) -> None:
            nonlocal marched
            start, stop = np.searchsorted(steps, (chunk.span.start, chunk.span.stop)).tolist()
            if stop == start:
                return
            if marched is None:
                flat = every_mode.reshape((-1, every_mode.shape[-1]))
                flat = flat if chunk.reduction is None else chunk.reduction.contract(flat)
                marched = for_cases(flat.reshape((*every_mode.shape[:2], -1)))
            keep(slice(start, stop), chunk.marched_at(steps[start:stop], equation) @ marched)

        def finish(found: Found, _: object) -> Found:
            own = backend.download(values).transpose(0, 2, 1)
            if equation.boundary is not None:
                self._add_sides(own, cases, steps)
            return {PROBE_VALUES: own}

        return Recording(finish, observe)

    def _add_sides(self, values: Array, cases: Cases, steps: Array) -> None:
        """Add the data of the sides to each probe within half a cell of one.

        A solve to a tolerance takes them from before a break. At t = 0 they may be singular, as 1/√t is, and the probe
        then has the value of the initial data.
        """
        times = self._sweep.times(cases, steps) * (1 - self._sweep.is_adaptive * JUST_BEFORE)
        later = int(np.sum(steps == 0))  # the first snapshot after t = 0
        for place, probe in enumerate(self._probes):
            sides = probe.of_sides(cases)
            if sides and later < len(steps):
                values[:, place, later:] += _share_of_sides(sides, cases, times[:, later:])
            if sides and later:
                at_start = values[:, place, :later]
                try:
                    at_start += _share_of_sides(sides, cases, times[:, :later])
                except InputError:  # from a callable that divides by t
                    at_start[:] = np.nan
                for row in np.flatnonzero(~np.isfinite(at_start[:, 0])).tolist():
                    value = probe.of_initial_data(cases.variant(row))
                    at_start[row] = value.real if self._is_real else value


def _share_of_sides(sides: list[tuple[Data, Array]], cases: Cases, times: Array) -> Array:
    """Return (cases, times), from the data on each side with their weights."""
    columns = {name: values[:, None] for name, values in cases.columns.items()}
    shares = [
        np.sum(datum.unchecked(times, columns) * weights[:, None], axis=2, where=weights[:, None] != 0)
        for datum, weights in sides
    ]
    return np.asarray(sum(shares))
