"""Point probes in flat meshes, and on a side whose data are singular at t = 0."""

import math

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

import gpufrac as gf

PLANAR = np.vstack([[[0, 0], [1, 0], [0, 1], [1, 1]], np.random.default_rng(0).random((20, 2))])
LINEAR = 1 + 2 * PLANAR[:, 0] - PLANAR[:, 1]  # which is 1.2 at (0.3, 0.4)


def graph_laplacian(cells, size):
    joined = np.zeros((size, size))
    for cell in cells:
        joined[np.ix_(cell, cell)] = 1
    return csr_array(np.diag(joined.sum(axis=1)) - joined)


def at_start(points, place, cells=None, initial=LINEAR):
    stiffness = graph_laplacian(Delaunay(PLANAR).simplices if cells is None else cells, len(initial))
    problem = gf.Problem(gf.Matrix(stiffness=stiffness, points=points), initial=initial)
    return gf.solve(problem, "be", 0.5, 1, probes={"c": place}).probes["c"][0]


@pytest.mark.parametrize("place", [{"x": 0.3, "y": 0.4}, {"x": 0.3, "y": 0.4, "z": 0}])
def test_a_planar_gmsh_file(tmp_path, place):
    nodes = "".join(f"{number} {x} {y} 0\n" for number, (x, y) in enumerate(PLANAR.tolist(), 1))
    (tmp_path / "m.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n24\n{nodes}$EndNodes\n")
    assert at_start(tmp_path / "m.msh", place) == pytest.approx(1.2)


def test_other_flat_meshes():
    upright = np.insert(PLANAR, 1, 5, axis=1)
    assert at_start(upright, {"x": 0.3, "z": 0.4}) == pytest.approx(1.2)
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply
    assert at_start(turn(upright), dict(zip("xyz", turn([0.3, 5, 0.4]), strict=True))) == pytest.approx(1.2)
    rounded = np.insert(PLANAR, 2, 0.1, axis=1).astype(np.float32)
    assert at_start(rounded, {"x": 0.3, "y": 0.4, "z": 0.1}) == pytest.approx(1.2)
    rod = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0]])
    assert at_start(rod, {"x": 2}, [[0, 1], [1, 2]], [5, 6, 8]) == pytest.approx(7)
    with pytest.raises(gf.InputError, match="outside the mesh"):
        at_start(upright, {"x": 0.3, "y": 5.01, "z": 0.4})


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"scheme": "be", "steps": 8}, {"tolerance": 1e-4}])
@pytest.mark.parametrize("initial", ["2 + 3*x", lambda x: 2 + 3 * x])
@pytest.mark.parametrize(
    "side", [{"flux": "1/sqrt(t)"}, {"flux": lambda t: 1 / math.sqrt(t)}, {"value": "t^-0.1"}, {"flux": "sin(t)/t"}]
)
def test_singular_data_on_a_side_leave_the_initial_value(side, initial, method):
    problem = gf.Problem(gf.Diffusion(10, left=side), initial=initial)
    probes = gf.solve(problem, alpha=0.9, **method, probes={"side": {"x": 0}, "near": {"x": 0.01}}).probes
    assert (probes["side"][0], probes["near"][0]) == pytest.approx((2, 2.03))
    assert np.isfinite(probes["side"]).all()


def test_each_case_has_its_own_initial_value():
    problem = gf.Problem(gf.Diffusion(10, right={"flux": "1/sqrt(t)"}), initial="a*x^2", parameters={"a": [1, 4]})
    result = gf.sweep(problem, "be", 0.9, 4, probes={"side": {"x": 1}})
    np.testing.assert_array_equal(result["history/steps_4/probes"][..., 0].ravel(), [1, 4])
