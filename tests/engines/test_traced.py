"""Cases on a frozen mesh."""

from functools import partial

import numpy as np
import pytest

import gpufrac as gf
from gpufrac.fitting.model import Effort, Model
from gpufrac.fitting.request import Request, checked_task
from gpufrac.fitting.solver import Solver
from gpufrac.study.runner import Settings

KINDS = {
    "linear": (gf.Diagonal(["-k"]), "(t < 1) + cos(k*t)", "cpu"),
    "compiled": (None, "cos(k*t) - u^3", "cpu"),
    "nonlinear": (None, "cos(k*t) - u^3", "numpy"),
}


@pytest.mark.parametrize(("operator", "source", "backend"), KINDS.values(), ids=KINDS)
def test_a_frozen_mesh_is_followed_until_it_is_far_too_coarse(operator, source, backend):
    problem, times = gf.Problem(operator, source=source, initial=1, parameters={"k": 1}), np.linspace(0.5, 9, 8)
    request = Request({"t": times, "c": times}, {"k": [0.1, 1e4]}, {"c": {"index": 0}}, alpha=1.5)
    task = checked_task(problem, request)
    solver = Solver(task.statement, task.free, task.data.experiments, task.data, 1e-8, Settings(backend=backend))
    rates = np.r_[np.linspace(2, 2.2, 12), 20][:, None]
    solve = partial(Model(solver, task.data).solve, rates, np.zeros(len(rates), int), Effort(1e-4))
    alone = solve()
    frozen = solve(np.full(len(rates), alone.meshes[0]))
    assert not all(map(alone.meshes[0].is_same, alone.meshes[:-1]))
    for mesh in frozen.meshes[:-1]:
        np.testing.assert_allclose(mesh.ends, alone.meshes[0].ends, rtol=1e-14)
    assert len(frozen.meshes[-1].ends) > len(alone.meshes[0].ends)
    np.testing.assert_allclose(frozen.values, alone.values, atol=1e-4)
    roughness = [np.abs(np.diff(one.values.reshape(13, -1)[:-1], 7, axis=0)).max() for one in (frozen, alone)]
    assert roughness[0] < roughness[1] / 10
