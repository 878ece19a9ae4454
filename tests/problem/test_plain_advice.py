"""Refusals name the true cause, and suggest the right thing or nothing."""

import numpy as np
import pytest

import gpufrac as gf
from gpufrac import checks

LINE = gf.Laplacian(7)
MILLION = {"start": 0.1, "stop": 0.9, "num": 1_000_000}


def refusal(function, *arguments, **keywords):
    with pytest.raises(gf.InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("-u(x, t - k)", "write a delay as u(t - lag), without the coordinates"),
        ("-u(t - u)", "a delay that depends on an unknown"),
        ("-u[t-1]", "Write a delay with round brackets"),
        ("u(0) - u", "u at another place or time"),
        ("-u(x, t)", "write the unknown as plain u"),
        ("-u'", "those in time by `terms`"),
        ("u_t", "those in time by `terms`"),
        ("du/dt", "derivatives in space as u_x"),
        ("laplacian(u)", "derivatives in space as u_x"),
        ("randn()", "no random numbers"),
        ("erfi(x)", "give a callable"),
        ("hill(u)", "not a known function. Choose from"),
    ],
)
def test_a_formula_is_not_talked_into_another_equation(source, words):
    message = refusal(gf.Problem, LINE, source=source, parameters={"k": 1})
    assert words in message
    assert "Did you mean" not in message
    assert "every product" not in message


@pytest.mark.parametrize("source", ["u(1 - u)", "x(1 - x)", "k(1 - u)", "t(1 - t)", "k(t)"])
def test_a_missing_star_is_still_pointed_out(source):
    assert "write every product with *" in refusal(gf.Problem, LINE, source=source, parameters={"k": 1})


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        ("gl", 'write "be"'),
        ("Crank-Nicolson", 'write "cn"'),
        ("bdf3", "Did you mean 'bdf3c'"),
        ("bdf7", "not known. Choose from"),
        ("l2", "not known. Choose from"),
        ("rk4", "not known. Choose from"),
        (0.5, "write alpha=0.5"),
    ],
)
def test_schemes(scheme, words):
    assert words in refusal(gf.solve, gf.Problem(LINE), scheme)
    assert words in refusal(gf.sweep, gf.Problem(LINE), [scheme])


def test_a_callable_receives_what_it_names():
    plane = gf.Laplacian([4, 3])
    for operator, function, formula in (
        (LINE, lambda t: t, "t"),
        (LINE, lambda x: x, "x"),
        (LINE, lambda: 2.0, "2"),
        (plane, lambda y, t: t * y, "t*y"),
    ):
        found, expected = (gf.solve(gf.Problem(operator, source=f), "be", 0.5, 8).u for f in (function, formula))
        np.testing.assert_allclose(found, expected, atol=1e-15)
    np.testing.assert_allclose(
        gf.solve(gf.Problem(gf.Diffusion([4, 3], left=lambda t: t), initial=lambda y: y), "be", 0.5, 8).u,
        gf.solve(gf.Problem(gf.Diffusion([4, 3], left="t"), initial="y"), "be", 0.5, 8).u,
    )


MANY_PROBES = {f"p{k}": {"x": k / 1000} for k in range(1000)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "keys", "words"),
    [
        (7, {"probes": MANY_PROBES, "history": 2000}, "`probes`, with 1,000 probes at 2,000 times"),
        (7, {"probes": MANY_PROBES, "history": "all", "scheme": "be", "steps": 2000}, "`probes`, with 1,000 probes"),
        (1023, {"probes": MANY_PROBES, "history": 2, "scheme": "be", "steps": 8}, "`probes`, with 1,000 probes"),
        (7, {"times": np.linspace(0, 1, 200_000)}, "`times` or `history`, with 200,000 times"),
        (7, {"history": 900_000}, "`times` or `history`, with 900,000 times"),
        (7, {"scheme": "be", "steps": 200_000, "grading": 2}, "steps = 200,000 needs"),
        (20_000, {"representatives": False}, "size = 20,000 unknowns needs"),
    ],
)
def test_a_lack_of_memory_names_its_cause(size, keys, words):
    problem = gf.Problem(gf.Laplacian(size), initial="x")
    assert refusal(gf.sweep, problem, alpha=0.5, fields=False, memory="30MB", **keys).startswith(words)


@pytest.mark.slow
def test_probes_take_memory_only_for_the_steps_that_are_kept():
    problem = gf.Problem(gf.Laplacian(7), initial="x")
    result = gf.sweep(problem, "be", 0.5, 1000, grading=2, probes=MANY_PROBES, history=3, memory="30MB")
    assert result["status"].item() == 1


def test_vast_ranges_are_refused_before_their_values_are_made(monkeypatch):
    monkeypatch.setattr(checks, "spaced", lambda *_: pytest.fail("a range was expanded"))
    words = "gives 1,000,000 × 1,000,000 cases"
    assert f"a × b {words}" in refusal(gf.Problem, source="a*b", parameters={"a": MILLION, "b": MILLION})
    assert f"alpha × a {words}" in refusal(gf.sweep, gf.Problem(source="a", parameters={"a": MILLION}), alpha=MILLION)
    tolerances = MILLION | {"start": 1e-9, "stop": 1e-3}
    assert f"alpha × tolerance {words}" in refusal(gf.sweep, gf.Problem(LINE), alpha=MILLION, tolerance=tolerances)
