"""Large sweeps take few launches, and little more than their results comes back. Counts are from the stand-in."""

from contextlib import ExitStack

import pytest
from gpu_check import launches

from gpufrac.problem.sweep import make_sweep
from gpufrac.study.runner import Runner, Settings


@pytest.mark.slow
@pytest.mark.parametrize(("make_problem", "cases"), [(launches.systems, 300), (launches.lines, 3)])
def test_a_batch_takes_one_launch_for_each_solve(device, make_problem, cases):
    counts = launches.counted(make_problem(cases))
    assert counts.passes
    assert counts.launches == 2


@pytest.mark.parametrize(("make_problem", "cases"), launches.SWEEPS.items())
def test_a_sweep_that_fills_a_large_card_has_few_batches(device, make_problem, cases):
    device.free = 78 * 2**30
    problem = make_problem(cases)
    sweep = make_sweep(problem, {"alpha": 0.8, "tolerance": 1e-4}, history=101)
    with ExitStack() as stack:
        plan = Runner(problem, sweep, Settings(backend="cuda"), stack).plan
    assert 2 * len(plan.batches) <= launches.MOST_LAUNCHES
