"""What is evident from a formula's tree spares its checks, and nothing else does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.formulas.magnitude import MODERATE, is_moderate
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.tree import FUNCTIONS, OPERATORS, Node, apply, number
from gpufrac.problem.source import SeparableSource

RANGES = {"t": 30.0, "x": 2.0}
ARGUMENTS = {name: count for name, (_, count) in FUNCTIONS.items() if name != "mittag_leffler"}
ARGUMENTS |= {name: 1 if name in ("negative", "positive", "not") else 2 for name in OPERATORS}
LEAVES = [Node("name", value="t"), Node("name", value="x"), *map(number, [0, 1e-200, 0.5, -1, 2, 16, 1e19, 1e300, 1j])]


def random_tree(random, depth):
    if depth == 0 or random.random() < 0.2:
        return LEAVES[random.integers(len(LEAVES))]
    operation = random.choice(list("+-*/^") if random.random() < 0.5 else list(ARGUMENTS))
    return apply(str(operation), *(random_tree(random, depth - 1) for _ in range(ARGUMENTS[operation])))


@given(st.integers(0, 10**6))
def test_a_moderate_formula_is_so_at_every_sample(seed):
    random = np.random.default_rng(seed)
    variables = {"t": np.linspace(-30, 30, 13)[:, None], "x": np.linspace(-2, 2, 9)}
    for tree in (random_tree(random, 3) for _ in range(60)):
        if is_moderate(tree, RANGES):
            values = tree.evaluate(variables)
            assert np.isrealobj(values)
            assert np.all(np.abs(values) <= MODERATE)


@pytest.mark.parametrize("text", ["1/t", "sqrt(x)", "t^-1", "exp(t*x)", "1j*t", "sin(exp(t^3))", "k*t", "x/0"])
def test_formulas_that_may_fail_are_not_moderate(text):
    assert not is_moderate(parse("source", text, ("t", "x", "k")), RANGES)


@pytest.mark.parametrize(
    ("source", "is_sampled_beforehand"),
    [("cos(5*t) * x*(1-x)", False), ("-exp(-t)*x^2/4", False), ("x/(1 + t)", True), ("sin(t + x)", True)],
)
def test_only_a_moderate_product_is_first_sampled_by_the_march(monkeypatch, source, is_sampled_beforehand):
    def unchecked(*arguments, original=SeparableSource.unchecked):
        calls.append(arguments)
        return original(*arguments)

    calls = []
    monkeypatch.setattr(SeparableSource, "unchecked", unchecked)
    gf.solve(gf.Problem(gf.Laplacian(15), source=source), "be", 0.5, 64)
    assert (len(calls) > 1) == is_sampled_beforehand


def test_a_product_whose_shape_would_underflow_is_not_reordered():
    problem = gf.Problem(gf.Laplacian(3), source="1e300*t * (1e-200*x) * (1e-200*x)")
    expected = gf.solve(gf.Problem(gf.Laplacian(3), source="t*x*x"), "be", 0.5, 4).u
    np.testing.assert_allclose(1e100 * gf.solve(problem, "be", 0.5, 4).u, expected, rtol=1e-12)


def test_the_largest_value_of_a_parameter_counts():
    problem = gf.Problem(gf.Laplacian(3), source="exp(k*t)*x", parameters={"k": [1, 2000]})
    with pytest.raises(gf.InputError, match=r"not finite at t = .*k = 2000"):
        gf.sweep(problem, "be", 0.5, 4)
