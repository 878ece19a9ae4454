"""Normal random numbers that are a function of a counter and a key, so that any one can be made where it is needed.

The generator is Philox4x32-10, which the library Random123 defines. These functions run as they are on NumPy's
arrays, and in a kernel. A *word* has 32 bits, and is held in a `np.uint64`.
"""

import math
from typing import Any

import numpy as np

Words = tuple[Any, Any, Any, Any]

_ROUNDS = tuple(range(10))
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
_BITS = 32
_LOW_BITS = 2**_BITS - 1

# Taylor's series in x², from the highest power down. They are right to rounding for |x| ≤ π/4.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))


def philox(counter: Words, key: tuple[Any, Any]) -> Words:
    """Return four random words for a counter of four words and a key of two."""
    first, second, third, fourth = counter
    for done in _ROUNDS:
        first_key = (key[0] + done * _KEY_INCREMENTS[0]) & _LOW_BITS
        second_key = (key[1] + done * _KEY_INCREMENTS[1]) & _LOW_BITS
        of_first = first * _MULTIPLIERS[0]
        of_third = third * _MULTIPLIERS[1]
        first = (of_third >> _BITS) ^ second ^ first_key
        second = of_third & _LOW_BITS
        third = (of_first >> _BITS) ^ fourth ^ second_key
        fourth = of_first & _LOW_BITS
    return first, second, third, fourth


def _uniform(word: Any) -> Any:
    """Return a number in (0, 1), which is never either end."""
    return (word + 0.5) * 2.0**-_BITS


def _series(coefficients: tuple[float, ...], square: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * square + coefficient
    return total


def _on_circle(share: Any) -> tuple[Any, Any]:
    """Return the cosine and the sine of 2π·(share − 1/2), by doubling a quarter of that angle twice.

    A CPU's library would take its lanes one at a time, and be most of the generator's cost.
    """
    quarter = (share - 0.5) * (math.pi / 2)
    cosine = _series(_COSINE, quarter * quarter)
    sine = _series(_SINE, quarter * quarter) * quarter
    for _ in range(2):
        doubled_sine = 2.0 * sine * cosine
        cosine = (cosine - sine) * (cosine + sine)
        sine = doubled_sine
    return cosine, sine


def _box_muller(of_radius: Any, of_angle: Any) -> tuple[Any, Any]:
    """Return two independent standard normal numbers from two words. Neither exceeds 6.8."""
    radius = np.sqrt(-2.0 * np.log(_uniform(of_radius)))
    cosine, sine = _on_circle(_uniform(of_angle))
    return radius * cosine, radius * sine


def normals(counter: Words, key: tuple[Any, Any]) -> tuple[Any, ...]:
    """Return four independent standard normal numbers."""
    words = philox(counter, key)
    return (*_box_muller(words[0], words[1]), *_box_muller(words[2], words[3]))
