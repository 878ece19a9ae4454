"""The export for ParaView, read back with meshio."""

from itertools import combinations
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from skfem.models import laplace, mass

import gpufrac as gf
from gpufrac.operators.matrix.cells import simplices


def exported(cli, problem, *filters, alpha=0.5):
    result = gf.sweep(problem, "be", alpha, 4, history=3, output="r.h5", backend="numpy")
    written = cli("export", "r.h5", "-o", "fields.xdmf", *filters)
    assert (written.code, written.err) == (0, "")
    with meshio.xdmf.TimeSeriesReader("fields.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        snapshots = [reader.read_data(step)[:2] for step in range(reader.num_steps)]
    return result, points, cells, snapshots


@pytest.mark.parametrize(("size", "kind"), [([5], "line"), ([5, 3], "quad"), ([4, 3, 2], "hexahedron")])
def test_a_grid_has_each_value_at_its_node(cli, size, kind):
    slopes = [1, 10, 100][: len(size)]
    initial = " + ".join(f"{slope}*{name}" for slope, name in zip(slopes, "xyz", strict=False))
    problem = gf.Problem(gf.Laplacian(size), initial=initial)
    result, points, cells, snapshots = exported(cli, problem, "--alpha", "0.7", alpha=[0.3, 0.7])
    assert [t for t, _ in snapshots] == [0, 0.5, 1]
    np.testing.assert_allclose(snapshots[0][1]["u"], points[:, : len(size)] @ slopes)
    np.testing.assert_array_equal(snapshots[-1][1]["u"], result.history(alpha=0.7).u[-1].ravel())
    assert (cells.type, len(cells.data)) == (kind, np.prod(np.array(size) - 1))
    extents = np.ptp(points[cells.data], axis=1)[:, : len(size)]
    np.testing.assert_allclose(extents, np.broadcast_to(1 / (np.array(size) + 1), extents.shape))


def finite_elements(mesh, element):
    basis = skfem.Basis(mesh, element)
    operator = gf.Matrix(stiffness=laplace.assemble(basis), mass=mass.assemble(basis), points=mesh.p.T)
    return gf.Problem(operator, initial="x - y")


def test_a_mesh_with_a_notch_gets_its_own_triangles(cli):
    mesh = skfem.MeshTri.init_lshaped().refined(2)
    _, points, cells, snapshots = exported(cli, finite_elements(mesh, skfem.ElementTriP1()))
    assert set(map(frozenset, cells.data.tolist())) == set(map(frozenset, mesh.t.T.tolist()))
    np.testing.assert_allclose(snapshots[0][1]["u"], points[:, 0] - points[:, 1], atol=1e-12)
    assert np.all(np.linalg.det(points[cells.data[:, 1:], :2] - points[cells.data[:, :1], :2]) > 0)


def edges_of(cells):
    return np.unique(np.sort([pair for cell in cells for pair in combinations(cell, 2)], axis=1), axis=0)


def test_a_corner_that_is_split_at_an_inner_node_keeps_its_triangles():
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.3, 0.3], [1, 1]])
    triangles = [(0, 1, 3), (0, 2, 3), (1, 2, 3), (1, 2, 4)]
    assert sorted(map(tuple, simplices(nodes, edges_of(triangles)))) == triangles


def test_a_curved_shell_of_quadrilaterals_is_not_filled():
    mesh = skfem.MeshQuad().refined(3)
    x, y = mesh.p
    assert simplices(np.column_stack([np.cos(3 * x), np.sin(3 * x), y]), edges_of(mesh.t.T)) is None


def test_tetrahedra_fill_their_box(cli):
    _, points, cells, _ = exported(cli, finite_elements(skfem.MeshTet().refined(2), skfem.ElementTetP1()))
    volumes = np.linalg.det(points[cells.data[:, 1:]] - points[cells.data[:, :1]]) / 6
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1)


def test_each_unknown_and_each_part_of_a_complex_one_is_a_field(cli):
    unknowns = {"a": {"initial": "x + 2j"}, "b": {"source": "a", "initial": 3}}
    _, points, _, snapshots = exported(cli, gf.Problem(gf.Laplacian(4), unknowns=unknowns))
    first = snapshots[0][1]
    assert list(first) == ["a (real)", "a (imag)", "b (real)", "b (imag)"]
    np.testing.assert_allclose(list(first.values()), [points[:, 0], [2] * 4, [3] * 4, [0] * 4], atol=1e-12)


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (gf.Laplacian(4), {"alpha": [0.3, 0.7]}, "as in --alpha 0.3"),
        (gf.Laplacian(4), {"alpha": 0.5, "history": "none"}, 'history = "none"'),
        (gf.Diagonal([-1, -2]), {"alpha": 0.5}, "needs coordinates"),
    ],
)
def test_a_refusal_names_the_fix_and_writes_nothing(cli, operator, options, message):
    gf.sweep(gf.Problem(operator, initial=1), "be", steps=4, output="r.h5", **options)
    refused = cli("export", "r.h5", "-o", "fields.xdmf")
    assert (refused.code, message in refused.err) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["r.h5"]
