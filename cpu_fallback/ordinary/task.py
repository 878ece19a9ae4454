"""What the compiled march is given. C cases have K unknowns each, so there are R = C·K rows; a step has s stages."""

from typing import Any, NamedTuple

# Of formulas, by their codes. Those that are missing take the general way.
OPERATIONS = (
    *("+", "-", "*", "/", "negative", "positive", "^", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan"),
    *("sinh", "cosh", "tanh", "atan", "abs", "sign", "floor", "mod", "min", "max", "where", "==", "<", "<=", ">", ">="),
)


class Formulas(NamedTuple):
    """A program on slots of s numbers each."""

    constants: Any  # (C, slots)
    code: Any  # (operations, 5): the operation, its slot, and those of its arguments
    phases: Any  # (4,): where the code starts for the time, the sources and their derivatives, and ends
    inputs: Any  # (K + 1,): the slots of the unknowns and of t; a spare one if not used
    sources: Any  # (K,)
    slopes: Any  # (n, 3): the source, the unknown, and the slot of that derivative


class Rule(NamedTuple):
    nodes: Any  # (s,)
    polynomials: Any  # (2s + 1, s + 1), as in `Radau`
    slopes: Any  # (s, s)
    of_cosines: Any  # (s + 1, s): from the stages to Chebyshev coefficients
    tails: Any  # (2, s): from the stages to the errors
    projectors: Any  # (shifts, s·s)


class Terms(NamedTuple):
    """Along the axis of length 2: those of order up to 1, which act on u, and the others, which act on its slope."""

    orders: Any  # (R, terms)
    weights: Any
    local: Any  # (R, terms, shifts), with the weights
    highest: Any  # (R,): order
    signs: Any  # of its weight
    rates: Any  # (Q,)
    memory_weights: Any  # (R, 2, Q)
    states: Any  # (R, 2, Q)
    values: Any  # (R, 2): u and its slope


class Setting(NamedTuple):
    """The constants of a `NonlinearController`."""

    final_time: float
    threshold: float
    iteration_error: float
    growth: float
    floor: float
    turn: float
    safety: float
    rise: float
    motion_share: float
    motion_floor: float
    input_share: float
    depth: float
    most_growth: float
    stride: float
    settled: float
    same: float  # times that differ by this share are the same
    slack: float
    most_attempts: int
    patience: int
    progress: float


class Course(NamedTuple):
    times: Any  # of all schedules, each of which ascends and is followed by two infinities
    starts: Any  # (R, 4): of each row's outputs, breaks, marks and given mesh
    ends: Any
    least: Any  # (R,), like the rest
    longest: Any
    highest: Any
    lowest: Any
    keeps_digits: Any


class Control(NamedTuple):
    """The arrays of a `NonlinearController`, each (R,)."""

    times: Any
    wish: Any
    restart: Any
    sizes: Any
    doubts: Any
    steps: Any
    attempts: Any
    is_fresh: Any
    was_rejected: Any
    finished: Any
    stopped: Any
    scales: Any
    bounds: Any
    since: Any
    checked: Any
    last_break: Any
    follows: Any
    gauges: Any  # like the next two, of its `Troughs`
    has_moved: Any
    growth: Any
    found: Any  # outputs so far


class Record(NamedTuple):
    """Room for n accepted steps."""

    cases: Any  # (n,)
    lengths: Any
    is_fresh: Any
    starts: Any  # (n, K): u
    stages: Any  # (n, 2, K, s): u and f
