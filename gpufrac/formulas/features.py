"""Where a formula switches, is singular or changes quickly in time, read off its tree.

Only a few operations can hide something between two samples, and only where their argument passes a known value or
moves far. On a piece of time in which the inner operations hide nothing, an argument is close to its Chebyshev
interpolant, whose coefficients bound it. Pieces are split until every such bound is harmless.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.formulas.tree import OPERATIONS, Node, apply, branches, number

MAX_PIECES = 250_000  # that are still in doubt at one time
_BRIEF_PIECES = 1000
EARLIEST = 1e-20  # of the final time; whatever happens sooner is taken for a break at 0

_NODES, _PARTS, _PIECES_AT_ONCE = 13, 8, 4096
_POSITIONS = (chebyshev.chebpts2(_NODES) + 1) / 2
_ANALYSIS = np.linalg.inv(chebyshev.chebvander(2 * _POSITIONS - 1, _NODES - 1)).T
_EVEN_SPLIT = np.linspace(0, 1, _PARTS + 1)
_SPLIT_AT_ZERO = np.r_[0, 8.0 ** np.arange(1 - _PARTS, 1)]
_ROUNDING = 16 * np.finfo(float).eps
_MILD_POWER = 8


def _union(one: Array, other: Array) -> Array:
    return np.union1d(one, other) if len(one) or len(other) else one


@dataclass(frozen=True)
class Features:
    breaks: Array = field(default_factory=lambda: np.empty(0))  # times of jumps, kinks and singularities
    marks: Array = field(default_factory=lambda: np.empty(0))  # further times, so that no pulse lies between two
    complete: bool = True

    def __or__(self, other: "Features") -> "Features":
        if other is NO_FEATURES:
            return self
        breaks, marks = _union(self.breaks, other.breaks), _union(self.marks, other.marks)
        return Features(breaks, marks, self.complete and other.complete)

    @staticmethod
    def union(parts: Iterable["Features"]) -> "Features":
        """Join any number of features at once, which sorts their times only once."""
        every = [Features(), *parts]
        breaks = np.unique(np.concatenate([part.breaks for part in every]))
        marks = np.unique(np.concatenate([part.marks for part in every]))
        return Features(breaks, marks, all(part.complete for part in every))

    def between(self, start: float, stop: float) -> Array:
        """Both kinds of time, without the ends."""
        if not len(self.breaks) and not len(self.marks):
            return self.breaks
        inside = (
            times[np.searchsorted(times, start, "right") : np.searchsorted(times, stop)]
            for times in (self.breaks, self.marks)
        )
        return _union(*inside)


NO_FEATURES = Features()

# Each test takes the centre and radius of an argument's range, and says whether the piece must be split.
Test = Callable[[Array, Array], Any]


def _meets_zero(centre: Array, radius: Array) -> Any:
    return np.abs(centre) <= radius


def _meets_whole_number(centre: Array, radius: Array) -> Any:
    return np.abs(centre - np.round(centre)) <= radius


def _nears_zero(centre: Array, radius: Array) -> Any:
    return radius > 0.9 * np.abs(centre)


def _turns(centre: Array, radius: Array) -> Any:
    return radius > 2


def _hides_a_pulse(centre: Array, radius: Array) -> Any:
    """Of an exponent. Beyond ±750 the value has left the floating-point range."""
    return (radius > 2) & (radius > np.where(np.abs(centre) - radius > 750, 0.9, 0.2) * np.abs(centre))


def _is_unresolved(centre: Array, radius: Array) -> Any:
    """Of an exponent, where the value is itself an argument and must be close to a polynomial."""
    return (radius > 2) & ((np.abs(centre) - radius < 750) | _nears_zero(centre, radius))


_SWITCHES = (_meets_zero, _meets_whole_number)
_ADDITIVE = {"+", "-", "negative", "positive"}
_PLAIN = {*_ADDITIVE, "name", "*", "real", "imag", "conj", "not", "and", "or", "==", "!=", "where"}
_EXPONENTIAL = {"exp", "expm1", "sinh", "cosh", "tanh", "erf", "erfc", "erfcx", "gamma", "mittag_leffler"}


def _is_plain(node: Node) -> bool:
    """Whether the operation shows all that its arguments show, and nothing quicker."""
    if node.operation == "/":
        return "t" not in node.arguments[1].names
    if node.operation == "^":
        return not node.arguments[1].names and node.arguments[1].evaluate({}) in range(_MILD_POWER + 1)
    return node.operation in _PLAIN


def _is_wave(node: Node) -> bool:
    """Any sampling sees a real oscillation, unless another operation makes pulses of it."""
    return node.operation in ("sin", "cos") and not node.arguments[0].is_complex


def _watched(operation: str, arguments: list[Any], nested: bool) -> Iterator[tuple[Test, Any]]:
    """What decides whether an operation hides something. `nested` says that its value is watched in turn."""
    first, last = arguments[0], arguments[-1]
    exponent: Any = None
    if operation in ("<", "<=", ">", ">=", "min", "minimum", "max", "maximum"):
        yield _meets_zero, first - last
    elif operation in ("abs", "sign"):
        yield _nears_zero if np.iscomplexobj(first) else _meets_zero, first
    elif operation in ("floor", "ceil", "mod"):
        yield _meets_whole_number, first / last if operation == "mod" else first
    elif operation in ("hypot", "atan2", "arctan2"):
        yield _nears_zero, first + 1j * last
        yield _meets_zero, first * (operation != "hypot")
    elif operation == "/":
        yield _nears_zero, last
    elif operation in ("sin", "cos", "tan"):
        exponent = 1j * first
    elif operation in _EXPONENTIAL:
        exponent = first
        yield from ((_turns, parameter) for parameter in arguments[1:])
    else:  # roots, logarithms, powers and inverse functions have branch points
        points: tuple[complex, ...] = (-1,) if operation == "log1p" else (0,)
        if operation.startswith("a"):
            points = (1j, -1j) if operation.endswith(("tan", "sinh")) else (1, -1)
        yield from ((_nears_zero, first - point) for point in points)
        if np.iscomplexobj(first):
            yield _meets_zero, first.real if points[0].imag else first.imag
        if operation == "^":
            exponent = last * np.log(first if np.iscomplexobj(first) else np.abs(first))

    has_poles = operation == "tan" or (operation == "tanh" and np.iscomplexobj(first))
    if has_poles:
        yield _nears_zero, np.cosh(np.clip(np.real(exponent), -40, 40) + 1j * np.imag(exponent))
    if operation == "gamma":
        yield _meets_whole_number, np.minimum(np.real(first), 0.5)
    if exponent is not None:
        yield _is_unresolved if nested else _hides_a_pulse, np.real(exponent)
        if np.iscomplexobj(exponent) and (nested or has_poles):
            yield _turns, np.imag(exponent)


def _suspects(node: Node) -> Iterator[Node]:
    """The outermost operations that could hide something, each under the conditions that select it."""
    if "t" not in node.names:
        return
    if node.operation == "where":
        test, chosen, otherwise = node.arguments
        yield from _suspects(test)
        yield from (apply("where", test, suspect, number(0)) for suspect in _suspects(chosen))
        yield from (apply("where", test, number(0), suspect) for suspect in _suspects(otherwise))
    elif _is_plain(node) or _is_wave(node):
        for argument in node.arguments:
            yield from _suspects(argument)
    else:
        yield node


class _Examination:
    """Of a formula on some pieces of time. Each mask has a value for every piece."""

    def __init__(self, node: Node, left: Array, right: Array, variables: Mapping[str, Array]) -> None:
        self._floats = (right - left) / np.spacing(left)
        times = np.minimum(left[:, None] + (right - left)[:, None] * _POSITIONS, right[:, None])
        self._variables = {name: values[:, None] for name, values in variables.items()} | {"t": times}
        # May hold a break; changes quickly; holds a break as far as rounding lets one tell.
        self.switching, self.steep, self.settled = np.zeros((3, len(left)), bool)
        self._visit(node, np.ones(len(left), bool), nested=False)

    def _visit(self, node: Node, live: Array, nested: bool) -> tuple[Any, Any]:
        """The node's samples, and the size of the numbers whose rounding they carry."""
        if node.operation == "name" or "t" not in node.names:
            values = node.evaluate(self._variables)
            return values, np.abs(values)
        if node.operation == "where":
            test, _ = self._visit(node.arguments[0], live, nested)
            chosen = np.broadcast_to(test != 0, self._variables["t"].shape)
            first, first_size = self._visit(node.arguments[1], live & chosen.any(axis=1), nested)
            second, second_size = self._visit(node.arguments[2], live & ~chosen.all(axis=1), nested)
            return np.where(chosen, first, second), np.where(chosen, first_size, second_size)

        is_watched = not (_is_plain(node) or (_is_wave(node) and not nested))
        visited = [self._visit(argument, live, nested or is_watched) for argument in node.arguments]
        arguments, sizes = [values for values, _ in visited], [size for _, size in visited]
        for test, quantity in _watched(node.operation, arguments, nested) if is_watched else ():
            size = {"/": sizes[-1], "^": sizes[0], "mod": 0}.get(node.operation, sum(sizes))
            self._judge(test, quantity, size, live)
        values = OPERATIONS[node.operation](*arguments)
        if node.operation in (*_ADDITIVE, "abs"):
            return values, sum(sizes)
        return values, sizes[0] * sizes[1] if node.operation == "*" else np.abs(values)

    def _judge(self, test: Test, quantity: Any, size: Any, live: Array) -> None:
        if np.shape(quantity)[-1:] != (_NODES,):
            return
        coefficients = (quantity - quantity[:, :1]) @ _ANALYSIS
        centre, radius = quantity[:, 0] + coefficients[:, 0], np.abs(coefficients[:, 1:]).sum(axis=1)
        bound = radius * (1 + 1e-12) + 100 * np.abs(coefficients[:, -2:]).sum(axis=1)
        if (last := self._floats <= 1).any():  # no time lies between the two ends
            centre[last] = (quantity[last, 0] + quantity[last, -1]) / 2
            bound[last] = np.abs(quantity[last, 0] - quantity[last, -1]) * (0.500001 if test in _SWITCHES else 1)
        doubt = live & np.where(np.isfinite(bound), (radius > 0) & test(centre, bound), _ends_somewhere(quantity))
        is_noise = radius <= _ROUNDING * np.broadcast_to(size, quantity.shape).min(axis=1)
        settled = doubt & (last | (is_noise & (self._floats > 1024)))
        self.settled |= settled
        (self.switching if test in _SWITCHES else self.steep)[doubt & ~settled] = True


def _ends_somewhere(quantity: Array) -> Array:
    """Where a quantity is too large to bound: whether it is of ordinary size in part of the piece."""
    return np.asarray((np.abs(quantity) < 1e290).any(axis=1))


def _search(node: Node, final_time: float, variables: Mapping[str, Any], most: int) -> Features:
    names = sorted(node.names - {"t"})
    places = dict(zip(names, map(np.ravel, np.broadcast_arrays(*(variables[name] for name in names))), strict=True))
    place = np.arange(len(places[names[0]]) if names else 1)
    left, right = np.zeros(len(place)), np.full(len(place), final_time)
    most, marks, found = most + 4 * len(place), [], []
    while len(place):
        masks = []
        for first in range(0, len(place), _PIECES_AT_ONCE):
            part = slice(first, first + _PIECES_AT_ONCE)
            seen = _Examination(node, left[part], right[part], {n: v[place[part]] for n, v in places.items()})
            masks.append((seen.switching, seen.steep, seen.settled))
        switching, steep, settled = np.concatenate(masks, axis=1)
        split = (switching | steep) & (right > EARLIEST * final_time)
        ended = (switching | steep | settled) & ~split
        found.append(np.stack([left[ended], right[ended]]))
        if split.sum() > most:
            marks.append(left)
            break
        left, right, place = left[split, None], right[split, None], place[split]
        edges = np.minimum(left + (right - left) * np.where(left > 0, _EVEN_SPLIT, _SPLIT_AT_ZERO), right)
        edges[:, -1:] = right
        marks.append(np.unique(edges[steep[split]]))
        kept = edges[:, :-1] < edges[:, 1:]
        left, right, place = edges[:, :-1][kept], edges[:, 1:][kept], np.repeat(place, kept.sum(axis=1))
    breaks, every_mark = _middles(*np.hstack(found)), np.unique(np.concatenate(marks))
    return Features(breaks, _apart_from(every_mark[every_mark > EARLIEST * final_time], breaks), not len(place))


def _middles(left: Array, right: Array) -> Array:
    """One time for each run of pieces that touch."""
    if not len(left):
        return left
    order = np.argsort(left)
    left, right = left[order], np.maximum.accumulate(right[order])
    gaps = np.flatnonzero(left[1:] > right[:-1])
    start, stop = left[np.r_[0, gaps + 1]], right[np.r_[gaps, -1]]
    return np.where(start > 0, (start + stop) / 2, 0.0)


def _apart_from(marks: Array, breaks: Array) -> Array:
    """Marks that crowd a break say nothing that rounding leaves of."""
    reach = 4096 * np.spacing(marks)
    return np.asarray(marks[np.searchsorted(breaks, marks - reach) == np.searchsorted(breaks, marks + reach)])


def _is_power_of_time(node: Node, variables: Mapping[str, Any]) -> bool:
    """The commonest suspect needs no search."""
    if node.operation not in ("^", "sqrt") or node.arguments[0] != Node("name", value="t") or node.is_complex:
        return False
    return all(
        "t" not in power.names and np.all(abs(power.evaluate(variables)) <= _MILD_POWER) for power in node.arguments[1:]
    )


def find_features(formula: Node, final_time: float, variables: Mapping[str, Any], briefly: bool = False) -> Features:
    """From 0 to the final time, at every combination of the other `variables`, which broadcast together."""
    if formula.operation == "list":
        return Features.union(
            find_features(branch, final_time, restricted, briefly)
            for branch, restricted in branches(formula, variables)
        )
    features, most = NO_FEATURES, _BRIEF_PIECES if briefly else MAX_PIECES
    with np.errstate(all="ignore"):
        for suspect in dict.fromkeys(_suspects(formula)):
            is_known = _is_power_of_time(suspect, variables)
            features |= Features(np.zeros(1)) if is_known else _search(suspect, final_time, variables, most)
    return features
