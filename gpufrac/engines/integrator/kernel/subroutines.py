"""The subroutines that evaluate formulas in the kernel. Each is compiled for the `Layout` of a program.

Only the operations and their order go into the code. Numbers and parameters lie in the `slots` array, so their values
need no new code. The parts that depend on t alone are computed once for a step, and lie there too. On a line, the
array ends with a block for each node: whether it is free, and the parts that depend on x alone. The values of
any delays come last, with a block for each node and stage, from the end backwards.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.lane import functions, special_functions
from gpufrac.formulas.tree import IF_FINITE, IF_POSITIVE
from gpufrac.translator.signature import Count, Flag, Real, loop

_INVERTIBLE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_BY_NAME = ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sign", "mod", "real", "imag", "where")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": functions.power,
    "negative": operator.neg,
    "positive": functions.positive,
    "not": functions.logical_not,
    "and": functions.logical_and,
    "or": functions.logical_or,
    "==": functions.equal,
    "!=": functions.not_equal,
    "<": functions.less,
    "<=": functions.less_or_equal,
    ">": functions.greater,
    ">=": functions.greater_or_equal,
    IF_POSITIVE: functions.if_positive,
    IF_FINITE: functions.if_finite,
    "ln": functions.log,
    **dict.fromkeys(("min", "minimum"), functions.minimum),
    **dict.fromkeys(("max", "maximum"), functions.maximum),
    "atan2": np.arctan2,
    **{name: getattr(np, name) for name in ("abs", "cbrt", "ceil", "conj", "floor", "hypot", "arctan2")},
    **{name: getattr(functions, name) for name in (*_BY_NAME, *_INVERTIBLE)},
    **{prefix + name: getattr(functions, f"a{name}") for name in _INVERTIBLE for prefix in ("a", "arc")},
    **{name: getattr(special_functions, name) for name in ("gamma", "erf", "erfc", "erfcx", "mittag_leffler")},
}
"""What the kernel runs for each operation of the formula language."""

_IS_FREE = -1  # as a slot that no program has

Stored = tuple[tuple[int, int, bool], ...]
"""For some slots of a program: the slot, its place in an array of floats, and whether it is complex and takes two."""

Steps = tuple[tuple[int, str, tuple[int, ...]], ...]


@dataclass(frozen=True)
class Layout:
    """Where a subroutine finds the values of a program, and what it computes from them."""

    steady: Stored  # in the `slots` array
    timed: Stored  # in that array, from the start of one time's part
    spatial: Stored  # in that array, from the start of one node's block
    time: int | None  # the slot of t
    size: int  # of the components at a point
    unknowns: Stored  # in an array of those components; with neighbours, of the three nodes from the one before
    starts: Stored  # likewise: the unknowns at the start of a step
    timed_steps: Steps
    steps: Steps
    results: Stored  # likewise
    slopes: tuple[tuple[int, bool] | None, ...] = ()  # for each entry of the pattern: its slot, and if it is imaginary
    row_entries: tuple[tuple[int, ...], ...] = ()  # with neighbours: which of those belong to each source
    at_sides: tuple[int, ...] = ()  # likewise: the slots that are 1 at a node beside a side, and else 0
    timed_first: int = 0  # where the part of the first time starts
    timed_width: int = 0
    spatial_first: int = 0  # likewise for the nodes
    spatial_width: int = 0  # 0 unless it is a line
    delayed: Stored = ()  # in that array, from the start of the delays' block
    delay_block: int = 0
    stages: int = 0
    # The result of `at_one_time` at a node that is not free. If it is None, that is 0, as is any that is not finite.
    elsewhere: float | None = None


def _read(values: dict[int, Any], stored: Stored, array: Any, offset: Any = 0) -> None:
    for slot, place, is_complex in stored:
        values[slot] = (
            complex(array[offset + place], array[offset + place + 1]) if is_complex else array[offset + place]
        )


def write(values: dict[int, Any], stored: Stored, array: Any, offset: Any = 0) -> None:
    for slot, place, is_complex in stored:
        array[offset + place] = values[slot].real
        if is_complex:
            array[offset + place + 1] = values[slot].imag


def _run(values: dict[int, Any], steps: Steps) -> None:
    for slot, operation, arguments in steps:
        values[slot] = FUNCTIONS[operation](*[values[argument] for argument in arguments])


def _at_time(layout: Layout, time: Any, slots: Any) -> dict[int, Any]:
    values: dict[Any, Any] = dict()  # noqa: C408  (The translator knows no literal for it.)
    values[layout.time] = time
    _read(values, layout.steady, slots)
    _run(values, layout.timed_steps)
    return values


def set_times(layout: Layout, times: Any, slots: Any) -> None:
    for a in loop(len(times)):
        write(_at_time(layout, times[a], slots), layout.timed, slots, layout.timed_first + a * layout.timed_width)


def _read_node(values: dict[int, Any], layout: Layout, slots: Any, node: Count) -> Flag:
    """Read what depends on x alone, and say whether the node is free. At any other, all results are 0."""
    if not layout.spatial_width:
        return True
    first = layout.spatial_first + node * layout.spatial_width
    _read(values, layout.spatial, slots, first)
    return slots[first] > 0


def _read_delays(values: dict[int, Any], layout: Layout, slots: Any, node: Count, a: Count) -> None:
    if layout.delayed:
        _read(values, layout.delayed, slots, len(slots) - (node * layout.stages + a + 1) * layout.delay_block)


def _at_stage(layout: Layout, values: dict[int, Any], u: Any, slots: Any, node: Count, a: Count) -> None:
    _read_delays(values, layout, slots, node, a)
    _read(values, layout.steady, slots)
    _read(values, layout.timed, slots, layout.timed_first + a * layout.timed_width)
    _read(values, layout.unknowns, u)
    _run(values, layout.steps)


def _slope(values: dict[int, Any], source: tuple[int, bool] | None) -> Real:
    if source is None:
        return 0.0
    slope = values[source[0]].imag if source[1] else values[source[0]].real
    return np.where(np.isfinite(slope), slope, 0.0)


def evaluate(layout: Layout, u: Any, slots: Any, f: Any, slopes: Any) -> None:
    """Evaluate an ordinary equation. Each array has a row for each stage."""
    for a in loop(len(u)):
        values: dict[int, Any] = dict()  # noqa: C408
        _at_stage(layout, values, u[a], slots, 0, a)
        write(values, layout.results, f[a])
        for entry, source in enumerate(layout.slopes):
            slopes[a, entry] = _slope(values, source)


def evaluate_line(layout: Layout, u: Any, slots: Any, f: Any, slopes: Any) -> None:
    """Evaluate a line. u and f are (n, s), and `slopes` gets the range of each entry at each node."""
    for node in loop(len(slopes)):
        values: dict[int, Any] = dict()  # noqa: C408
        is_free = _read_node(values, layout, slots, node)
        first = node * layout.size
        ranges = np.empty((2, len(layout.slopes)))
        ranges[:] = np.array([[np.inf], [-np.inf]])
        for a in loop(u.shape[1]):
            _at_stage(layout, values, [u[first + k, a] for k in range(layout.size)], slots, node, a)
            for slot, k, _ in layout.results:
                f[first + k, a] = np.where(is_free, values[slot], 0.0)
            for entry, source in enumerate(layout.slopes):
                slope = _slope(values, source)
                ranges[0, entry] = np.where(slope < ranges[0, entry], slope, ranges[0, entry])
                ranges[1, entry] = np.where(slope > ranges[1, entry], slope, ranges[1, entry])
        slopes[node] = np.where(is_free, ranges, 0.0)


def _write_stage(layout: Layout, values: dict[int, Any], u: Any, slots: Any, f: Any, node: Count, a: Count) -> None:
    """Complete the `values` of a node for one stage, and write f there."""
    first = node * layout.size
    _at_stage(layout, values, [u[first + k, a] for k in range(3 * layout.size)], slots, node, a)
    for slot, k, _ in layout.results:
        f[first + k, a] = np.where(values[_IS_FREE], values[slot], 0.0)


def _evaluate_node(layout: Layout, known: Any, u: Any, slots: Any, f: Any, slopes: Any, node: Count) -> None:
    """Do the work of `evaluate_with_neighbours` at one node. `known` holds what depends on x alone."""
    last = u.shape[1] - 1
    rows = np.empty((2, len(layout.slopes)))
    for end in loop(2 if last else 1):
        values = dict(known)
        _write_stage(layout, values, u, slots, f, node, end * last)
        rows[end] = np.where(known[_IS_FREE], np.array([_slope(values, source) for source in layout.slopes]), 0.0)
    for a in loop(1, last):
        _write_stage(layout, dict(known), u, slots, f, node, a)

    at_first = np.array(rows[0])
    at_last = np.array(rows[1 if last else 0])
    for entries in layout.row_entries:
        growth = np.sum(np.array([np.abs(at_last[entry]) - np.abs(at_first[entry]) for entry in entries]))
        for entry in entries:
            slopes[node, 0, entry] = np.where(growth >= 0, at_first[entry], at_last[entry])
            slopes[node, 1, entry] = np.where(growth >= 0, at_last[entry], at_first[entry])


def evaluate_with_neighbours(layout: Layout, u: Any, slots: Any, f: Any, slopes: Any) -> None:
    """Evaluate a line as `evaluate_line` does, from a u that has one more node at each end.

    The slopes cost more than f, so only the first and the last stage give them. The entries of a row nearly cancel, so
    they must all be of one stage. The stage at which they are smaller in all comes first.
    """
    for node in loop(len(slopes)):
        known: dict[int, Any] = dict()  # noqa: C408
        known[_IS_FREE] = _read_node(known, layout, slots, node)
        if np.sum(np.array([0.0, *[known[slot] for slot in layout.at_sides]])) > 0:
            _evaluate_node(layout, known, u, slots, f, slopes, node)
        else:
            inside = dict(known)
            for slot in layout.at_sides:  # With a constant here, the compiler drops the formulas of the sides.
                inside[slot] = 0.0
            _evaluate_node(layout, inside, u, slots, f, slopes, node)


def at_one_time(layout: Layout, time: Any, u: Any, starts: Any, slots: Any, results: Any, stage: Count) -> None:
    """Evaluate a formula for each component. Any delays are those of that stage."""
    values = _at_time(layout, time[0], slots)
    for point in loop(len(results) // layout.size):
        is_free = _read_node(values, layout, slots, point)
        first = point * layout.size
        _read(values, layout.unknowns, u, first)
        _read(values, layout.starts, starts, first)
        _read_delays(values, layout, slots, point, stage)
        _run(values, layout.steps)
        write(values, layout.results, results, first)
        for i in range(layout.size):
            counts = is_free & np.isfinite(results[first + i]) if layout.elsewhere is None else is_free
            results[first + i] = np.where(counts, results[first + i], layout.elsewhere or 0.0)


def sample(layout: Layout, time: Any, slots: Any, results: Any) -> None:
    """Evaluate functions of t alone."""
    write(_at_time(layout, time[0], slots), layout.results, results)
