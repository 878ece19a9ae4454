"""Finite volumes against the continuous problem."""

import laplace
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import gpufrac as gf

ALPHA, D, DECAY = 0.7, 0.6, 0.4
CONDITIONS = {  # a·u + b·(diffusivity·∂u/∂n) = datum
    "value": (1, 0, lambda datum: {"value": datum}),
    "flux": (0, 1, lambda datum: {"flux": datum}),
    "transfer": (1, 1 / 3, lambda datum: {"transfer": 3, "value": datum}),
}


def at_points(problem, points, **keys):
    probes = {f"p{place}": dict(zip("xyz", np.atleast_1d(x), strict=False)) for place, x in enumerate(points)}
    found = gf.solve(problem, **({"alpha": ALPHA, "tolerance": 1e-10} | keys), history="final", probes=probes)
    assert found.status == "ok"
    return np.array([found.probes[name][-1] for name in probes])


def assert_second_order(error_of, sizes=(20, 40, 80)):
    errors = np.array([error_of(size) for size in sizes])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.2)
    return errors[-1]


def fundamental(geometry, k, x):
    """(2, 2, z): two solutions of Δu = k²u, and their slopes."""
    if geometry == "cylinder":
        return np.array(
            [[special.iv(0, k * x), special.kv(0, k * x)], [k * special.iv(1, k * x), -k * special.kv(1, k * x)]]
        )
    plain = np.array([[np.exp(k * x), np.exp(-k * x)], [k * np.exp(k * x), -k * np.exp(-k * x)]])
    return plain if geometry == "cartesian" else np.array([plain[0] / x, plain[1] / x - plain[0] / x**2])


@pytest.mark.parametrize("geometry", ["cartesian", "cylinder", "sphere"])
@pytest.mark.parametrize(("left", "right"), [("value", "flux"), ("flux", "transfer"), ("transfer", "value")])
def test_order_for_each_geometry_and_side(geometry, left, right):
    def transform(z, x):
        k = np.sqrt((z**ALPHA + DECAY) / D)
        ends = ((CONDITIONS[left], 0.5, -1), (CONDITIONS[right], 1.5, 1))
        rows = [np.tensordot([a, b * D * n], fundamental(geometry, k, at), 1) for (a, b, _), at, n in ends]
        data = np.array([z**-2, -0.5 / z]).T[..., None]
        return np.sum(np.linalg.solve(np.moveaxis(rows, 2, 0), data)[..., 0].T * fundamental(geometry, k, x)[0], axis=0)

    points = np.linspace(0.5, 1.5, 11)
    exact = [laplace.inverse(lambda z, x=x: transform(z, x), [], [], 1.0).real for x in points]

    def error(size):
        sides = {"left": CONDITIONS[left][2]("t"), "right": CONDITIONS[right][2](-0.5)}
        operator = gf.Diffusion(size, origin=0.5, geometry=geometry, diffusivity=D, decay=DECAY, **sides)
        return np.abs(at_points(gf.Problem(operator), points) - exact).max()

    assert assert_second_order(error) < 1e-4


@pytest.mark.parametrize("geometry", ["cylinder", "sphere"])
@pytest.mark.parametrize("stretch", [1, 1.5])
def test_order_up_to_the_centre(geometry, stretch):
    k = special.jn_zeros(0, 1)[0] if geometry == "cylinder" else np.pi
    mode = (lambda x: special.j0(k * x)) if geometry == "cylinder" else np.sinc
    points = np.linspace(0, 1, 41)
    exact = mode(points) * laplace.solution([(ALPHA, 1)], -(k**2), [1.0], v=1).real

    def error(size):
        operator = gf.Diffusion(faces=1 - np.linspace(1, 0, size + 1) ** stretch, geometry=geometry)
        return np.abs(at_points(gf.Problem(operator, initial=mode), points) - exact).max()

    assert_second_order(error, (40, 80, 160))


def two_layers(z, x, jump):
    """u = 1 at 0, no flux at 1, and diffusivities 1 and 0.02."""
    k, m = np.sqrt(z**ALPHA), np.sqrt(z**ALPHA / 0.02)
    slope = 0.02 * m * np.tanh(m * (1 - jump)) / k
    at_jump = 1 / (z * (np.cosh(k * jump) + slope * np.sinh(k * jump)))
    if x < jump:
        return at_jump * (np.cosh(k * (jump - x)) + slope * np.sinh(k * (jump - x)))
    return at_jump * np.cosh(m * (1 - x)) / np.cosh(m * (1 - jump))


@pytest.mark.parametrize("jump", [0.4, 1 / 3], ids=["on a face", "inside a cell"])
def test_order_with_two_layers(jump):
    points = np.r_[np.linspace(0, 1, 41), jump, jump + 1e-3]
    exact = [laplace.inverse(lambda z, x=x: two_layers(z, x, jump), [], [], 1.0).real for x in points]

    def error(size):
        operator = gf.Diffusion(size, diffusivity=f"where(x < {jump}, 1, 0.02)", left=1, right={"flux": 0})
        return np.abs(at_points(gf.Problem(operator), points) - exact).max()

    # With four times the cells, the jump has the same place in its cell.
    assert np.log2(error(40) / error(160)) / 2 == pytest.approx(2, abs=0.15)


def test_layers_from_an_array_a_file_and_a_formula_agree(tmp_path):
    np.savetxt(tmp_path / "layers.csv", values := np.repeat([1, 0.02], [4, 6]))
    points = [0.37, 0.4, 0.43]
    found = [
        at_points(gf.Problem(gf.Diffusion(10, diffusivity=own, left=1)), points)
        for own in ("where(x < 0.4, 1, 0.02)", values, tmp_path / "layers.csv")
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "inlet"), [(1, {"transfer": 1, "value": 1}), (0.8, {"value": 1})])
def test_order_at_a_peclet_number_of_200(alpha, inlet):
    diffusivity, points = mpmath.mpf(1) / 200, [0, 0.3, 0.6, 0.7, 0.8, 1]

    def transform(z, x):
        root = mpmath.sqrt(1 + 4 * diffusivity * z**alpha)
        fast, slow = (1 + root) / (2 * diffusivity), (1 - root) / (2 * diffusivity)

        def shape(x, n=0):
            return slow**n * mpmath.exp(slow * x) - fast**n * slow / fast * mpmath.exp(slow + fast * (x - 1))

        return shape(x) / z / (shape(0) - ("transfer" in inlet) * diffusivity * shape(0, 1))

    with mpmath.workdps(80):
        exact = [float(mpmath.invertlaplace(lambda z, x=x: transform(z, x), 0.7)) for x in points]

    def error(size):
        operator = gf.Diffusion(size, diffusivity=1 / 200, flow=1, left=inlet, right={"flux": 0})
        return np.abs(at_points(gf.Problem(operator, T=0.7), points, alpha=alpha, tolerance=1e-8) - exact).max()

    assert assert_second_order(error, (200, 400, 800)) < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimensions", "varies", "flow"), [(2, 0, 0), (2, 1, 0), (2, 0, 2), (2, 1, 2), (3, 0, 0), (3, 0, 2)]
)
def test_order_on_a_rectangle_and_a_box(dimensions, varies, flow):
    """u = t·exp(x + y/2 − z), with every kind of side, at the corners too."""
    slopes, names = np.array([1, 0.5, -1])[:dimensions], "xyz"[:dimensions]
    shape = "exp(" + " + ".join(f"{slope}*{name}" for slope, name in zip(slopes, names, strict=True)) + ")"
    diffusivity = f"(1 + {varies}*x*y)"
    of_operator = f"{diffusivity}*{slopes @ slopes} + {varies}*(y + x/2) - {flow / 2} - x"
    sides = {
        "left": f"t*{shape}",
        "right": {"flux": f"t*{diffusivity}*{shape}"},
        "bottom": {"transfer": 2, "value": f"t*{shape}*(1 - {diffusivity}/4)"},
        "top": {"value": f"t*{shape}"},
    } | ({"front": {"flux": f"t*{shape}"}, "back": f"t*{shape}"} if dimensions == 3 else {})
    points = np.array([[0, 0, 0], [1, 0, 1], [0, 2, 1], [1, 2, 0], [0.5, 1, 0.5], [1, 0.5, 0.25]])[:, :dimensions]

    def error(size):
        keys = {"length": [1, 2, 1][:dimensions], "flow": [0, flow, 0][:dimensions], "decay": "x"}
        operator = gf.Diffusion([size, size + size // 2, size][:dimensions], diffusivity=diffusivity, **keys, **sides)
        problem = gf.Problem(operator, source=f"{shape} * (t^(1 - alpha)/gamma(2 - alpha) - t*({of_operator}))")
        return np.abs(at_points(problem, points, scheme="l1", steps=2, tolerance=None) - np.exp(points @ slopes)).max()

    assert_second_order(error, (16, 32) if dimensions == 3 else (24, 48))


@pytest.mark.slow
def test_the_published_row():
    """Roul's errors of `l1`, as in arXiv 2602.00201, Table 5."""
    shape, slope, bend = "x^2*(1 - x)", "(2*x - 3*x^2)", "(2 - 6*x)"
    of_time = "(2*t^1.1/gamma(2.1) + 2*t^0.1/gamma(1.1))"
    source = f"{of_time}*{shape} - (t + 1)^2*(0.03125*{bend} + 0.01875*{slope} - 0.05*{shape})"
    operator = gf.Diffusion(4000, diffusivity=0.03125, flow=-0.01875, decay=0.05)
    problem = gf.Problem(operator, source=source, initial=shape)
    result = gf.sweep(problem, "l1", 0.9, [256, 512, 1024], q=np.inf, reference=f"(t + 1)^2*{shape}", history="none")
    np.testing.assert_allclose(result["error_final"].ravel(), [2.3339e-4, 1.0896e-4, 5.0853e-5], rtol=0.01)


@pytest.mark.slow
@given(
    geometry=st.sampled_from(["cartesian", "cylinder", "sphere"]),
    alpha=st.floats(0.2, 1.2),
    widths=st.lists(st.floats(0.01, 0.1), min_size=1, max_size=30),
    contrast=st.floats(-3, 3),
    speed=st.sampled_from([0, 1e-2]),
)
@pytest.mark.usefixtures("by_steps")
def test_mass_balances(geometry, alpha, widths, contrast, speed):
    faces = 0.5 + np.r_[0, np.cumsum(widths)]
    keys = {"diffusivity": f"where(x < 0.77, 1, 10^{contrast})", "flow": f"{speed}*(x - 0.5)*({faces[-1]} - x)"}
    operator = gf.Diffusion(faces=faces, geometry=geometry, **keys, left={"flux": "t"}, right={"flux": -0.25})
    areas = {"cartesian": faces**0, "cylinder": 2 * np.pi * faces, "sphere": 4 * np.pi * faces**2}[geometry]
    found = gf.solve(gf.Problem(operator, initial="x"), alpha=alpha, history=5, probes={"mass": {"integral": 1}})
    t, mass = found.t, found.probes["mass"]
    gain = (areas[0] * t / (1 + alpha) - areas[-1] / 4) * t**alpha / special.gamma(1 + alpha)
    assert found.status == "ok"
    assert np.abs(mass - mass[0] - gain).max() <= 1e-8 * max(np.abs(mass).max(), np.abs(gain).max())


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "final_time"), [(0, 1e20), (-3, 1e6), (-3, 1e10)])
@pytest.mark.usefixtures("by_steps")
def test_a_sealed_column_keeps_its_mass_over_many_decades(flow, final_time):
    """Or says by how much it may not: the rounding of a flow acts as a very slow decay."""
    operator = gf.Diffusion(300, flow=flow, left={"transfer": flow}, right={"transfer": -flow})
    problem = gf.Problem(operator, T=final_time, initial="x > 0.5")
    found = gf.solve(problem, alpha=0.6, times=np.geomspace(1e-4, final_time, 15), probes={"mass": {"integral": 1}})
    assert found.status == ("inaccurate" if final_time == 1e10 else "ok")
    np.testing.assert_allclose(found.probes["mass"], 0.5, rtol=found.error_estimate)
    settled = np.exp(flow * found.coords["x"])
    np.testing.assert_allclose(found.u[-1], 0.5 * settled / settled.mean(), rtol=1e-3)


@pytest.mark.slow
def test_coarse_cells_get_a_notice_that_is_kept():
    problem = gf.Problem(gf.Diffusion(20, diffusivity="D", flow=1, left=1), parameters={"D": [1, 0.005, 0.1]})
    with pytest.warns(gf.Notice, match="too coarse for the flow.* reaches 10,.* 5 times finer"):
        result = gf.sweep(problem, "be", 0.5, 4)
    assert "too coarse" in result.attrs["cautions"]
    assert "cautions" not in gf.sweep(gf.Problem(gf.Diffusion(100, diffusivity=0.005, flow=1)), "be", 0.5, 4).attrs


def test_the_theory_takes_a_domain_without_flow():
    assert gf.numerical_radius(gf.Diffusion(10)) == pytest.approx(400)
    sealed = gf.Problem(gf.Diffusion(16, left={"flux": 0}, right={"flux": 0}), initial="x^2", source="t*x")
    same = gf.Problem(gf.Laplacian(16, boundary="neumann", discretization="fd"), initial="x^2", source="t*x")
    np.testing.assert_allclose(gf.exact(sealed, 1.5, 0.3), gf.exact(same, 1.5, 0.3), rtol=1e-12)
    with pytest.raises(gf.InputError, match="with a `flow` it is solved without them"):
        gf.sector_angle(gf.Diffusion(10, flow=1))


def test_a_laplacian_may_start_anywhere():
    moved = gf.Problem(gf.Laplacian([7, 5], origin=[-1, 2], length=2), initial="(x + 1)*exp(y - 2)")
    plain = gf.Problem(gf.Laplacian([7, 5], length=2), initial="x*exp(y)")
    np.testing.assert_allclose(at_points(moved, [[-0.7, 3.1]]), at_points(plain, [[0.3, 1.1]]), rtol=1e-12)
    with pytest.raises(gf.InputError, match="choose x from -1 to 1"):
        at_points(moved, [[1.5, 3]])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["formula", "array", "inside a cell"])
def test_order_where_the_flow_and_the_diffusivity_jump(form):
    edge = 0.5 if form != "inside a cell" else 1 / 3
    # The steady flux F = v·u − D·u′ is constant, so u = F/v + (u₀ − F/v)·exp(v·s/D) in each layer.
    onward = lambda u, flux, v, d, s: flux / v + (u - flux / v) * np.exp(v * s / d)  # noqa: E731
    low, high = (onward(onward(1, flux, 1, 1, edge), flux, 4, 2, 1 - edge) for flux in (0, 1))
    exact = onward(1, low / (low - high), 1, 1, 0.25)

    def error(size):
        keys = {"flow": f"where(x < {edge}, 1, 4)", "diffusivity": f"where(x < {edge}, 1, 2)"}
        if form == "array":
            keys = {"flow": np.repeat([1, 4], size // 2), "diffusivity": np.repeat([1, 2], size // 2)}
        return abs(at_points(gf.Problem(gf.Diffusion(size, left=1, **keys), T=20), [0.25], alpha=1)[0] - exact)

    errors = np.array([error(16), error(256)])  # the jump has the same place in its cell
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_a_smooth_flow_as_an_array_reaches_the_outlet():
    found = [
        at_points(gf.Problem(gf.Diffusion(20, flow=flow, left=1, right={"flux": 0})), [1])
        for flow in ("1 + 3*x", 1 + 3 * (np.arange(20) + 0.5) / 20)
    ]
    np.testing.assert_allclose(*found, rtol=1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusivity": "abs(x - 0.5)^0.75"}, "tends to 0 at x = 0.5|is 0 at x = 0.5"),
        ({"diffusivity": "abs(x - 0.123)^0.2"}, "tends to 0 at x = 0.123"),
        ({"diffusivity": "x^0.75", "left": {"flux": 1}}, "tends to 0 at x = 0;"),
        ({"diffusivity": "x^0.9 + 1e-30"}, "tends to 0 at x = 0;"),
        ({"decay": "1/x", "geometry": "sphere"}, "has no bound at x = 0;"),
        ({"left": {"flux": lambda t, u: 1 - u}}, "left.flux names u, .* transfer"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(keys, message):
    with pytest.raises(gf.InputError, match=message):
        gf.solve(gf.Problem(gf.Diffusion(100, **keys), initial=1), "be", 0.5, 2)


def test_the_diffusivity_may_vanish_at_walls():
    def error(size):  # Legendre's P₂ is a mode
        walls = {"left": {"flux": 0}, "right": {"flux": 0}}
        operator = gf.Diffusion(size, origin=-1, length=2, diffusivity="1 - x^2", **walls)
        found = at_points(gf.Problem(operator, T=0.2, initial="3*x^2 - 1"), [0], alpha=1)
        return abs(found[0] + np.exp(-1.2))

    # The error is (a + b·log size) / size².
    rises = np.diff([error(size) * size**2 for size in (40, 80, 160)])
    assert rises[0] == pytest.approx(rises[1], rel=0.05)
    assert error(160) < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("side", [{"flux": 1}, {"transfer": 1, "value": 1}])
def test_a_probe_on_a_side_beside_a_tight_layer(side):
    def found(size):
        walls = {"top": {"flux": 0}, "bottom": {"flux": 0}}
        operator = gf.Diffusion([size, size], diffusivity="where(y < 0.5, 1, 1e-4)", left=side, **walls)
        steps = {"scheme": "be", "steps": 10, "tolerance": None}
        return at_points(gf.Problem(operator, T=1e7), [[0, 0.49]], alpha=1, **steps)

    np.testing.assert_allclose(found(10), found(100), rtol=0.01)


def test_probes_in_a_corner():
    points = [[0, 0.01, 0.02], [0.01, 0, 0.02], [0.02, 0.01, 0]]
    problem = gf.Problem(gf.Diffusion([4, 4, 4], left=1, bottom=2, front=3))
    np.testing.assert_allclose(at_points(problem, points), [1, 2, 3], rtol=1e-12)
    plane = "1 + x + 2*y + 3*z"
    sides = {"left": plane, "right": plane, "bottom": {"flux": -2}, "top": plane, "front": plane, "back": {"flux": 3}}
    points = np.random.default_rng(0).uniform(-0.12, 0.12, (20, 3)) % 1
    found = at_points(gf.Problem(gf.Diffusion([4, 4, 4], **sides), initial=plane), points)
    np.testing.assert_allclose(found, 1 + points @ [1, 2, 3], rtol=1e-9)


@pytest.mark.slow
def test_sides_leave_an_unknown_that_a_parameter_makes_immobile():
    unknowns = {"u": {"source": "-u"}, "v": {"initial": 1, "diffusivity": "d"}}
    problem = gf.Problem(gf.Diffusion(10, left=5), unknowns=unknowns, parameters={"d": [0, 1]})
    result = gf.sweep(problem, "be", 0.5, 4, probes={"edge": {"x": 0, "of": "v"}}, history="final")
    np.testing.assert_allclose([result.history(d=d).probes["edge"][0] for d in (0, 1)], [1, 5])


@pytest.mark.slow
def test_fixed_steps_say_how_far_the_mass_of_a_sealed_column_may_drift():
    operator = gf.Diffusion(1000, flow=1, left={"transfer": 1}, right={"transfer": -1})
    with pytest.warns(gf.Notice, match="may change its mass by 4e-04"):
        found = gf.solve(gf.Problem(operator, T=1e9, initial="x"), "be", 1, 32, probes={"mass": {"integral": 1}})
    np.testing.assert_allclose(found.probes["mass"], 0.5, rtol=4e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "status"), [(1024, "unstable"), (4096, "ok")])
def test_a_flow_reaches_the_unstable_lobes_of_bdf6(steps, status):
    problem = gf.Problem(gf.Diffusion(200, flow=300, left=1, right={"flux": 0}), T=0.01)
    with pytest.warns(gf.Notice) as notices:
        found = gf.solve(problem, "bdf6c", 1, steps)
    assert any("first 8 or so steps of bdf6c" in str(one.message) for one in notices)
    assert found.status == status
    assert (np.abs(found.u[-1]).max() < 1.001) == (status == "ok")


@pytest.mark.slow
def test_no_step_that_is_called_stable_amplifies_a_flow():
    """Over all speeds, since the unstable lobes of a scheme are narrow."""
    operator = gf.Diffusion(300, diffusivity="c", flow="300*c", left=1, right={"flux": 0})
    problem = gf.Problem(operator, T=600 * 180000 ** (-1 / 1.05), parameters={"c": np.geomspace(0.4, 12, 14)})
    result = gf.sweep(problem, "bdf5c", 1.05, 600, history=5)
    peaks = np.array([np.abs(result.history(c=c).u).max() for c in result["c"]])
    is_ok = result["status"].ravel() == 1
    assert peaks[is_ok].max() < 2  # the wave overshoots, but does not double
    assert peaks.max() > 1000


@pytest.mark.parametrize("geometry", ["cartesian", "sphere"])
def test_points_that_are_interpolated_together_have_the_weights_of_each_alone(geometry):
    operator = gf.Diffusion(9, geometry=geometry, diffusivity="where(x < 0.43, 0.1, 2 + x)")
    points = np.r_[np.linspace(0.06, 0.94, 23), 0.5, 0.43]
    assert all(map(operator.is_inner, points))
    alone = [operator.stencil(np.array([x]))[0] for x in points]
    np.testing.assert_allclose(operator.inner_weights(points), alone, atol=1e-12)
