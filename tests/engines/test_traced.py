"""Cases on a frozen mesh."""

import numpy as np
import pytest

import gpufrac as gf
from gpufrac.fitting.free import read_free
from gpufrac.fitting.model import Effort, Model
from gpufrac.problem.problem import parameters_of
from gpufrac.study.runner import Settings

KINDS = {
    "linear": (gf.Diagonal(["-k"]), "(t < 1) + cos(k*t)", "cpu"),
    "compiled": (None, "cos(k*t) - u^3", "cpu"),
    "nonlinear": (None, "cos(k*t) - u^3", "numpy"),
}


@pytest.mark.parametrize(("operator", "source", "backend"), KINDS.values(), ids=KINDS)
def test_a_frozen_mesh_is_followed_until_it_is_far_too_coarse(operator, source, backend):
    problem, times = gf.Problem(operator, source=source, initial=1, parameters={"k": 1}), np.linspace(0.5, 9, 8)
    free = read_free({"k": [0.1, 1e4]}, parameters_of(problem), 1.5)
    model = Model(problem, free, {"c": {"index": 0}}, ["c"], times, {"alpha": 1.5}, Settings(backend=backend))
    rates, effort = np.r_[np.linspace(2, 2.2, 12), 20][:, None], Effort(1e-4)
    alone = model.solve(rates, effort)
    frozen = model.solve(rates, effort, [alone.meshes[0]] * len(rates))
    assert not all(map(alone.meshes[0].is_same, alone.meshes[:-1]))
    for mesh in frozen.meshes[:-1]:
        np.testing.assert_allclose(mesh.ends, alone.meshes[0].ends, rtol=1e-14)
    assert len(frozen.meshes[-1].ends) > len(alone.meshes[0].ends)
    np.testing.assert_allclose(frozen.values, alone.values, atol=1e-4)
    roughness = [np.abs(np.diff(own.values[:-1], 7, axis=0)).max() for own in (frozen, alone)]
    assert roughness[0] < roughness[1] / 10
