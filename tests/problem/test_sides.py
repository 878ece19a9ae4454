"""Data on the sides, with every engine and route, against direct stepping; and bad domains."""

import direct
import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf
from gpufrac.schemes import SCHEMES

SIZE, H = 12, 1 / 12
X = (np.arange(SIZE) + 0.5) * H


def by_hand(flow):
    """K and the two inflows, for a value on the left and a flux on the right."""
    stiffness = direct.second_difference(SIZE, H, "neumann") + flow / (2 * H) * (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))
    stiffness[0, 0] += 2 / H**2 + flow / (2 * H)
    stiffness[-1, -1] += flow / (2 * H)
    return stiffness, np.eye(SIZE)[0] * (2 / H**2 + flow / H), np.eye(SIZE)[-1] * (1 / H - flow / 2)


@pytest.mark.slow
@pytest.mark.parametrize("flow", [0, 3])
@pytest.mark.parametrize("source", ["x*t", "cos(x*t)"])
@pytest.mark.parametrize(("scheme", "alpha"), [("be", 0.4), ("bdf2", 1.3), ("cn", 0.7), ("l1", 1.5), ("explicit", 1)])
def test_schemes_and_their_norms(scheme, alpha, source, flow, backend):
    final_time, steps = 0.05 if scheme == "explicit" else 0.3, 40
    operator = gf.Diffusion(SIZE, flow=flow, left="cos(9*t)", right={"flux": "1 + t"})
    problem = gf.Problem(operator, final_time, source=source, initial="x", velocity=1)
    result = gf.sweep(problem, scheme, alpha, steps, q=[2, 3], history="all", backend=backend)
    t, (stiffness, left, right) = np.linspace(0, final_time, steps + 1)[:, None], by_hand(flow)
    f, inflow = X * t if source == "x*t" else np.cos(X * t), np.cos(9 * t) * left + (1 + t) * right
    u, Au, dtu = direct.with_matrices(scheme, alpha, final_time, stiffness, np.eye(SIZE), f + inflow, X, X**0)
    assert_close(result.history().u, u.real, 1e-11)
    for q in (2, 3):
        norm, own = direct.lq(q, H), result.sel(q=q)
        assert_close(own[f"history/steps_{steps}/Au_norm"].ravel(), norm(Au + inflow), 1e-10)
        for name, value in direct.statistics(
            scheme, alpha, final_time / steps, 2, norm, u, Au + inflow, dtu, f
        ).items():
            assert own[name].item() == pytest.approx(value, rel=1e-10), name


STEPS = [{"scheme": name, "steps": 24} for name in SCHEMES if name not in ("radau", "explicit")]
STEPS += [{"scheme": "l1", "steps": 24, "grading": 2}, {"tolerance": 1e-10}]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufrac.Notice")
@pytest.mark.parametrize("steps", STEPS, ids=lambda keys: "-".join(map(str, keys.values())))
def test_the_nodes_and_the_nonlinear_engines_agree_with_the_modes(steps):
    def solved(flow=0, source="x*t"):
        operator = gf.Diffusion(SIZE, flow=flow, left="1 + sin(3*t)", right={"transfer": 2, "value": "t^2"})
        problem = gf.Problem(operator, source=source, initial="1 - x^2", velocity="x")
        return gf.sweep(problem, alpha=[0.6, 1.2], **steps, history=4, probes={"edge": {"x": 0.99}}, q=[2, np.inf])

    expected = solved()
    assert "route" not in expected.attrs
    for found in (solved(flow=1e-14), *[solved(source="x*t + 1e-14*u")] * (steps.get("scheme") != "pcdg")):
        assert "factorisations" in found.attrs["route"]
        for alpha in expected["alpha"][(expected["status"] == 1).ravel()]:
            ours, theirs = found.history(alpha=alpha), expected.history(alpha=alpha)
            assert ours.status == "ok"
            assert_close(ours.u, theirs.u, 1e-10)
            assert_close(ours.probes["edge"], theirs.probes["edge"], 1e-10)
            for name in ("norm_u", "norm_Au", "norm_dtu", "norm_f"):
                pair = (own.sel(alpha=alpha, q=2)[name] for own in (found, expected))
                np.testing.assert_allclose(*pair, rtol=1e-3 if "tolerance" in steps else 1e-9)


def test_norms_to_a_tolerance_count_the_sides_with_the_operator():
    """u = t·(1 + x) is exact in the cells, with Au = 0; and u = t + x²/2 is exact but for a constant, with Au = 1."""
    line = gf.Problem(gf.Diffusion(9, left="t", right={"flux": "t"}), source="1 + x")
    result = gf.sweep(line, alpha=1, p=1, q=1)
    assert result["norm_f"].item() == pytest.approx(1.5) == result["norm_dtu"].item()
    assert not result["norm_Au"].item() > 1e-9
    result = gf.sweep(gf.Problem(gf.Diffusion(9, left={"flux": 0}, right={"flux": 1}), initial="x^2/2"), alpha=1)
    assert (result["norm_Au"].item(), result["norm_f"].item()) == (pytest.approx(1), 0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [[10], [6, 3]])
@pytest.mark.parametrize("source", [0, "-u^3"])
def test_a_table_a_file_a_callable_and_a_formula_agree(tmp_path, size, source):
    (tmp_path / "inlet.csv").write_text("time,concentration\n0,0\n0.25,1\n1,1\n")
    ramp = (lambda t, x: min(4 * t, 1)) if len(size) == 1 else (lambda t, x, y: min(4 * t, 1))
    data = ["min(4*t, 1)", {"times": [0, 0.25, 1], "values": [0, 1, 1]}, {"file": tmp_path / "inlet.csv"}, ramp]
    probes, found = {"inlet": dict(zip("xy", [0, 0.5][: len(size)], strict=False))}, []
    for datum in data:
        problem = gf.Problem(
            gf.Diffusion(size, left={"value": datum}), source=source, breaks=[0.25] if callable(datum) else None
        )
        found.append(gf.solve(problem, alpha=0.5, tolerance=1e-10, history=9, probes=probes))
        assert_close(found[-1].u, found[0].u, 1e-10)
        np.testing.assert_allclose(found[-1].probes["inlet"], np.minimum(4 * found[0].t, 1), atol=1e-14)


@pytest.mark.slow
def test_a_short_pulse_on_a_side_is_found():
    operator = gf.Diffusion(8, flow="x*(1 - x)", left={"flux": "1e6*(0.3 < t < 0.300001)"}, right={"flux": 0})
    for source in (0, "0*u"):
        found = gf.solve(gf.Problem(operator, source=source), alpha=1, history="final", probes={"m": {"integral": 1}})
        assert found.probes["m"][-1] == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [[9], [5, 4]])
@pytest.mark.parametrize(
    "steps", [pytest.param({"tolerance": 1e-10}, marks=pytest.mark.slow), {"scheme": "bdf2c", "steps": 16}]
)
@pytest.mark.parametrize("source", ["c*x", "c*x - u^2"])
def test_parameters_in_every_key_give_the_single_solves(size, steps, source):
    def problem(**parameters):
        flow = ["v", 0][: len(size)]
        sides = {"left": {"transfer": "k", "value": "c*t^alpha + 1"}, "right": {"flux": "c"}}
        operator = gf.Diffusion(size, diffusivity="where(x < v/4, k, 1)", flow=flow, decay="k*x", **sides)
        return gf.Problem(operator, source=source, parameters=parameters)

    keys = {"history": 3, "probes": {"near": dict(zip("xy", ["k/100", 0.4][: len(size)], strict=False))}, **steps}
    result = gf.sweep(problem(k=[0.5, 2], v=[0, 1.5], c=[1, -1]), alpha=[0.5, 0.9], **keys)
    for k, v, c, alpha in [(0.5, 0, 1, 0.9), (2, 1.5, -1, 0.5), (0.5, 1.5, -1, 0.9)]:
        ours, alone = result.history(k=k, v=v, c=c, alpha=alpha), gf.solve(problem(k=k, v=v, c=c), alpha=alpha, **keys)
        assert_close(ours.u, alone.u, 1e-10)
        assert_close(ours.probes["near"], alone.probes["near"], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("own", [{"value": 2}, {"transfer": "k", "value": 2}])
@pytest.mark.parametrize("size", [[10], [6, 5]])
def test_each_unknown_may_have_its_own_sides(own, size):
    place = dict(zip("xy", [0.01, 0.5][: len(size)], strict=False))
    unknowns = {"a": {"source": "k"}, "b": {"left": own, "diffusivity": 0.5}, "c": {"initial": 3, "diffusivity": 0}}
    problem = gf.Problem(gf.Diffusion(size, left="t"), unknowns=unknowns, parameters={"k": [1, 4]})
    probes = {name: place | {"of": name} for name in "abc"}
    found = gf.sweep(problem, "be", 0.5, 8, probes=probes, history="all").history(k=4)
    halved = own | ({"transfer": 2} if "transfer" in own else {})
    alone = [
        gf.Problem(gf.Diffusion(size, left="t"), source=4),
        gf.Problem(gf.Diffusion(size, diffusivity=0.5, left=halved)),
    ]
    for row, (name, single) in enumerate(zip("ab", alone, strict=True)):
        expected = gf.solve(single, "be", 0.5, 8, probes={name: place})
        assert_close(found.u[:, row], expected.u, 1e-11)
        assert_close(found.probes[name], expected.probes[name], 1e-11)
    np.testing.assert_allclose(found.probes["c"], 3, rtol=1e-12)


def test_a_changed_side_is_not_resumed(tmp_path):
    def run(**keys):
        gf.sweep(gf.Problem(gf.Diffusion(5, **keys)), "be", 0.5, 4, output=tmp_path / "out.h5", resume=True)

    run(left=1)
    run(left=1)
    for keys in ({"left": 2}, {"left": {"flux": 1}}, {"left": {"transfer": 1, "value": 1}}, {"left": 1, "decay": 1}):
        with pytest.raises(gf.InputError, match=r"left|decay"):
            run(**keys)


def test_files_lie_beside_the_sweep_file(cli, tmp_path):
    (folder := tmp_path / "study").mkdir()
    for name, text in {"in": "t,c\n0,1\n1,1", "faces": "0\n0.25\n1", "d": "1\n3"}.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "s.toml").write_text(
        '[operator]\nkind = "diffusion"\nfaces = "faces.csv"\ndiffusivity = { file = "d.csv" }\n'
        'left = { value = { file = "in.csv" } }\n[problem]\ninitial = [0.75, 0.25]\n[sweep]\nalpha = 0.5'
    )
    assert cli("run", "study/s.toml", "-o", "s.h5").code == 0
    np.testing.assert_allclose(gf.load("s.h5").history().u[-1], [0.75, 0.25], rtol=1e-12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusivity": 0}, "diffusivity = 0.0 must be greater than 0$"),
        ({"diffusivity": "x - 0.5"}, "greater than 0 everywhere; it is -0.45 at x = 0.05"),
        ({"diffusivity": "abs(x - 0.52) - 0.01"}, r"greater than 0 everywhere; it is -[\d.]+ at x = 0.51"),
        ({"diffusivity": "x"}, "tends to 0 at x = 0;"),
        ({"diffusivity": [1] * 9 + [-1]}, "it is -1 at x = 0.95"),
        ({"diffusivity": [1, 2]}, "one value for each cell"),
        ({"diffusivity": "1 + v"}, "'1 \\+ v'"),
        ({"decay": "1j"}, "must be a finite real number"),
        ({"flow": "1/(x - 0.5)"}, "it is inf at x = 0.5"),
        ({"size": [4, 4], "flow": 1}, r"a component for each of the 2 axes, as in \[1, 0\]"),
        ({"top": {"value": 1}}, "top = {'value': 1} is not a side of an interval, which has: left, right"),
        ({"size": [4, 4], "back": 1}, "not a side of a rectangle"),
        ({"geometry": "sphere", "left": 1}, "a radius of 0 is the centre"),
        ({"geometry": "sphere", "origin": -1}, "starts below 0"),
        ({"geometry": "cylinder", "size": [4, 4]}, "for an interval of radii"),
        ({"left": {"value": 1, "flux": 1}}, "must be { value = 1 }"),
        ({"left": "neumann"}, "must be { value = 1 }"),
        ({"left": {"valeu": 1}}, "Did you mean 'value'"),
        ({"left": {"file": "a.csv"}}, "must say what it gives"),
        ({"left": {"value": "v"}}, "left.value = 'v'"),
        ({"left": {"value": "log(t - 2)"}}, "left.value = .* is not finite"),
        ({"left": {"value": {"times": [0, 0.5], "values": [1, 1]}}}, "never extrapolated"),
        ({"left": {"transfer": -100}}, "too far below 0"),
        ({"faces": [0, 1]}, "give only one of the two"),
        ({"size": None, "faces": [0, 1, 1]}, "that increase"),
        ({"size": None}, "needs size"),
        ({"size": [10**4] * 3}, "more than 100,000,000 cells"),
        ({"origin": 1e16}, "rounding would spoil"),
    ],
)
def test_bad_domains(keys, message):
    with pytest.raises(gf.InputError, match=message):
        gf.solve(gf.Problem(gf.Diffusion(**{"size": 10} | keys)), "be", 0.5, 2)


def test_a_bad_value_of_a_parameter_is_named():
    with pytest.raises(gf.InputError, match=r"diffusivity = 'D' must be greater than 0; it is -1 at D = -1"):
        gf.sweep(gf.Problem(gf.Diffusion(5, diffusivity="D"), parameters={"D": [1, -1]}), alpha=0.5)


@pytest.mark.parametrize(
    "line",
    [
        "left = { value = 1 }",
        "flow = 1",
        'boundary = "robin"',
        "boundary = { value = 1 }",
        'diffusivity = "1 + x"',
        "[unknowns.u]\nleft = 1",
    ],
)
def test_a_laplacian_points_to_diffusion(cli, tmp_path, line):
    (tmp_path / "s.toml").write_text(f'[sweep]\nalpha = 0.5\n[operator]\nkind = "laplacian"\nsize = 5\n{line}')
    outcome = cli("run", "s.toml")
    assert outcome.code == 2
    assert 'kind = "diffusion"' in " ".join(outcome.err.split())
