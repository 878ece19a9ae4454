"""Formulas, callables, arrays, and the recognition of separable sources."""

import numpy as np
import pytest
from helpers import assert_close, assert_same_results
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.separation import separate
from gpufrac.problem.equation import Equation
from gpufrac.problem.variants import Variants
from gpufrac.schemes import SCHEMES


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2*x^2 + 1", 19),
        ("2^-1", 0.5),
        ("(x > 1) - (x > 2) + (1 < x <= 3)", 1),
        ("(x > 1) & (x < 2) | (x == 3)", 1),
        ("where(x > 1 and not x > 5, gamma(x), 0)", 2),
        ("abs(x + 4j)", 5),
        ("−α × x²", -4.5),
        ("Sin(π/2) + 1.5D+01", 16),
        ("1 +\n x", 4),
    ],
)
def test_formula_values(text, value):
    assert parse("f", text, ["x", "alpha"]).evaluate({"x": 3.0, "alpha": 0.5}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('true')", "use only numbers"),
        ("x.real", "use only numbers"),
        ("open(x)", "not a known function"),
        ("sine(x)", "Did you mean 'sin"),
        ("y", "may use only x"),
        ("T*x", "may use only x"),
        ("2x", "every product with *"),
        ("2πx", "every product with *"),
        ("0,5*x", "decimals with a point"),
        ("sin(x, 1)", "it takes 1"),
        ("x > 0 & x < 1", "brackets"),
        ("x # + 1", "comments"),
        ("9^9^9^9", "not finite"),
        ("1" + "0" * 400, "beyond 1e308"),
        ("1/(x - 0.5)", "not finite at x = 0.5"),
        ("log(t - 0.5) * x", "not finite at t ="),
        ("where(log(x - 0.5) > 0, 1, 0)", "not finite"),
        ("1j*x < 1", "complex"),
        ("-" * 9000 + "x", "nested"),
        ("x+" * 6000 + "x", "longer than"),
        ("", "not a formula"),
        ("x.^2", "Leave out the dot"),
        ("sin(x).*t", "Leave out the dot"),
        ("exp(1i*x)", "with j"),
        ("exp(i*x)", "as 1j"),
        ("x > 0 && x < 1", "`and`"),
        ("x ~= 1", "!="),
        ("np.sin(x)", "Leave out the module"),
        ("math.pi * x", "Leave out the module"),
        ("e^x", "exp(x)"),
        ("heaviside(x)", "(x > 0)"),
        ("x(1-x)", "every product with *"),
        ("(1-x)(1+x)", "every product with *"),
        ("2(1-x)", "every product with *"),
        ("t % 2", "mod(a, b)"),
        ("1 if x > 0 else 2", "where("),
        ("|x - 1|", "abs(x)"),
        ("Sin[x]", "round brackets"),
        ("sin^2(x)", "sin(x)^2"),
        ("sech(x)", "1/cosh"),
        ("u - v^3", "uses the name"),
        ("mittag_leffler(x)", "2 or 3"),
        ("mittag_leffler(x, 3)", "0.05 <= alpha <= 2"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas(text, words):
    with pytest.raises(gf.InputError) as refused:
        gf.sweep(gf.Problem(gf.Laplacian(3), source=text), "be", 0.5, 4)
    assert str(refused.value).startswith("source = ")
    assert words in str(refused.value)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("cos(5*t) * x*(1-x)", 1),
        ("x * t^alpha / (1 + x) / (1 + t)", 1),
        ("t*x + t*x^2 - exp(t)*x + 1", 3),
        ("sin(x - 2*t)", 2),
        ("(t + x)^2", 4),
        ("exp(-t - x)", 1),
        ("where(t < 0.5, x, 0)", 1),
        ("cos(t) * x^alpha", 1),
        ("x^alpha", 1),
        ("cos(t*x)", None),
        ("x < t", None),
        ("exp(-((t - 0.37)/1e-4)^2) * ((1e4 + t + x) - (1e4 + 0.37))^4 * ((t + 1e3*x) - 0.37)^0", None),
        ("exp(x - 1000*exp(-((t - 0.37)/1e-3)^2) + 700) * exp(-700)", 1),
        ("exp(800*exp(-((t - 0.37)/1e-3)^2) - 200*(1 + x))", None),
        ("exp(2000*(t - x - 1))", None),
        ("(1e9 + t)*(1 + x) - 1e9*(1 + x)*cos(0*t)", None),
    ],
)
def test_separable_sources_are_recognised(text, terms):
    source = Equation(gf.Problem(gf.Laplacian(9), source=text), Variants({"alpha": np.array([0.5])})).source
    assert source.separable == (terms is not None)
    assert terms is None or source.width <= terms


formulas = st.recursive(
    st.sampled_from(["t", "x", "alpha", "2", "cos(t)", "(x < 0.5)"]),
    lambda inner: (
        st.tuples(
            st.sampled_from(
                ["({}+{})", "({}-{})", "({}*{})", "({}/(2+t))+{}", "where(t<0.5,{},{})", "where(x<0.5,{},{})"]
            ),
            inner,
            inner,
        )
        | st.tuples(st.sampled_from(["(-{})", "({})^2", "sin({})", "cos({})", "exp(({})/9)"]), inner)
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=7,
)


@given(st.lists(formulas, min_size=10, max_size=10))
def test_a_separated_formula_has_the_same_values(texts):
    variables = {"t": np.linspace(0, 1, 5)[:, None], "x": np.linspace(0, 1, 4), "alpha": 0.7}
    for tree in (parse("f", text, variables) for text in texts):
        if terms := separate(tree, "xy"):
            assert all("x" not in g.names and "t" not in phi.names for g, phi in terms)
            total = sum(g.evaluate(variables) * phi.evaluate(variables) for g, phi in terms)
            assert np.allclose(total, tree.evaluate(variables), rtol=1e-11, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, [2, 3]], ids=str)
@pytest.mark.parametrize("steps", [3, 90])
def test_every_form_of_data_gives_the_same_result(backend, q, steps):
    operator, x = gf.Laplacian(6, diffusivity=0.002), np.arange(1, 7) / 7
    separable = gf.Problem(operator, source="cos(3*t)*x + t", initial="x^2", velocity=2)
    general = gf.Problem(operator, source=lambda t, x: np.cos(3 * t) * x + t, initial=x**2, velocity=lambda x: 2)
    expected, found = (
        gf.sweep(problem, [name for name in SCHEMES if "radau" not in name], [0.6, 1.2], steps, q=q, backend=backend)
        for problem in (separable, general)
    )
    assert_same_results(found, expected, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["t^alpha * x", "cos(t) * x^alpha + t", "cos(alpha*t*x)", "cos(t*x)"])
@pytest.mark.parametrize("initial", ["x", "x^alpha"])
def test_data_that_depend_on_alpha(backend, source, initial):
    def solved(alphas, text):
        problem = gf.Problem(
            gf.Laplacian(5),
            source=text(source),
            initial=text(initial),
            velocity=text("alpha" if initial != "x" else "1"),
        )
        return gf.sweep(problem, ["bdf2", "bdf2c", "l1"], alphas, 70, backend=backend)

    together = solved([1.4, 0.3, 0.8], str)
    for alpha in (0.3, 1.4):
        alone = solved(alpha, lambda text, alpha=alpha: text.replace("alpha", str(alpha)))
        assert_same_results(together.sel(alpha=[alpha]), alone, 1e-11)


@pytest.mark.parametrize(("source", "rows"), [("cos(t)*x + t", 4), ("cos(t*x)", 2 + 201)])
def test_a_source_is_transformed_once_for_all_cases(monkeypatch, source, rows):
    transformed, transform = [], NumpyBackend.transform

    def counting(self, kind, values, axis, inverse):
        transformed.append(len(values))
        return transform(self, kind, values, axis, inverse)

    monkeypatch.setattr(NumpyBackend, "transform", counting)
    gf.sweep(
        gf.Problem(gf.Laplacian(15), source=source), ["be", "l1", "cn"], [0.2, 0.4, 0.6], 200, history="none", threads=1
    )
    assert sum(transformed) == rows


def test_a_table_is_interpolated():
    times, x = np.array([-1, 0.3, 1.0]), np.arange(1, 5) / 5
    table = gf.Problem(gf.Laplacian(4), source={"times": times, "values": np.abs(times - 0.3)[:, None] * x})
    formula = gf.Problem(gf.Laplacian(4), source="abs(t - 0.3) * x")
    assert_close(gf.solve(table, "cn", 0.5, 33).u, gf.solve(formula, "cn", 0.5, 33).u, 1e-13)
    with pytest.raises(gf.InputError, match="never extrapolated"):
        gf.Problem(gf.Laplacian(4), T=2, source={"times": times, "values": times})


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"initial": [1, 2]}, "one value for each unknown"),
        ({"initial": [1, np.nan, 2]}, "must be finite"),
        ({"initial": "t"}, "may use only x, alpha, pi"),
        ({"source": lambda s: s}, r"called as source\(t, x\)"),
        ({"source": lambda t, x: x[:2]}, "shape"),
        ({"source": lambda t, x: 1j if t == 1 else 1}, "complex only at some times"),
        ({"initial": "v.csv"}, "file ="),
    ],
)
def test_bad_data(data, words):
    with pytest.raises(gf.InputError, match=words):
        gf.solve(gf.Problem(gf.Laplacian(3), **data), "be", 0.5, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "exp(-(t-500)^2)*exp(-(x-500)^2)*(x-t)^4",
        "(abs(t - 500) < 3)*(abs(x - 500) < 3)*(x-t)^4",
        "1e-3 + exp(-(t-500)^2)*exp(-(x-500)^2)*(x-t)^4",
    ],
)
def test_terms_that_cancel_during_a_pulse_are_not_separated(source):
    tree, operator = parse("f", source, "tx"), gf.Laplacian(999, length=1000)
    found, expected = (
        gf.solve(gf.Problem(operator, T=1000, source=given), "be", 0.5, 1000, history=9).u
        for given in (source, lambda t, x: tree.evaluate({"t": t, "x": x}))
    )
    assert_close(found, expected, 1e-12)


def test_a_constant_formula_serves_for_a_number(cli):
    def sweep(length, angle, size, final_time, alpha, tau, p, history, threads):
        problem = gf.Problem(gf.Laplacian(size, length=length, angle=angle), T=final_time, source="x")
        alphas = {"start": alpha, "stop": 1, "num": size}
        return gf.sweep(problem, "be", alphas, tau=tau, p=p, history=history, threads=threads)

    found = sweep("2*pi", "-pi/8", "0.3/0.1", "sqrt(4)", "2/3", "1/64", ["3/2", "inf"], "2^3 + 1", "2 - 1")
    expected = sweep(2 * np.pi, -np.pi / 8, 3, 2, 2 / 3, 1 / 64, [1.5, np.inf], 9, 1)
    assert_same_results(found, expected, 0)
    assert found.sel(alpha="5/6")["ratio"].shape == (1, 1, 2, 1)


@pytest.mark.parametrize(
    ("length", "words"),
    [
        ("2*x", "uses the name 'x'"),
        ("1/0", "finite"),
        ("2j", "not a real number"),
        ("2pi", "product"),
        ("1 - 2", "than 0"),
    ],
)
def test_bad_constant_formulas(length, words):
    with pytest.raises(gf.InputError, match=f"length = .*{words}"):
        gf.Problem(gf.Laplacian(3, length=length))
