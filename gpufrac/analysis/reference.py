"""What a batch is compared with: a formula, the Mittag-Leffler solution, or the solution by `radau`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpufrac.analysis.exact import ExactSolution, ExactSteps
from gpufrac.analysis.radau_reference import KeptReference, RadauReference, kept_bytes, state_rows
from gpufrac.arrays import Array, BackendArray
from gpufrac.errors import InputError, notice, shown
from gpufrac.formulas.pieces import Pieces
from gpufrac.problem.cases import GRADING, Cases
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import Times
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import probe_times
from gpufrac.problem.sweep import Sweep
from gpufrac.problem.unknowns import StackedData


@dataclass(frozen=True)
class Reference:
    kind: str  # "formula", "mittag-leffler" or "radau"
    formula: Data | None = None
    state_rows: int = 0  # of its own march, for planning
    kept_bytes: int = 0  # if one solve serves all step sizes

    @property
    def description(self) -> str:
        return "auto" if self.formula is None else self.formula.description


def _is_of_powers(source: list[Pieces] | None) -> bool:
    return source is not None and not any(piece.rate or piece.delay for of_shape in source for piece in of_shape)


def has_closed_form(equation: Equation) -> bool:
    source = equation.source
    variants = equation.variants.every(source.sample_names).variants()
    is_plain = equation.is_plain and equation.operator.has_modes
    return is_plain and all(_is_of_powers(source.pieces(variant)) for variant in variants)


def _formula(given: Any, equation: Equation) -> Data:
    make = partial(make_data, operator=equation.single, parameters=equation.parameters, in_time=True)
    if not (names := equation.system_names):
        return make("reference", given)
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise InputError(
            f'reference = {shown(given)} must be "auto", or a table with a formula for each unknown: {", ".join(names)}'
        )
    return StackedData("reference", equation.operator, [make(f"reference.{name}", given[name]) for name in names])


def choose_reference(equation: Equation, sweep: Sweep) -> Reference:
    given, variants = sweep.reference, equation.variants
    if isinstance(given, str) and given.strip().lower() == "auto":
        if has_closed_form(equation):
            return Reference("mittag-leffler")
        first_time = equation.final_time * float(sweep.counts.max()) ** -sweep.gradings.max()
        if isinstance(sweep.history, Times) and sweep.is_adaptive:
            first_time = sweep.history.with_ends[1]
        return Reference("radau", None, state_rows(equation, first_time), kept_bytes(equation, sweep))

    formula = _formula(given, equation)
    formula.check_covers(equation.final_time)
    for block in variants.blocks(formula.names, equation.operator.points):
        for time in (*probe_times(equation.final_time, 2), equation.final_time):
            if np.iscomplexobj(formula.values(np.array([time]), block.columns)) and equation.is_real:
                raise InputError(f"reference = {shown(given)} is complex, and the problem is real; take real(...)")
    for variant in variants.some(formula.names | equation.initial.names, 5).variants():
        start, end = formula.unchecked(np.array([0, equation.final_time]), variant)
        initial = equation.initial.fields(variant)
        is_given = ~equation.is_algebraic.repeat(equation.single.points)
        if np.abs(start - initial)[..., is_given].max() > 1e-9 * max(np.abs(end).max(), np.abs(initial).max()):
            notice(f"reference = {shown(given)} differs from `initial` at t = 0, so it does not solve this problem")
            break
    return Reference("formula", formula)


class ReferenceSteps:
    """The reference for each variant of a batch, a chunk at a time."""

    def __init__(self, reference: Reference, equation: ModalEquation, cases: Cases, sweep: Sweep) -> None:
        self._formula, self._equation = reference.formula, equation
        names = (equation.names if reference.formula is None else reference.formula.names) | {GRADING}
        rows, self.position = cases.alike(names)
        self._variants = variants = cases[rows]
        self._times = partial(sweep.times, variants)
        self._exact: list[ExactSolution | ExactSteps] = []
        self._radau: KeptReference | RadauReference | None = None
        if reference.kept_bytes and (len(sweep.counts) > 1 or equation.backend.on_device):
            self._radau = KeptReference(equation, variants, sweep)
        elif reference.kind == "radau":
            self._radau = RadauReference(equation, variants, sweep.times(variants), sweep.representatives)
        if reference.kind != "mittag-leffler":
            return
        fields = equation.backend.download(equation.modal_fields(cases))[equation.field_rows(cases)[rows]]
        for variant, modes, grading in zip(variants.variants(), fields, variants.grading.tolist(), strict=True):
            spectrum = equation.operator.at(variant).spectrum
            solution = ExactSolution(spectrum, modes, equation.source.pieces(variant) or [], variant["alpha"])
            steps = ExactSteps(solution, cases.steps, cases.final_time, grading)
            self._exact.append(solution if sweep.is_adaptive else steps)

    def hidden_errors(self) -> Array:
        """For each variant: the part of its error that `rows` does not estimate."""
        return np.zeros(len(self._variants)) if self._radau is None else self._radau.hidden_errors()

    def rows(self, first: int, last: int) -> tuple[BackendArray, BackendArray]:
        """Modes at steps first + 1 to last, (variants, steps, M), and an estimate of their error, or None."""
        equation, times = self._equation, self._times(np.arange(first, last) + 1)
        if self._radau is not None:
            return self._radau.rows(first, last)
        if self._formula is not None:
            variants = {name: values[:, None] for name, values in self._variants.columns.items()}
            return equation.to_modes(equation.values(self._formula, times, variants)), None
        rows = [own.rows(first, last) if isinstance(own, ExactSteps) else own.at(times[0]) for own in self._exact]
        return equation.backend.upload(np.stack(rows)), None
