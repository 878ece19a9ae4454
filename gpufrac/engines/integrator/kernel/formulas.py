"""Turns the formulas of an equation into subroutines of the kernel, and fills their `slots`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.formulas import SLOPES, STEADY, TIMED, VALUES, Formulas, delay_inputs, with_delay_inputs
from gpufrac.engines.integrator.kernel import subroutines
from gpufrac.engines.integrator.kernel.form import Form, make_kernel
from gpufrac.engines.integrator.kernel.lane.arguments import Pointwise, Sources
from gpufrac.engines.integrator.kernel.lane.fields import Forcing
from gpufrac.engines.integrator.kernel.scope import formula_trees
from gpufrac.engines.integrator.kernel.subroutines import Layout, Stored, write
from gpufrac.formulas.approach import at_start
from gpufrac.formulas.program import Program
from gpufrac.formulas.tree import COMPONENT, OPERATIONS, ZERO, Node, of_component, substituted, variable
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.space.stencil import mask_of, name_of
from gpufrac.translator.signature import Kernel


def _of_components(trees: Sequence[Node], names: Sequence[str], points: int) -> tuple[list[Node], list[str]]:
    """Return the formulas of all components as those of so many single numbers, and the names of those variables."""
    renamed = [{name: variable(f"{name}[{point}]") for name in names} for point in range(points)]
    each = [substituted(of_component(tree, point), renamed[point]) for tree in trees for point in range(points)]
    return each, [renamed[point][name].value for name in names for point in range(points)]


def _component_formulas(equation: ModalEquation) -> tuple[Formulas, list[str]]:
    names = [unknown.name for unknown in equation.unknowns]
    sources = formula_trees(equation) or []
    points = equation.single.points
    if points == 1 and all(COMPONENT not in tree.names for tree in sources):
        return Formulas.of(equation), names
    pairs = [delay_inputs(delay) for delay in equation.delays]
    sources = [with_delay_inputs(tree, equation.delays) for tree in sources]
    trees, variables = _of_components(sources, [*names, *(rest for rest, _ in pairs)], points)
    inputs = [name for rest, share in pairs for name in (*_of_components([], [rest], points)[1], share)]
    component_names = variables[: len(names) * points]
    return Formulas.of_trees(trees, component_names, equation.is_real, inputs=inputs), component_names


def _placed(slots: Iterable[int], samples: list[Any], first: int) -> tuple[Stored, int]:
    """Return places for those slots from `first` on, and the end of them."""
    stored = []
    for slot in slots:
        is_complex = bool(np.iscomplexobj(samples[slot]))
        stored.append((slot, first, is_complex))
        first += 2 if is_complex else 1
    return tuple(stored), first


def _formulas_of_line(equation: ModalEquation) -> tuple[Formulas, list[str]]:
    """Return the sources and the names of the unknowns. A linear equation's f counts only if it is not separable."""
    names = [unknown.name for unknown in equation.unknowns]
    if equation.reaction is not None:
        return Formulas.of(equation, is_for_kernel=True), names
    trees = formula_trees(equation) if has_formula_source(equation) else None
    return Formulas.of_trees(trees or [ZERO], names, is_real=True), names


def has_formula_source(equation: ModalEquation) -> bool:
    return equation.reaction is None and equation.source.parts[0].factors is None


def _layout(
    program: Program, names: Sequence[str], parts: int, places: Iterable[str], firsts: list[int], delayed: Stored = ()
) -> Layout:
    """Lay a program out, and move the `firsts` on: the next places among the steady slots and in a node's block.

    The `names` are the variables in the order of the array u. A number takes so many `parts`, and `places` are the
    variables of space. A run with trial values shows which slots are complex, and which vary in space.
    """
    trial: dict[str, Any] = dict.fromkeys(program.inputs, 0.5) | dict.fromkeys(places, np.full(2, 0.5))
    samples = program.constants
    for phase in (STEADY, TIMED):
        samples = program.run(phase, samples, trial, OPERATIONS)
    time = program.inputs.get("t")

    def stored(variables: Iterable[str]) -> Stored:
        known = [(i, name) for i, name in enumerate(variables) if name in program.inputs]
        return tuple((program.inputs[name], parts * i, parts > 1) for i, name in known)

    unknowns = stored(names)
    starts = stored(map(at_start, names))
    timed_steps = [step for step in program.steps[TIMED] if not np.ndim(samples[step[0]])]
    of_time_and_space = [step for step in program.steps[TIMED] if np.ndim(samples[step[0]])]
    steps = (*of_time_and_space, *program.steps[VALUES], *program.steps[SLOPES])

    used_in_steps = {*program.results, *program.later, *(slot for *_, arguments in steps for slot in arguments)}
    used = used_in_steps.union(slot for *_, arguments in timed_steps for slot in arguments)
    timed_slots = {time, *(slot for slot, *_ in timed_steps)}
    fixed = sorted(used - timed_slots.union(slot for slot, *_ in (*steps, *unknowns, *starts, *delayed)))
    steady, firsts[0] = _placed([slot for slot in fixed if not np.ndim(samples[slot])], samples, firsts[0])
    spatial, firsts[1] = _placed([slot for slot in fixed if np.ndim(samples[slot])], samples, firsts[1])
    timed, timed_width = _placed(sorted(used_in_steps & timed_slots), samples, 0)
    return Layout(
        steady=steady,
        timed=timed,
        spatial=spatial,
        time=time,
        size=parts * len(program.results),
        unknowns=unknowns,
        starts=starts,
        timed_steps=tuple(timed_steps),
        steps=steps,
        results=tuple((slot, parts * i, parts > 1) for i, slot in enumerate(program.results)),
        timed_width=timed_width,
        delayed=delayed,
    )


def _delayed(program: Program, inputs: Sequence[str], form: Form) -> Stored:
    """Return where the `inputs` of some formulas lie in a block of the delays. Each delay's share follows its rests."""
    parts = 2 if form.is_complex else 1
    rests = form.width // parts
    stored = []
    for number, name in enumerate(inputs):
        delay, place = divmod(number, rests + 1)
        if name in program.inputs:
            stored.append((program.inputs[name], delay * (form.width + 1) + parts * place, parts > 1 and place < rests))
    return tuple(stored)


def _filled_slots(
    programs: Sequence[Program], layouts: Sequence[Layout], cases: Cases, places: dict[str, Array], is_free: Array
) -> tuple[Array, Array]:
    """Return the slots that all nodes share, (cases, slots), and the blocks of the nodes, (cases, nodes, slots)."""
    shared = np.zeros((len(cases), layouts[0].spatial_first))
    blocks = np.zeros((len(cases), len(is_free), layouts[0].spatial_width))
    blocks[..., :1] = is_free[:, None]
    variables = {name: values[:, None] for name, values in cases.columns.items()} | places
    for program, layout in zip(programs, layouts, strict=True):
        values = dict(enumerate(program.run(STEADY, program.constants, variables, OPERATIONS)))
        write(values, layout.steady, shared.T[..., None])
        write(values, layout.spatial, np.moveaxis(blocks, 2, 0))
    return shared, blocks


def _subroutine(function: Any, layout: Layout, description: Any) -> Kernel:
    # NumPy rounds each product, and a formula that cancels exactly there must do so here.
    kernel = make_kernel(function, layout, *description.arguments, fuses=False)
    return replace(kernel, key=f"{kernel.key} {description}")


class CompiledSources:
    """The subroutines of `Sources` for some formulas and a form."""

    def __init__(self, formulas: Formulas, names: Sequence[str], form: Form, places: Sequence[str]) -> None:
        """`names` are those of the unknowns, and `places` those of the variables of space."""
        parts = 2 if form.is_complex else 1
        before, after = ([name_of(name, (offset,)) for name in names] for offset in (-1, 1))
        keys = [(direction, row, formulas.variables[column]) for direction, row, column in formulas.slopes]
        slots = dict(zip(keys, formulas.program.later, strict=True))
        slopes = []
        for at_node in (names, before, after) if form.has_neighbours else (names,):
            for row, column in form.pattern:
                slot = slots.get((1j if column % parts else 1, row // parts, at_node[column // parts]))
                slopes.append(None if slot is None else (slot, bool(row % parts)))

        self._programs = formulas.programs
        firsts = [0, 0 if form.is_ordinary else 1]
        layouts = []
        for program in self._programs:
            has_halo = form.has_neighbours and program not in (formulas.rounding, formulas.approach)
            variables = [*before, *names, *after] if has_halo else names
            layouts.append(_layout(program, variables, parts, places, firsts, _delayed(program, formulas.inputs, form)))
        spatial_first = firsts[0] + form.stages * layouts[0].timed_width
        ends = {"timed_first": firsts[0], "spatial_first": spatial_first, "spatial_width": firsts[1]}
        ends |= {"delay_block": form.delay_block, "stages": form.stages} if form.delayed else {}
        self._layouts = [replace(layout, **ends) for layout in layouts]  # type: ignore[arg-type]
        layout = replace(self._layouts[0], slopes=tuple(slopes))

        described = Sources.described(form)
        evaluate: Any = subroutines.evaluate if form.is_ordinary else subroutines.evaluate_line
        if form.has_neighbours:
            evaluate = subroutines.evaluate_with_neighbours
            rows = np.tile(form.entries[:, 0], 3)
            row_entries = tuple(tuple(np.flatnonzero(rows == k).tolist()) for k in range(form.size))
            masks = {formulas.program.inputs.get(mask_of(side)) for side in ("left", "right")}
            at_sides = tuple(slot for slot, *_ in layout.spatial if slot in masks)
            layout = replace(layout, row_entries=row_entries, at_sides=at_sides)
        self.is_abrupt = formulas.is_abrupt
        self.subroutines = (  # All that are taken at one time have the same signature.
            _subroutine(subroutines.set_times, layout, described.set_times),
            _subroutine(evaluate, layout, described.evaluate),
            *(_subroutine(subroutines.at_one_time, other, described.approach) for other in self._layouts[1:]),
        )

    def slots(self, cases: Cases, places: dict[str, Array], is_free: Array) -> tuple[Array, Array]:
        return _filled_slots(self._programs, self._layouts, cases, places, is_free)


_recent_sources = lru_cache(32)(CompiledSources)


def compile_sources(equation: ModalEquation, form: Form, places: Iterable[str]) -> CompiledSources:
    formulas, names = _component_formulas(equation) if form.is_ordinary else _formulas_of_line(equation)
    return _recent_sources(formulas, tuple(names), form, tuple(places))


class CompiledPointwise:
    """The subroutine of `Pointwise`, for some formulas in t and the variables with those `names`.

    A number takes so many `parts`. On a line, `places` are the variables of space, and a node that is not free gets
    the result `elsewhere`. Without them, the formulas are taken for one point.
    """

    def __init__(
        self, trees: Sequence[Node], names: Sequence[str], parts: int, places: Sequence[str], elsewhere: float
    ) -> None:
        steady = frozenset().union(*(tree.names for tree in trees)) - {"t", *names}
        self._program = Program(trees, [], [steady, {"t"}, names])
        firsts = [0, 1 if places else 0]
        layout = _layout(self._program, names, parts, places, firsts)
        self._layout = replace(layout, spatial_first=firsts[0], spatial_width=firsts[1], elsewhere=elsewhere)
        self.subroutine = _subroutine(subroutines.at_one_time, self._layout, Pointwise.described().evaluate)

    def slots(self, cases: Cases, places: dict[str, Array], is_free: Array) -> tuple[Array, Array]:
        return _filled_slots([self._program], [self._layout], cases, places, is_free)


@lru_cache(64)
def _recent_pointwise(text: str, *arguments: Any) -> CompiledPointwise:
    return CompiledPointwise(*arguments)


def compile_pointwise(
    trees: Sequence[Node], names: Sequence[str], parts: int = 1, places: Iterable[str] = (), elsewhere: float = 0.0
) -> CompiledPointwise:
    return _recent_pointwise(repr(trees), tuple(trees), tuple(names), parts, tuple(places), elsewhere)


def compile_field(
    equation: ModalEquation, form: Form, trees: Sequence[Node], places: Iterable[str]
) -> CompiledPointwise:
    """Return the subroutine that gives all components, from a formula in the unknowns for each unknown."""
    names = [unknown.name for unknown in equation.unknowns]
    if form.is_ordinary:
        trees, names = _of_components(trees, names, equation.single.points)
    return compile_pointwise(trees, names, 2 if form.is_complex else 1, places)


class CompiledFactors:
    """The subroutine of `Forcing`, for the factors g of some known sources. A complex one counts as two."""

    def __init__(self, factors: list[Node], form: Form) -> None:
        steady = frozenset().union(*(factor.names for factor in factors)) - {"t"}
        self._program = Program(factors, [], [steady, {"t"}, []])
        firsts = [0, 0]
        self._layout = _layout(self._program, [], 2 if form.is_complex else 1, [], firsts)
        self._width = firsts[0]
        self.subroutine = _subroutine(subroutines.sample, self._layout, Forcing.described(form).sample)

    def slots(self, cases: Cases) -> Array:
        slots = np.zeros((len(cases), self._width))
        values = self._program.run(STEADY, self._program.constants, cases.columns, OPERATIONS)
        write(dict(enumerate(values)), self._layout.steady, slots.T)
        return slots


@lru_cache(32)
def _recent_factors(text: str, factors: tuple[Node, ...], form: Form) -> CompiledFactors:
    return CompiledFactors(list(factors), form)


def compile_factors(factors: list[Node], form: Form) -> CompiledFactors:
    return _recent_factors(repr(factors), tuple(factors), form)
