"""What is refused of coefficients that vary, derivatives, constraints, point masses and their probes."""

import numpy as np
import pytest

import gpufrac as gf

LINE = gf.Diffusion(20)
MATRIX = gf.Matrix(-np.eye(3))


def system(constraint, operator=None, **keys):
    unknowns = {"u": {"source": "-w", "initial": 1}, "w": {"order": 0, "source": constraint, **keys}}
    return gf.Problem(operator, unknowns=unknowns)


PROBLEMS = [
    (lambda: gf.Problem(LINE, source="u_y"), "source = 'u_y' uses u_y, and the grid has no axis y"),
    (lambda: gf.Problem(gf.Laplacian([4, 4]), source="u_xz"), "uses u_xz, and the grid has no axis z"),
    (lambda: gf.Problem(gf.Diffusion(20, flow="u_y")), "flow = 'u_y' uses u_y, and the grid has no axis y"),
    (lambda: gf.Problem(MATRIX, source="u_x"), "uses u_x, and a matrix"),
    (lambda: gf.Problem(source="laplace(u)"), r"uses laplace\(u\), and a matrix or an ordinary equation"),
    (lambda: gf.Problem(LINE, source="u_xxx"), "uses u_xxx.*order = 0"),
    (lambda: gf.Problem(LINE, source="laplace(u^2)"), "only with the name of an unknown"),
    (lambda: gf.Problem(gf.Diffusion(20, diffusivity="u_xx")), "diffusivity = 'u_xx'.*only first derivatives"),
    (lambda: gf.Problem(gf.Diffusion(20, left={"flux": "u_x"})), "left.flux = 'u_x' uses u_x"),
    (lambda: gf.Problem(gf.Diffusion(20, diffusivity="u"), initial="x - 0.5"), "diffusivity = 'u' is negative"),
    (lambda: gf.Problem(gf.Diffusion(20, diffusivity="u", left=-1)), "diffusivity = 'u' is negative"),
    (lambda: gf.Problem(gf.Laplacian(7, diffusivity="t - 1")), "diffusivity = 't - 1' is negative"),
    (
        lambda: gf.Problem(gf.Diffusion(20, diffusivity="k - u"), initial=1, parameters={"k": [2, 0.5]}),
        "is negative or undefined at the initial data for k = 0.5",
    ),
    (lambda: gf.Problem(gf.Diffusion(20, flow="1/u")), "flow = '1/u' is not finite at the initial data"),
    (lambda: gf.Problem(gf.Diffusion(20, flow="1j*u")), "must be real"),
    (lambda: gf.Problem(gf.Laplacian(7, diffusivity="1 + u")), 'depends on an unknown.*kind = "diffusion"'),
    (lambda: gf.Problem(MATRIX, unknowns={"u": {"operator": {"decay": 1}}}), "unknowns.u.operator"),
    (lambda: gf.Problem(LINE, unknowns={"u": {"operator": {"size": 3}}}), "size = 3 in unknowns.u.operator"),
    (lambda: gf.Problem(LINE, unknowns={"u": {"operator": "1 + u"}}), "must be a table"),
    (lambda: system("w + u - 1"), r"unknowns.w \(order = 0\) does not determine w"),
    (lambda: system("w + w^2 + u"), "does not determine w.*no single solution"),
    (lambda: system("w + u - 1", gf.Laplacian(20, boundary="neumann")), "does not determine w"),
    (lambda: system("w + u - 1", LINE, left={"flux": 0}, right={"flux": 0}), "does not determine w"),
    (lambda: gf.Problem(unknowns={"w": {"order": 0, "source": 1}}), "all have order = 0"),
    (lambda: gf.Problem(LINE, initial="delta(x - 2)"), "point mass at x = 2, outside the domain"),
    (lambda: gf.Problem(LINE, source="delta(t - 0.5)"), "point mass in time"),
    (lambda: gf.Problem(LINE, initial="delta(x^2 - 0.5)"), "one coordinate less a place"),
    (lambda: gf.Problem(LINE, initial="delta(mod(x, 0.25) - 0.1)"), "one coordinate less a place"),
    (lambda: gf.Problem(MATRIX, initial="delta(x)"), "initial = 'delta\\(x\\)'"),
    (lambda: gf.Problem(gf.Diffusion(20, decay="delta(x - 0.5)")), "only initial data and sources"),
]


@pytest.mark.parametrize(("problem", "message"), PROBLEMS)
def test_a_bad_problem_is_refused_by_name(problem, message):
    with pytest.raises(gf.InputError, match=message):
        gf.sweep(problem(), alpha=0.5, backend="numpy")


@pytest.mark.parametrize(
    ("operator", "probes", "message"),
    [
        (LINE, {"s": {"flux": "top"}}, "probes.s.flux = 'top'.*left, right"),
        (MATRIX, {"s": {"flux": "left"}}, "needs an operator with sides"),
        (gf.Laplacian(8, boundary="periodic"), {"s": {"flux": "left"}}, "that is not periodic"),
        (LINE, {"s": {"formula": "2*u"}}, "uses u, which is not a single number"),
        (LINE, {"s": {"formula": "2*centre"}}, "probes.s.formula.*centre"),
        (LINE, {"s": {"formula": "r"}, "r": {"formula": "s"}}, "depends on itself"),
        (LINE, {"s": {"formula": "t", "x": 0.5}}, "the formula as its only key"),
    ],
)
def test_a_bad_probe_is_refused_by_name(operator, probes, message):
    with pytest.raises(gf.InputError, match=message):
        gf.solve(gf.Problem(operator), alpha=0.5, probes=probes)


def test_the_flux_of_an_immobile_unknown_is_refused():
    problem = gf.Problem(LINE, unknowns={"u": {"diffusivity": 0, "source": "u_xx"}})
    with pytest.raises(gf.InputError, match=r"probes\.s\.flux = 'left' measures what A carries"):
        gf.solve(problem, alpha=0.5, probes={"s": {"flux": "left"}})


@pytest.mark.parametrize("scheme", ["cn", "explicit", "bdf2c"])
def test_a_scheme_that_cannot_keep_a_constraint_is_refused(scheme):
    with pytest.raises(gf.InputError, match=f"{scheme}.*order = 0.*be, l1"):
        gf.solve(system("u"), alpha=0.5, scheme=scheme, steps=4)


def test_theory_that_needs_a_fixed_operator_is_refused_or_left_out():
    problem = gf.Problem(gf.Laplacian(7, diffusivity="1 + t"), source=1)
    with pytest.raises(gf.InputError, match="needs a fixed operator, and diffusivity = '1 \\+ t'"):
        gf.max_tau(problem, "explicit", 0.5)
    with pytest.warns(gf.Notice, match="constants = true is left out"):
        gf.sweep(problem, alpha=0.5, scheme="be", steps=4, constants=True)
    result = gf.sweep(problem, alpha=0.5, scheme="be", steps=4)
    assert "max_tau" not in result
    assert 1 <= result["ratio"].item() < 2
