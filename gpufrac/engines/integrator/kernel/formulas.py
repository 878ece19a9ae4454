"""Turns the formulas of an equation into subroutines of the kernel, and fills their `slots`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.formulas import SLOPES, STEADY, TIMED, VALUES, Formulas
from gpufrac.engines.integrator.kernel import subroutines
from gpufrac.engines.integrator.kernel.form import Form, make_kernel
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.fields import Forcing
from gpufrac.engines.integrator.kernel.scope import formula_trees
from gpufrac.engines.integrator.kernel.subroutines import Layout, Stored, write
from gpufrac.formulas.approach import at_start
from gpufrac.formulas.program import Program
from gpufrac.formulas.tree import COMPONENT, OPERATIONS, ZERO, Node, substituted
from gpufrac.problem.cases import Cases
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.space.stencil import mask_of, name_of
from gpufrac.translator.signature import Kernel


def _component_formulas(equation: ModalEquation) -> tuple[Formulas, list[str]]:
    """Return the sources of all components as those of so many single numbers, and the names of those."""
    names = [unknown.name for unknown in equation.unknowns]
    sources = [unknown.source for unknown in equation.unknowns if isinstance(unknown.source, FormulaData)]
    points = range(equation.single.points)
    if len(points) == 1 and all(COMPONENT not in source.tree.names for source in sources):
        return Formulas.of(equation), names
    renamed = [{name: Node("name", value=f"{name}[{point}]") for name in names} for point in points]
    trees = [substituted(source.of_component(point), renamed[point]) for source in sources for point in points]
    component_names = [renamed[point][name].value for name in names for point in points]
    return Formulas.of_trees(trees, component_names, equation.is_real), component_names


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


def _layout(program: Program, names: Sequence[str], parts: int, places: Iterable[str], firsts: list[int]) -> Layout:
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
    fixed = sorted(used - timed_slots.union(slot for slot, *_ in (*steps, *unknowns, *starts)))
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
    )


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
            layouts.append(_layout(program, [*before, *names, *after] if has_halo else names, parts, places, firsts))
        spatial_first = firsts[0] + form.stages * layouts[0].timed_width
        ends = {"timed_first": firsts[0], "spatial_first": spatial_first, "spatial_width": firsts[1]}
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
        """Return the slots that all nodes share, (cases, slots), and the blocks of the nodes, (cases, nodes, slots)."""
        shared = np.zeros((len(cases), self._layouts[0].spatial_first))
        blocks = np.zeros((len(cases), len(is_free), self._layouts[0].spatial_width))
        blocks[..., :1] = is_free[:, None]
        variables = {name: values[:, None] for name, values in cases.columns.items()} | places
        for program, layout in zip(self._programs, self._layouts, strict=True):
            values = dict(enumerate(program.run(STEADY, program.constants, variables, OPERATIONS)))
            write(values, layout.steady, shared.T[..., None])
            write(values, layout.spatial, np.moveaxis(blocks, 2, 0))
        return shared, blocks


_recent_sources = lru_cache(32)(CompiledSources)


def compile_sources(equation: ModalEquation, form: Form, places: Iterable[str]) -> CompiledSources:
    formulas, names = _component_formulas(equation) if form.is_ordinary else _formulas_of_line(equation)
    return _recent_sources(formulas, tuple(names), form, tuple(places))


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
