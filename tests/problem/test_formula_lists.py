"""Lists with a formula for each component: their values against the components one by one, and their cost."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf
from gpufrac.formulas.derivative import derivative
from gpufrac.formulas.features import find_features
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.program import Program
from gpufrac.formulas.separation import separate
from gpufrac.formulas.tree import COMPONENT, FUNCTIONS, OPERATIONS, OPERATORS
from gpufrac.problem.datum import make_data
from gpufrac.problem.parameters import Parameters

# The components of a shape are unevenly spaced in some cases, evenly in others, and alone in the rest.
LINEAR = ["cos(2*k*t)", "cos(3*k*t)", "t^0.5", 2, "cos(-5*k*t)", "t^1.5", "abs(t - 0.3)", -1, "abs(t - 0.6)", "k", 0]
NONLINEAR = [
    *("1 - 2*u^2", "2 - k*u^2", "3 - 4*u^2", "0.5 - 3*u^2", "sin(2*t) - u^3", "t", 1.5),
    *("(t > 0.3) - 2*tanh(u)", "(t > 0.7) - 3*tanh(u)", "-max(u, 0.2)", "sin(3*t) - u^3"),
]
ONE_SHAPE = [f"cos({place + 1}*k*t) - {place / 4}*u^2" for place in range(20)]
COMPLEX = ["1j*u*abs(u)", "2j*u*abs(u)", "sqrt(t) - u", "3*u*abs(u)/10"]
STEPS = [{"tolerance": 1e-7}, {"scheme": "be", "steps": 12}]
_NESTINGS = list(itertools.product(("sin", "cos", "tanh", "atan", "asinh", "erf"), repeat=3))


def formula_data(items):
    operator = gf.Diagonal(-np.ones(len(items)))
    return make_data("source", items, operator, Parameters({"k": [1, 2]}, operator), True, ("u",))


def long_list(length, shapes, ending):
    """Return formulas whose numbers all differ, and which have that many shapes."""
    return [
        "{}({}({}({}*t)/2))".format(*_NESTINGS[place % shapes], 1 + place / length / 10) + ending
        for place in range(length)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("steps", STEPS, ids=["tolerance", "fixed"])
@pytest.mark.parametrize("sources", [LINEAR, NONLINEAR, ONE_SHAPE, COMPLEX], ids=["linear", "u", "one", "complex"])
def test_a_list_matches_its_components_solved_one_by_one(backend, sources, steps):
    rates = -np.arange(1.0, len(sources) + 1)
    initial = [(f"{place}*k/20", f"cos({place}*k)", 0.5)[place % 3] for place in range(len(sources))]

    def solved(part, backend):
        data = {"source": sources[part], "initial": initial[part]}
        if "k" not in str(data):
            data["initial"] = f"{initial[part][0]} + 0*k"
        problem = gf.Problem(gf.Diagonal(rates[part]), 1, parameters={"k": [1, 2]}, **data)
        result = gf.sweep(problem, alpha=0.7, history="final", backend=backend, **steps)
        assert np.all(result["status"] == 1)
        return np.array([result.history(k=k).u[-1] for k in (1, 2)])

    together = solved(slice(None), backend)
    for place in range(0, len(sources), 1 if backend == "numpy" else 4):
        alone = solved(slice(place, place + 1), "numpy")
        np.testing.assert_allclose(together[:, [place]], alone, atol=1e-6 if "tolerance" in steps else 1e-11, rtol=0)


def operations_in(tree):
    return {tree.operation}.union(*map(operations_in, tree.arguments))


@pytest.mark.parametrize("items", [LINEAR, NONLINEAR, ONE_SHAPE, COMPLEX])
def test_the_tree_of_one_component_is_plain(items):
    data = formula_data(items)
    variables = {"t": np.linspace(0, 1, 7), "u": 0.3, "k": 2.0}
    for place, item in enumerate(items):
        tree = data.of_component(place)
        assert COMPONENT not in tree.names
        assert operations_in(tree) <= {"number", "name", *FUNCTIONS, *OPERATORS}
        expected = parse("f", str(item), ["t", "u", "k"]).evaluate(variables)
        np.testing.assert_array_equal(tree.evaluate(variables), expected)


def test_a_single_formula_is_that_of_every_component():
    data = formula_data(["sin(t) - u"] * 3)
    assert data.of_component(2) is data.tree


def test_a_list_at_any_nodes_of_many_variants():
    data = formula_data(LINEAR)
    data.tree = pickle.loads(pickle.dumps(data.tree))
    times = np.linspace(0, 1, 5)
    nodes = np.array([[[4, 0, 4, 10]], [[9, 2, 1, 6]]])
    found = data.at_nodes(times, {"k": np.array([1.0, 2.0])[:, None, None]}, nodes)
    for row, k in enumerate([1.0, 2.0]):
        np.testing.assert_array_equal(found[row], data.values(times, {"k": k})[:, nodes[row, 0]])


def test_each_component_brings_its_own_breaks_and_no_others():
    data = formula_data(["(t > 0.3) - u", "cos(9*t)^2*u", "(t > 0.7) - u", "cos(8*t)^3*u", "abs(t - 0.5)"])
    np.testing.assert_allclose(data.features(1.0, {}).breaks, [0.3, 0.5, 0.7])
    np.testing.assert_allclose(data.features(1.0, {}, np.array([1, 2])).breaks, [0.7])
    assert not len(find_features(data.tree, 1.0, {COMPONENT: np.array([1.0, 3.0]), "u": 1.0}).marks)


@pytest.mark.parametrize(
    ("items", "terms"),
    [
        (["t^0.5", "t^1.5", "t^0.5", *range(40)], 3),
        ([f"{place}*cos(t)" for place in range(40)], 1),
        ([f"cos({place}*t)" for place in range(40)], None),
    ],
)
def test_a_list_separates_where_it_has_few_courses_in_time(items, terms):
    data = formula_data(items)
    found = separate(data.tree, data.places)
    assert (found and len(found)) == terms
    if found:
        variables = data.variables(np.linspace(0, 1, 5), {})
        total = sum(g.evaluate(variables) * phi.evaluate(variables) for g, phi in found)
        assert_close(total, data.tree.evaluate(variables), 1e-15)


@pytest.mark.parametrize("source", [["max(u, 0)", "1j*t"], ["t < 2j", "t"], ["t + (1 < 2j)", "t + (1 < 3j)"]])
def test_a_list_that_orders_complex_numbers_is_refused(source):
    with pytest.raises(gf.InputError, match="compares a complex number"):
        gf.solve(gf.Problem(gf.Diagonal([-1, -2]), 1, source=source), alpha=0.5)


@pytest.mark.slow
def test_formulas_of_one_shape_take_as_many_steps_as_one_formula():
    def count(length):
        tree = formula_data(long_list(length, 1, " - 2*u^3")).tree
        return sum(map(len, Program([tree], [derivative(tree, "u")], [{COMPONENT}, {"t"}, {"u"}]).steps))

    assert count(1000) == count(2)


def test_the_memory_of_a_program_does_not_count_a_branch_as_a_whole_field():
    tree = formula_data(long_list(400, 200, " - u^3")).tree
    assert Program([tree], [derivative(tree, "u")], [{COMPONENT}, {"t"}, {"u"}]).size < 20


@pytest.mark.slow
@pytest.mark.parametrize("steps", [{"tolerance": 1e-3}, {"scheme": "be", "steps": 4}], ids=["tolerance", "fixed"])
@pytest.mark.parametrize("ending", ["", " - u^2"], ids=["linear", "u"])
@pytest.mark.parametrize("formulas_per_shape", [4, None], ids=["many shapes", "one shape"])
def test_the_work_is_linear_in_the_length(monkeypatch, formulas_per_shape, ending, steps):
    products = []

    def multiply(left, right):
        products.append(np.broadcast(left, right).size)
        return np.multiply(left, right)

    def work(length):
        products.clear()
        sources = long_list(length, length // (formulas_per_shape or length), ending)
        initial = [source.replace("*t", "*alpha") for source in long_list(length, length // 4, "")]
        problem = gf.Problem(gf.Diagonal(-np.ones(length)), 1, source=sources, initial=initial)
        gf.solve(problem, alpha=0.7, backend="numpy", **steps)
        return sum(products)

    monkeypatch.setitem(OPERATIONS, "*", multiply)
    assert 0 < work(320) < 6 * work(80)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["", " - u^2"], ids=["linear", "u"])
def test_a_thousand_formulas_take_little_memory(backend, ending):
    def solve(length):
        problem = gf.Problem(gf.Diagonal(-np.ones(length)), 1, source=long_list(length, 10, ending), initial=1)
        gf.solve(problem, alpha=0.7, tolerance=1e-3, backend=backend)

    solve(20)  # which imports and compiles
    tracemalloc.start()
    try:
        solve(1000)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("steps", STEPS, ids=["tolerance", "fixed"])
def test_a_list_on_a_side_of_a_box(backend, steps):
    def solved(value):
        problem = gf.Problem(gf.Diffusion([2, 2, 2], left={"value": value}), 1)
        return gf.solve(problem, alpha=0.7, backend=backend, **steps).u

    listed = solved(["sin(t*y)", "sin(2*t*y)", "t*z", "sin(3*t*y)"])
    assert_close(listed, solved("where(y < 0.5, sin((4*z + 1)/2*t*y), where(z < 0.5, t*z, sin(3*t*y)))"), 1e-7)
