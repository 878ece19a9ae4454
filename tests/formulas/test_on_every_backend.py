"""A formula means the same on every backend."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.formulas import portable


def backward_euler(source, steps):
    """Of u′ = source(t) − u² from 0, to T = 1, where each step solves a quadratic."""
    u = [0.0]
    for n in range(1, steps + 1):
        known = u[-1] + source(n / steps) / steps
        u.append((np.sqrt(1 + 4 * known / steps) - 1) * steps / 2)
    return u


@pytest.mark.slow
def test_a_switch_that_falls_on_the_steps(backend):
    found = gf.solve(gf.Problem(source="(mod(t, 0.1) < 0.04) - u^2"), "be", 1, 20, backend=backend)
    np.testing.assert_allclose(found.u.ravel(), backward_euler(lambda t: t % 0.1 < 0.04, 20), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expm1", "log1p"])
def test_a_tiny_complex_solution_keeps_its_digits(backend, name):
    """Both functions are z to 13 digits there, so that each step divides u by 1 + τ."""
    start = 3e-14 + 4e-14j
    found = gf.solve(gf.Problem(source=f"-{name}(u)", initial=start), "be", 1, 10, backend=backend)
    np.testing.assert_allclose(found.u.ravel(), start / 1.1 ** np.arange(11), rtol=1e-9)


@given(st.floats(), st.floats())
def test_the_remainder_is_numpys(a, b):
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(portable.mod(np, np.array(a), np.array(b)), np.mod(a, b))


@given(st.floats(-30, 2), st.floats(-3, 3), st.sampled_from(["expm1", "log1p"]))
def test_complex_functions_against_higher_precision(decades, angle, name):
    z = complex(10**decades * np.exp(1j * angle))
    with mpmath.workdps(60):
        exact = complex(getattr(mpmath, name)(mpmath.mpc(z)))
    assert abs(getattr(portable, name)(np, np.array(z)) - exact) <= 1e-14 * abs(exact)
