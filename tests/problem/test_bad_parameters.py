"""Bad parameters, times and probes are refused before any work, by key and value."""

from pathlib import Path

import pytest

import gpufrac as gf
from gpufrac.operators.sparse import decomposition
from gpufrac.study import local

SWEEP = """
[parameters]
D = [0.1, 1, 2]
rate = [1, 2, 3]
[problem]
source = "rate * x"
initial = 1
[operator]
kind = "laplacian"
size = 7
diffusivity = "D"
[sweep]
scheme = ["be", "cn"]
alpha = { start = 0.1, stop = 0.9, num = 9 }
steps = 100
[output]
times = [0.5, 1]
probes = { centre = { x = 0.5 } }
"""
CHANGES = [
    (
        '"D"',
        '"d"',
        "diffusivity = 'd' uses the name 'd'; here a formula may use only alpha, D, rate, pi. Instead, write D",
    ),
    ('"D"', '"D + x"', "diffusivity = 'D + x' varies in space"),
    ("rate * x", "rate * k", "source = 'rate * k' uses the name 'k'"),
    ("rate * x", "rate(x)", "calls rate, which is not a function"),
    ("rate * x", "x", "parameter rate = [1, 2, 3] is not used"),
    *(
        ("D = [", f'"{name}" = 4\nD = [', f"parameter '{name}' = 4 clashes with {meaning}")
        for name, meaning in {"t": "the time", "T": "the time", "Alpha": "the order", "x": "a coordinate"}.items()
    ),
    *(("D = [", f"{name} = [4]\nD = [", "clashes with a dimension") for name in ("tau", "steps", "q", "time", "probe")),
    ("D = [", '"a/b" = 4\nD = [', "parameter 'a/b' = 4 needs another name"),
    ("rate", "ratio", "parameter ratio = [1.0, 2.0, 3.0] clashes with a variable"),
    ("[1, 2, 3]", '[1, "2j"]', "rate = '2j' is not a real number"),
    ("[1, 2, 3]", "[]", "rate = [] must hold from 1"),
    ("[1, 2, 3]", '"2*D"', "rate = '2*D' may use only constants"),
    ("initial = 1", 'T = "rate"', "T = 'rate' may use only constants"),
    ("steps = 100", 'steps = "100*rate"', "steps = '100*rate' may use only constants"),
    ("[0.1, 1, 2]", "[0.1, -1, 2]", "diffusivity = 'D' fails for D = -1: diffusivity = -1.0 must be greater than 0"),
    ('"D"', '"D + 1/(rate - 2)^2"', "fails for D = 0.1, rate = 2"),
    ('"D"', '"D * abs(alpha - 0.4)"', "fails for alpha = 0.4, D = 0.1"),
    ('"D"', '"D * 1e307"', "diffusivity = 1e+306 give eigenvalues beyond 1e308"),
    ("initial = 1", 'initial = "1/(D*rate - 2)"', "is not finite at x = 0.125, D = 1, rate = 2"),
    ("rate * x", "x / (t - 0.37*rate^3/8)", "is not finite at t = 0.37, rate = 2"),
    ("rate * x", "t^((rate - 2)^2 - 0.5)", "is not finite at t = 0, rate = 2"),
    ("rate * x", "sin(t*x) / (rate - 2)", "rate = 2 (it is"),
    ("size = 7", 'size = "4*rate"', "size = '4*rate' changes the grid from case to case"),
    ("size = 7", 'size = 7\nlength = "alpha"', "set fields = false"),
    ("[0.5, 1]", "[0.5, 1.25]", "times holds 1.25, which is beyond T = 1"),
    ("[0.5, 1]", "-1", "times holds -1, which is before the start"),
    ("[0.5, 1]", "[0.5, 1]\nhistory = 33", "history = 33 and `times`"),
    ("times = [0.5, 1]", 'history = "none"', "leaves the probes no times"),
    ("times = [0.5, 1]", 'fields = "no"', "fields = 'no' must be true or false"),
    ("x = 0.5", "x = 1.5", "probes.centre = { x = 1.5 }: x = 1.5 is outside the domain; choose x from 0 to 1"),
    ("x = 0.5", 'x = "D"', "probes.centre = { x = D }: x = 2 is outside the domain"),
    ("x = 0.5", "x = 0.5, y = 1", "probes.centre = {'x': 0.5, 'y': 1} must be { x = 0.5 }, { flux = "),
    ("x = 0.5", "index = 7", "probes.centre.index = 7 must be a whole number from 0 to 6"),
    ("x = 0.5", 'integral = "t"', "probes.centre.integral = 't' uses the name 't'"),
    ("x = 0.5", 'x = 0.5, of = "v"', "probes.centre.of = 'v' is not known"),
    ("{ x = 0.5 }", "0.5", "probes.centre = 0.5 must be"),
    ('"D"', "[1, 2]", 'diffusivity = [1, 2] must be one number. To sweep it, write diffusivity = "k"'),
    ("steps = 100", "steps = 100\nk = [1, 2]", "An axis of your own goes in [parameters]"),
    ("D = [", "β = 2\nD = [", 'in quotes, as in "β" = 2'),
    ("centre", "D", "probes.D = {'x': 0.5} clashes with an axis"),
    ("centre", '"a\\nb"', "probe 'a\\nb' needs another name"),
]


@pytest.mark.parametrize(("old", "new", "words"), CHANGES, ids=[new for _, new, _ in CHANGES])
def test_a_bad_sweep_file(cli, monkeypatch, old, new, words):
    monkeypatch.setattr(local, "run_batch", None)
    Path("s.toml").write_text(SWEEP.replace(old, new))
    refused = cli("run", "s.toml")
    assert refused.code == 2
    assert words in refused.err
    assert not Path("s.h5").exists()


def test_a_bad_grid_is_named():
    problem = gf.Problem(gf.Laplacian("n/2", length="n"), initial=1, parameters={"n": [8, 4, 5]})
    with pytest.raises(gf.InputError, match=r"size = 'n/2' fails for n = 5: size = 2\.5 must be a whole number"):
        gf.sweep(problem, "be", 0.5, 4, fields=False)
    problem = gf.Problem(gf.Laplacian(3, length="n"), parameters={"n": [8, 4]})
    with pytest.raises(gf.InputError, match=r"for n = 4: probes\.a = \{ x = 5\.0 \}: x = 5 is outside"):
        gf.sweep(problem, "be", 0.5, 4, fields=False, probes={"a": {"x": 5}})


@pytest.mark.parametrize(("values", "x"), [([1, -1], 0.5), ([1, 2], 1.5)])
def test_a_matrix_is_not_decomposed_first(monkeypatch, values, x):
    monkeypatch.setattr(decomposition, "decompose", None)
    operator = gf.Matrix([[-2, 1], [1, -2]], points=[0, 1], diffusivity="D")
    with pytest.raises(gf.InputError, match=r"D = -1|outside the mesh"):
        gf.sweep(gf.Problem(operator, parameters={"D": values}), "be", 0.5, 4, probes={"a": {"x": x}})


def test_one_case_needs_single_values():
    problem = gf.Problem(gf.Diagonal(["-k"]), parameters={"k": [1, 2]})
    for call in (lambda: gf.solve(problem, "be", 0.5, 4), lambda: gf.exact(problem, 0.5, 1)):
        with pytest.raises(gf.InputError, match=r"k = \[1, 2\] must be a single value"):
            call()


def test_the_imaginary_unit_is_no_parameter():
    with pytest.raises(gf.InputError, match="clashes with the imaginary unit"):
        gf.Problem(gf.Diagonal(["-j"]), source="j", parameters={"j": 2})
