"""A formula in t as pieces with known Laplace transforms."""

import numpy as np
import pytest

from gpufrac.formulas.parsing import parse
from gpufrac.formulas.pieces import pieces_of

TIMES = np.linspace(0.013, 3, 40)


def tree(text):
    return parse("f", text, ("t", "alpha"))


@pytest.mark.parametrize(
    "text",
    [
        "3",
        "-(1 - t)^3 / sqrt(4*t) + t^alpha",
        "sin(3*t + 1) * cos(t/2)^2",
        "t * exp(2 - t) + sinh(t) - cosh(-t)",
        "sqrt(exp(-t)) + 1 / exp(2j*t)",
        "(t > 1) + (2 >= t) + (t > -1) + (t < 0)",
        "(0.5 < t <= 2) * t^2 * exp(-t)",
        "where(1 < t < 2, t, 0)",
        "where(t < 1 or not t < 2, sin(t), alpha)",
        "where(alpha > 1, 1, t) * (t > alpha)^2",
    ],
)
def test_the_pieces_add_up_to_the_formula(text):
    total = np.zeros(len(TIMES), complex)
    for (power, rate, delay), factor in pieces_of(tree(text), {"alpha": 0.7}).items():
        lags = TIMES[delay < TIMES] - delay
        total[delay < TIMES] += factor * lags**power * np.exp(rate * lags)
    np.testing.assert_allclose(total, tree(text).evaluate({"t": TIMES, "alpha": 0.7}), atol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "1/t",
        "t^9",
        "1 / (1 + t)",
        "exp(-t^2)",
        "sqrt(exp(9j*t))",  # The root jumps between its branches.
        "sqrt(t) * (t > 1)",
        "((t - 0.7) / 1e-3)^3 * (t > 0.7001)",  # Its coefficients would cancel.
        "3*t > 1",
        "sin(t) > 0",
        "1 / (t > 1)",
        "exp(t * (t > 1))",
        "exp(1000 * (t - 1))",  # Its coefficient would underflow, as would the next ones.
        "exp(t - 400)^2",
        "exp(t - 400) * exp(2*t - 400)",
        "exp(1000 - t)",
    ],
)
def test_a_formula_without_such_pieces(text):
    assert pieces_of(tree(text), {}) is None
