"""The state at t = 0 of an equation with algebraic unknowns or `SpaceTerms`: what is solved for, and what is refused.

The constraints are solved as one step in which all other unknowns are too stiff to move. This runs on the host.
"""

from collections.abc import Iterator

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array
from gpufrac.engines.integrator.arrays.iteration import Goal, first_corrector, solve_stages
from gpufrac.engines.integrator.arrays.stage_system import Local, StageSystem
from gpufrac.engines.integrator.rules import newton
from gpufrac.engines.integrator.shifts import Shifts, ShiftTransform
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import Evaluation, RightSide
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant, for_variant
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data, common_shape
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.reaction import JUST_AFTER_START
from gpufrac.problem.source import probe_times
from gpufrac.schemes.rules import radau

_IMMOVABLE = 1e60  # as the left side of a step
_TOLERANCE = 1e-14
_PUSH = 1e-3  # of an unknown's size; constraints that determine it bring it back
_LASTING = 1e-3  # of that push
_ROUNDING = 1e-12  # of an unknown's size
_TESTED_VARIANTS = 3
_AT_ONCE = 1e-200  # of the final time
_NO_JUMP = 1e-10
_FIELDS_OF_A_VARIANT = 4  # in the size of a block


def _times(equation: Equation) -> list[Array]:
    """Return t = 0, and a time just after it for formulas that are singular there."""
    return [np.full((1, 1), share * equation.final_time) for share in (0, JUST_AFTER_START)]


def _solved(model: Model, guess: Array, time: Array) -> tuple[Array, Array]:
    """Return the modes of all unknowns with the constraints solved from a guess, and a mask of the solved cases."""
    assert model.right_side is not None
    is_algebraic = model.is_algebraic[:, None]
    transform = ShiftTransform(Shifts(radau(1), is_real=True), model.equation.backend)
    local = Local(model, transform, np.where(is_algebraic, 1.0, _IMMOVABLE))
    try:
        known = np.where(is_algebraic[..., None], model.space.apply(guess) + model.inflow(time) - guess, 0)
    except InputError:  # Boundary data are singular at that time.
        return guess, np.zeros(model.case_count, bool)
    system = StageSystem(local, known, guess, None, model.right_side.of_constraints().at(time))
    goal = Goal(newton.THOROUGH, np.full(len(model), _TOLERANCE), np.abs(guess).max(axis=(1, 2)))
    still = np.zeros_like(guess)
    solved = solve_stages(system, first_corrector(system, still), still, goal, np.ones(model.case_count, bool))
    return guess + np.where(is_algebraic[..., None], solved.departures, 0), solved.converged


def _guesses(model: Model, time: Array) -> Iterator[Array]:
    """Yield the modes of guesses. An algebraic unknown starts from its `initial`, and without one from 0 and from 1.

    If its source does not name the unknown itself, it starts from that source, where the others may need its value.
    """
    assert model.right_side is not None
    unknowns = model.equation.unknowns
    right_side = model.right_side.at(time)
    given = model.in_space(np.zeros((len(model), 1, 1)) + model.start()[:, :1])
    is_open = model.equation.is_algebraic[:, None, None] & ~given.any(axis=3, keepdims=True)
    is_explicit = np.array([unknown.name not in unknown.source.unknowns for unknown in unknowns])[:, None, None]
    for start in (0, 1):
        u = np.where(is_open, start, given)
        for _ in range(np.count_nonzero(model.equation.is_algebraic)):
            f = right_side.evaluate(u).f
            u = np.where(is_open & is_explicit & np.isfinite(f), f, u)
        yield model.modes_of(Evaluation(u, u, []))


def _undetermined(equation: Equation, where: str, reason: str, is_named: Array) -> InputError:
    names = [unknown.name for unknown, counts in zip(equation.unknowns, is_named, strict=True) if counts]
    keys = " and ".join(f"unknowns.{name}" for name in names)
    return InputError(
        f"the constraint of {keys} (order = 0) does not determine {' and '.join(names)} at the initial data{where}: "
        f"{reason}. Its equation is {names[0]} = diffusivity·A{names[0]} + source, so write 0 = g as source = "
        f'"{names[0]} + g" with a g that depends on {names[0]}; `initial` may give a first guess'
    )


class SolvedStart(Data):
    """The initial data of all unknowns, in which the algebraic ones satisfy their equations."""

    def __init__(self, equation: Equation) -> None:
        super().__init__("initial", equation.operator, equation.initial.description)
        assert equation.reaction is not None
        self._equation = equation
        self._latest: tuple[bytes, Array] | None = None
        self.names = equation.source.data.names | equation.operator.names

    def _model(self, cases: Cases) -> Model:
        return Model.of(ModalEquation(self._equation, NumpyBackend()), cases)

    def _modes(self, model: Model, cases: Cases) -> tuple[Array, Array]:
        """Return the modes of the solution, and the time at which the last case was solved."""
        found = np.zeros((len(model), 1, model.space.modes), model.equation.dtype)
        is_found = np.zeros(len(cases), bool)
        for time in _times(self._equation):
            for guess in _guesses(model, time):
                modes, converged = _solved(model, guess, time)
                found = np.where(model.row_mask(is_found), found, modes)
                is_found |= converged
                if is_found.all():
                    return found, time
        where = for_variant(cases.variant(int(is_found.argmin())), self.names)
        raise _undetermined(self._equation, where, "no single solution is found", self._equation.is_algebraic)

    def evaluate(self, times: Array, variant: Variant) -> Array:
        leading = common_shape(times, variant)
        columns = {name: np.broadcast_to(values, leading).ravel() for name, values in variant.items()}
        key = b"".join(columns[name].tobytes() for name in sorted(columns))
        latest = self._latest
        if latest is None or latest[0] != key:
            cases = Cases.listed(self._equation.final_time, **(self._equation.variants.first | columns))
            with np.errstate(all="ignore"):
                model = self._model(cases)
                solved = model.in_space(self._modes(model, cases)[0])[:, :, 0]
            given = self._equation.initial.fields(cases.columns).reshape(-1, *solved.shape[1:])
            latest = self._latest = (key, np.where(self._equation.is_algebraic[:, None], solved, given))
        return latest[1].reshape(*(leading if columns else ()), *self.operator.shape)

    def check_determined(self) -> None:
        """Refuse constraints that leave an unknown where it is pushed, in any of a few variants."""
        cases = self._equation.variants.some(self.names, _TESTED_VARIANTS)
        model = self._model(cases)
        found, time = self._modes(model, cases)
        sizes = np.abs(model.in_space(found)).max(axis=3, keepdims=True)
        shape = 1 + probe_times(1.0, model.equation.single.points) ** 2
        push = _PUSH * np.where(sizes > 0, sizes, 1) * shape * self._equation.is_algebraic[:, None, None]
        again, converged = _solved(model, found + model.modes_of(Evaluation(push, push, [])), time)
        is_loose = np.abs(model.in_space(again - found)).max(axis=(2, 3)) > _LASTING * push.max(axis=(2, 3))
        is_loose |= ~converged[:, None] & self._equation.is_algebraic
        if is_loose.any():
            case = int(is_loose.any(axis=1).argmax())
            where = for_variant(cases.variant(case), self.names)
            raise _undetermined(self._equation, where, "other values satisfy it too", is_loose[case])


def _check_block(equation: ModalEquation, cases: Cases) -> None:
    """Refuse a diffusivity that is negative at the initial data, and a right side that is not finite there."""
    names = equation.source.data.names
    fields = equation.typed(equation.initial_fields(cases.columns))
    u = np.broadcast_to(fields, (len(cases), fields.shape[1])).reshape(len(cases), len(equation.unknowns), 1, -1)
    u = u.real if equation.is_real else u
    right_side = RightSide(equation, cases)
    at_zero, soon = (right_side.at(time) for time in _times(equation))
    if equation.has_actions:
        is_negative = soon.has_negative_diffusivity(u, _ROUNDING * np.abs(u).max(axis=(2, 3)))
        if is_negative.any():
            case, place = np.argwhere(is_negative)[0]
            formula = equation.unknowns[place].coefficients["diffusivity"]
            raise InputError(
                f"{formula.key} = {shown(formula.description)} is negative or undefined at the initial data"
                f"{for_variant(cases.variant(case), names)}; it must be 0 or greater, so change it or `initial`"
            )
    is_finite = np.isfinite(at_zero.evaluate(u).f) | np.isfinite(soon.evaluate(u).f)
    if not is_finite.all():
        case, place, *_ = np.argwhere(~is_finite)[0]
        unknown = equation.unknowns[place]
        formulas = [unknown.source, *unknown.coefficients.values()]
        formulas += [datum for datum in unknown.conditions.values() if datum.unknowns]
        written = " or ".join(f"{data.key} = {shown(data.description)}" for data in formulas)
        where = for_variant(cases.variant(case), names)
        raise InputError(
            f"{written} is not finite at the initial data{where}; change `initial`, or "
            "guard it with max(...) or where(...)"
        )


def with_settled_start(equation: Equation) -> Equation:
    """Return an equation that is on its route with the initial data that its constraints give, or refuse its start."""
    if equation.space_terms is None and not equation.is_algebraic.any():
        return equation
    try:
        if equation.is_algebraic.any():
            start = SolvedStart(equation)
            start.check_determined()
            equation = equation.with_initial(start)
        on_host = ModalEquation(equation, NumpyBackend())
        width = _FIELDS_OF_A_VARIANT * equation.operator.points
        for block in equation.variants.blocks(equation.source.data.names | equation.field_names, width):
            _check_block(on_host, block)
    except TypeError as error:
        formulas = [one for unknown in equation.unknowns for one in (*unknown.coefficients.values(), unknown.source)]
        if equation.is_real:
            raise
        written = " or ".join(f"{one.key} = {shown(one.description)}" for one in formulas)
        raise InputError(
            f"{written} has a complex number where a real one is needed; take real(...) or abs(...)"
        ) from error
    return equation


def jumping_unknowns(equation: Equation) -> list[str]:
    """Return those whose kernels are all bounded, and whose right side at t = 0 is not 0 in one of a few variants."""
    if not any(unknown.terms.lets_jump for unknown in equation.unknowns):
        return []
    cases = equation.variants.some(equation.names, _TESTED_VARIANTS)
    cases = Cases.listed(equation.final_time, **(equation.variants.first | cases.columns))
    model = Model.of(ModalEquation(equation, NumpyBackend()), cases)
    u = np.zeros((len(model), 1, 1)) + model.start()[:, :1]
    time = np.full((1, 1), _AT_ONCE * equation.final_time)
    parts = [model.space.apply(u), model.source(time, u), model.inflow(time) + 0 * u]
    scale = sum(model.space.sizes(part + 0 * u) for part in parts) + model.space.sizes(u)
    jumps = model.by_case(~(model.space.sizes(sum(parts)) <= _NO_JUMP * scale) & (scale > _NO_JUMP))
    return [one.name for place, one in enumerate(equation.unknowns) if one.terms.lets_jump and jumps[:, place].any()]
