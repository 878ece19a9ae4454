"""The probes of each case at the steps of its history: dot products with the marched modes, and what the sides add."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import JUST_BEFORE, Batch, Chunk, Chunking, Needs
from gpufrac.errors import InputError
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_probes import FormulaProbes
from gpufrac.problem.history import snapshot_steps
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.probes import Probe, make_probe, share_of_sides, weights_of
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable

PROBE_AXIS = "probe"
PROBE_VALUES = "probes"
_VALUES_AT_ONCE = 2**16  # of the fields from which formulas on the sides are evaluated


class Probes(Recorder):
    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return bool(sweep.probes)

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self._sweep = sweep
        self._equation = equation
        self._formulas = FormulaProbes(sweep.probes, equation)
        self._probes = {name: make_probe(name, table, equation) for name, table in self._formulas.measured.items()}
        self._names = frozenset().union(*(probe.names for probe in self._probes.values()))
        self._is_real = equation.is_real and all(probe.is_real for probe in self._probes.values())
        is_real = self._is_real and not any(tree.is_complex for tree in self._formulas.trees.values())
        meaning = Variable((PROBE_AXIS, "time"), "value of each probe", float if is_real else complex)
        self.variables = {PROBE_VALUES: meaning}
        self.coordinates = {PROBE_AXIS: np.array(list(sweep.probes))}
        descriptions = {name: probe.description for name, probe in self._probes.items()}
        descriptions |= {name: f"formula = {text}" for name, text in self._formulas.texts.items()}
        self.definition = {f"probe {name}": descriptions[name] for name in sweep.probes}
        self.data = [probe.weight for probe in self._probes.values() if probe.weight]
        # The weights, and the copies that stack, sort and gather them.
        weights = 16 * len(self._probes) * equation.operator.points
        for_batch = 3 * weights
        for_case = 4 * weights if self._names else 0
        for_snapshot = 48 * len(descriptions)
        self.needs = Needs(
            snapshots=True,
            batch_bytes=for_batch,
            case_bytes=for_case,
            snapshot_bytes=for_snapshot,
            probes=len(descriptions),
            probe_weight_bytes=for_batch + for_case,
            probe_snapshot_bytes=for_snapshot,
        )

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        backend = equation.backend
        cases = batch.cases
        probes = list(self._probes.values())
        steps = snapshot_steps(self._sweep.history, cases.steps, cases.grading[0])
        # A solve to a tolerance takes the data from before a break.
        data_times = self._sweep.times(cases, steps) * (1 - self._sweep.is_adaptive * JUST_BEFORE)
        rows = backend.upload(cases.alike(self._names)[1])

        def make_weights(variants: Cases) -> BackendArray:
            if not probes:
                return backend.xp.zeros((1, 0, equation.operator.modes))
            return backend.upload(weights_of(probes, self._equation, variants))

        def for_cases(weights: BackendArray) -> BackendArray:
            """Return (1 or C, modes, probes)."""
            return (weights[rows] if len(weights) > 1 else weights).transpose(0, 2, 1)

        every_mode = equation.for_each("probes", self._names, cases, make_weights)
        marched = None
        dtype = float if self._is_real else complex
        values = equation.xp.zeros((len(cases), len(steps), len(probes)), dtype)
        side_formulas = [(place, term) for place, probe in enumerate(probes) for term in probe.side_formulas(cases)]

        def keep(first: int, fields: BackendArray, weights: BackendArray) -> None:
            """Measure the fields, (1 or C, k, modes), of the snapshots from that one on."""
            sums = fields @ weights
            values[:, first : first + fields.shape[1]] = sums.real if self._is_real else sums
            height = max(1, _VALUES_AT_ONCE // (len(cases) * fields.shape[2]))
            for start in range(0, fields.shape[1] if side_formulas else 0, height):  # The modes are then the nodes.
                some = backend.download(fields[:, start : start + height])
                span = slice(first + start, first + start + some.shape[1])
                whole = np.broadcast_to(some, (len(cases), *some.shape[1:]))
                u = whole.reshape(*whole.shape[:2], len(equation.unknowns), -1).swapaxes(1, 2)
                for place, term in side_formulas:
                    values[:, span, place] += backend.upload(term.total(u, data_times[:, span], cases))

        for first in np.flatnonzero(steps == 0).tolist():
            initial = equation.modal_fields(cases)[:, :1]
            of_cases = initial[backend.upload(equation.field_rows(cases))] if len(initial) > 1 else initial
            keep(first, of_cases, for_cases(every_mode))

        def observe(chunk: Chunk) -> None:
            nonlocal marched
            start, stop = np.searchsorted(steps, (chunk.span.start, chunk.span.stop)).tolist()
            if stop == start or not probes:
                return
            if marched is None:
                flat = every_mode.reshape((-1, every_mode.shape[-1]))
                flat = flat if chunk.reduction is None else chunk.reduction.contract(flat)
                marched = for_cases(flat.reshape((*every_mode.shape[:2], -1)))
            keep(start, chunk.marched_at(steps[start:stop], equation), marched)

        def finish(found: Found, _: object) -> Found:
            curves = backend.download(values).transpose(2, 0, 1)
            variables = {name: column[:, None] for name, column in cases.columns.items()}
            for probe, curve in zip(probes, curves, strict=True):
                _add_sides(probe, curve, cases, data_times, has_data=equation.boundary is not None)
                curve *= probe.factor.evaluate(variables | {"t": data_times})
            variables["t"] = self._sweep.times(cases, steps)
            completed = self._formulas.completed(dict(zip(self._probes, curves, strict=True)), variables)
            each = [np.broadcast_to(completed[name], curves.shape[1:]) for name in self._sweep.probes]
            return {PROBE_VALUES: np.stack(each, axis=1).astype(self.variables[PROBE_VALUES].dtype, copy=False)}

        return Recording(finish, observe)


def _add_sides(probe: Probe, curve: Array, cases: Cases, times: Array, has_data: bool) -> None:
    """Add the data of the sides to the values of a probe, (cases, times), if it is within half a cell of one.

    At t = 0 they may be singular, as 1/√t is, and the probe then has the value of the initial data.
    """
    later = int(np.sum(times[0] == 0))  # the first snapshot after t = 0
    sides = probe.side_data(cases) if has_data else []
    if sides and later < times.shape[1]:
        curve[:, later:] += share_of_sides(sides, cases, times[:, later:])
    if sides and later:
        try:
            curve[:, :later] += share_of_sides(sides, cases, times[:, :later])
        except InputError:  # from a callable that divides by t
            curve[:, :later] = np.nan
    for row in np.flatnonzero(~np.isfinite(curve[:, 0])).tolist() if later else ():
        value = probe.of_initial_data(cases.variant(row))
        curve[row, :later] = value if np.iscomplexobj(curve) else value.real
