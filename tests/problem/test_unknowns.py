"""How nonlinear equations and systems are stated, and what is refused."""

import math

import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf

LINE = gf.Laplacian(5)


def solved(problem, **options):
    return gf.solve(problem, "l1", 0.6, 6, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        lambda t, x, u, rate: rate * u - u**3 + t * x,
        lambda u, rate, x, t: rate * u - u**3 + t * x,
        lambda time, place, *, u: 2 * u - u**3 + time * place,
        lambda t, x, u: np.add(np.multiply(u, 2 - u * u, out=u), t * x),  # it may write to what it is given
    ],
)
@pytest.mark.parametrize("size", [5, 20])
def test_a_callable_receives_what_it_names(backend, source, size):
    problems = (
        gf.Problem(gf.Laplacian(size), source=one, initial="rate*x", parameters={"rate": 2})
        for one in (source, "rate*u - u^3 + t*x")
    )
    assert_close(*(solved(problem, backend=backend).u for problem in problems), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        lambda t, y: [t - y[0] ** 2],
        lambda t, y: t - y**2,
        lambda t, y=0.0: t - y**2,
        lambda s, state: s - state[0] ** 2,
        lambda t, u: t - math.pow(u, 2),
        lambda *both: both[0] - both[1] ** 2,
    ],
)
def test_an_ordinary_function_is_called_as_by_solve_ivp(source):
    found = solved(gf.Problem(source=source, initial=1))
    assert found.u.shape == found.t.shape
    assert_close(found["u"], solved(gf.Problem(source="t - u^2", initial=1)).u, 1e-12)


def test_a_list_of_initial_values_gives_components():
    listed = gf.Problem(source=lambda t, y, k: [y[1], -k * y[0]], initial=[1, "k"], parameters={"k": [2, 3]})
    unknowns = {"x": {"source": "y", "initial": 1}, "y": {"source": lambda x: -3 * x, "initial": 3}}
    assert_close(gf.sweep(listed, "l1", 0.6, 6).history(k=3).u, solved(gf.Problem(unknowns=unknowns)).u, 1e-12)


def test_an_ordinary_equation_may_be_linear():
    for source in ("t", lambda t: t):
        found = gf.solve(gf.Problem(T=2, source=source, initial=1), alpha=1)
        assert_close(found.u, 1 + found.t**2 / 2, 1e-10)
    assert gf.exact(gf.Problem(source=1), 0.5, [1, 4]) == pytest.approx(np.array([1, 2]) / math.gamma(1.5))
    assert gf.exact(gf.Problem(source="-u^2", initial=1), 1, 3) == pytest.approx(0.25, abs=1e-12)


@pytest.mark.parametrize("source", [["t", "cos(k*t)", 2], ["-u^2", "t - k*u", "1j"]])
@pytest.mark.parametrize("operator", [gf.Diagonal([-1, -2, -3]), gf.Matrix(matrix=np.diag([-1, -2, -3]))])
def test_each_component_may_have_its_own_formula(operator, source):
    initial, parameters = ["k", "alpha", 0.5], {"k": [1, 2]}
    found = gf.sweep(gf.Problem(operator, source=source, initial=initial, parameters=parameters), "l1", 0.6, 6)
    for place, (f, v) in enumerate(zip(source, initial, strict=True)):
        alone = gf.Problem(gf.Diagonal([-1 - place]), source=f, initial=f"{v} + 0*k", parameters={"k": 2})
        assert_close(found.history(k=2).u[:, place], solved(alone).u[:, 0], 1e-12)


def test_a_source_of_a_system_may_be_a_table_or_an_array():
    def with_sources(first, second):
        return gf.Problem(LINE, unknowns={"a": {"source": first}, "b": {"source": second}, "c": {"source": "a*b"}})

    found = solved(with_sources({"times": [0, 1], "values": [1, 3]}, np.arange(1, 6) / 6))
    assert_close(found.u, solved(with_sources("1 + 2*t", "x")).u, 1e-13)


@pytest.mark.slow
def test_a_complex_unknown_makes_the_system_complex():
    found = gf.solve(gf.Problem(unknowns={"z": {"source": "1j*z", "initial": 1}, "r": {"source": "abs(z)"}}), alpha=1)
    assert_close(found.u, np.transpose([np.exp(1j * found.t), found.t]), 1e-8)


def one(**keys):
    return {"unknowns": {"v": keys}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"source": "u - w"}, "uses the name 'w'"),
        ({"source": "U"}, "write u"),
        ({"initial": "u"}, "only in a source"),
        (one(source="u*v"), r"unknowns\.v\.source = 'u\*v' uses the name 'u'"),
        (one(source=lambda t, x, v, w: v), "names w, which is not known"),
        (one(source=lambda u: u), "names u, which is not known"),
        ({"source": lambda u: u[:2]}, r"shape \(2,\)"),
        ({"source": lambda u: None}, "returned None"),
        ({"operator": None, "source": lambda t, y: [y[0]] * 3, "initial": [1, 2]}, r"array of shape \(2,\)"),
        ({"operator": None, "source": lambda t, y: y[0], "initial": [1, 2]}, r"array of shape \(2,\)"),
        ({"operator": None, "source": lambda t, y: y[2], "initial": [1, 2]}, r"failed when called as source\(t, y\)"),
        ({"operator": None, "source": lambda u: math.log(u)}, "failed when called"),
        ({"operator": None, "source": "x*u"}, "uses the name 'x'"),
        ({"operator": None, "initial": []}, "must hold from 1"),
        ({"source": "log(u)"}, r"not finite at the initial data \(it is -inf at x = 0\.16+7, u = 0\)"),
        ({"source": "sqrt(u - k)", "initial": 1, "parameters": {"k": [0, 2]}}, "u = 1, k = 2"),
        ({"source": "max(u, 0) + 1j"}, "compares a complex number"),
        ({"source": "u / sqrt(t)", "initial": 1, "scheme": "cn"}, "keep to be"),
        ({"source": "-u", "scheme": "pcdg"}, "does not support a source in u"),
        ({"source": "-u", **one()}, r"give it in \[unknowns\.NAME\]"),
        ({"unknowns": {}}, "1 to 100 names"),
        ({"unknowns": {"v": "-v"}}, "must be a table"),
        ({"unknowns": {"t": {}}}, "clashes with the time"),
        ({"unknowns": {"x": {}}}, "clashes with a coordinate"),
        ({"unknowns": {"p": {}}}, "clashes with a dimension"),
        ({"unknowns": {"2v": {}}}, "needs another name"),
        ({**one(), "parameters": {"v": 1}}, "name of a parameter"),
        (one(sorce="v"), "source"),
        (one(order=4.5), r"unknowns\.v\.order = 4\.5 is out of range"),
        (one(order=1, terms=[{"order": 1}]), "only one of the two"),
        (one(terms=[{"order": 1, "weight": 0}]), r"unknowns\.v\.terms"),
        (one(diffusivity=-1), "0 or greater"),
        ({**one(diffusivity="k"), "parameters": {"k": [1, -1]}}, "k = -1"),
        ({"operator": None, **one(diffusivity=1)}, "there is none"),
        ({"operator": gf.Diagonal([-1, -2]), "source": ["t", "u", 1]}, "one for each of the 2 components"),
        ({"unknowns": {"a": {}, "b": {}}, "probes": {"k": {"x": 0.5}}}, "which unknown it is of: a, b"),
        ({**one(), "probes": {"k": {"x": 0.5, "of": "V"}}}, "which unknown"),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, keys, words):
    monkeypatch.setattr("gpufrac.study.local.run_batch", None)
    keys = {"operator": LINE} | keys
    scheme, probes = keys.pop("scheme", "be"), keys.pop("probes", None)
    with pytest.raises(gf.InputError, match=words):
        (gf.sweep if "parameters" in keys else gf.solve)(gf.Problem(**keys), scheme, 0.5, 4, probes=probes)


def test_the_theory_is_for_linear_equations():
    problem = gf.Problem(LINE, source="-u^3")
    with pytest.raises(gf.InputError, match="no such theorem"):
        gf.max_tau(problem, "cn", 1.5)
    with pytest.warns(gf.Notice, match="linear equation"):
        assert not {"max_tau", "sector_bound", "gain_Au_lower"} & set(gf.sweep(problem, "be", 0.5, 4, constants=True))
    with pytest.raises(gf.InputError, match="a formula for each unknown: v"):
        gf.sweep(gf.Problem(LINE, **one()), "be", 0.5, 4, reference="t")
