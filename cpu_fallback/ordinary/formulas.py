"""Evaluating formulas at all stages of a step."""

import math
from typing import Any

import numpy as np

from cpu_fallback.compile_cache import helper
from cpu_fallback.ordinary.task import OPERATIONS

_NEGATIVE, _POSITIVE, _POWER, _SQRT, _EXP, _EXPM1, _LOG, _LOG1P, _SIN, _COS, _TAN = range(4, 15)
_SINH, _COSH, _TANH, _ATAN, _ABS, _SIGN, _FLOOR, _MOD, _MIN, _MAX, _WHERE, _EQUAL, _BELOW, _UP_TO, _ABOVE, _ = range(
    15, len(OPERATIONS)
)


@helper
def _smooth(operation: int, a: float) -> Any:
    if operation == _SQRT:
        return np.sqrt(a)
    if operation <= _EXPM1:
        return math.exp(a) if operation == _EXP else math.expm1(a)
    if operation <= _LOG1P:
        return np.log(a) if operation == _LOG else np.log1p(a)
    if operation <= _TAN:
        return math.sin(a) if operation == _SIN else math.cos(a) if operation == _COS else math.tan(a)
    if operation <= _COSH:
        return math.sinh(a) if operation == _SINH else math.cosh(a)
    return math.tanh(a) if operation == _TANH else math.atan(a)


@helper
def _switching(operation: int, a: float, b: float, c: float) -> Any:
    if operation == _EQUAL:
        return 1.0 * (a == b)
    if operation == _WHERE:
        return a if a != a else b if a != 0 else c
    if a != a or b != b:
        return np.nan
    if operation <= _FLOOR:
        return abs(a) if operation == _ABS else np.sign(a) if operation == _SIGN else np.floor(a)
    if operation <= _MAX:
        return np.mod(a, b) if operation == _MOD else min(a, b) if operation == _MIN else max(a, b)
    return 1.0 * (
        a < b if operation == _BELOW else a <= b if operation == _UP_TO else a > b if operation == _ABOVE else a >= b
    )


@helper
def run(code: Any, start: int, stop: int, slots: Any) -> None:
    for place in range(start, stop):
        operation, out, a, b, c = code[place, 0], code[place, 1], code[place, 2], code[place, 3], code[place, 4]
        if operation == 2:
            for i in range(slots.shape[1]):
                slots[out, i] = slots[a, i] * slots[b, i]
        elif operation < 2:
            for i in range(slots.shape[1]):
                slots[out, i] = slots[a, i] + (1 - 2 * operation) * slots[b, i]
        else:
            for i in range(slots.shape[1]):
                x, y = slots[a, i], slots[b, i]
                if operation <= _POSITIVE:
                    slots[out, i] = -x if operation == _NEGATIVE else x if operation == _POSITIVE else x / y
                elif operation == _POWER:
                    slots[out, i] = np.power(x, y)
                elif operation <= _ATAN:
                    slots[out, i] = _smooth(operation, x)
                else:
                    slots[out, i] = _switching(operation, x, y, slots[c, i])
