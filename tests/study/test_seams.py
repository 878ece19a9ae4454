"""A recorder or an engine that the rest of the code has never heard of."""

import csv
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf
from gpufrac.engines import choice as engines
from gpufrac.engines.interface import Chunk, Chunking, Engine, Needs
from gpufrac.problem.cases import rows_alike
from gpufrac.recorders.choice import RECORDERS
from gpufrac.recorders.interface import Recorder, Recording, Variable


class Integral(Recorder):
    """Of the first mode, over time."""

    variables = {"integral": Variable((), "integral of the first mode")}  # noqa: RUF012

    def __init__(self, equation, sweep):
        self.needs = Needs(every_step=True)

    def start(self, equation, batch, chunking):
        total = equation.xp.zeros(len(batch))

        def observe(chunk):
            total[...] += chunk.weight * chunk.u[..., 0].sum(axis=1)

        return Recording(lambda found, _: {"integral": equation.backend.download(total)}, observe)


@pytest.mark.slow
def test_a_new_recorder_needs_only_its_place_in_the_list(backend, cli):
    RECORDERS.append(Integral)
    try:
        problem = gf.Problem(gf.Diagonal([-2]), initial=1)
        result = gf.sweep(problem, "be", [0.5, 1], [10, 40], output="r.h5", backend=backend)
        assert cli("export", "r.h5", "-o", "r.csv").code == 0
    finally:
        RECORDERS.remove(Integral)
    steps = np.array([10, 40])
    assert_close(result["integral"][0, 1], (1 - (1 + 2 / steps) ** -steps) / 2, 1e-13)
    assert result.to_xarray()["integral"].dims == ("scheme", "alpha", "tau")
    with open("r.csv") as file:
        assert [float(row["integral"]) for row in csv.DictReader(file)] == result["integral"].ravel().tolist()


@dataclass
class Exponential(Engine):
    """Exact for α = 1 and no source, three steps to a chunk."""

    def accepts(equation, cases):
        return cases.alpha == 1

    def groups(equation, sweep, cases, needs):
        return ((Exponential(), cases[rows]) for rows in rows_alike(cases.columns["steps"]))

    def work(self):
        return 1

    def batch_size(self, on_device):
        return 1

    def has_room(self, budget):
        return True

    def chunking(self, cases, budget):
        return Chunking(cases, 3, 3, None, 0)

    def chunks(self, equation, cases, chunking, report):
        rates, initial = equation.spectra(cases).eigenvalues, equation.modal_fields(cases)[:, :1]
        for first in range(0, cases.steps, chunking.steps):
            steps = np.arange(first, min(cases.steps, first + chunking.steps)) + 1
            u, source = initial * np.exp(cases.times(steps)[:, None] * rates), np.empty((1, len(steps) + 1, 0))
            place = {"first": first, "times": cases.times(steps), "weight": cases.tau, "kept": steps}
            yield Chunk(**place, u=u, dtu=rates * u, source=source, reliable=np.ones(1, bool))


def test_a_new_engine_needs_only_its_place_in_the_list(monkeypatch):
    problem = gf.Problem(gf.Laplacian(7, diffusivity=0.1), initial="x")
    before = gf.sweep(problem, ["be", "l1"], [0.5, 1], [8, 10], q=[2, 3], history=3)
    monkeypatch.setattr(engines, "ENGINES", [Exponential, *engines.ENGINES])
    result = gf.sweep(problem, ["be", "l1"], [0.5, 1], [8, 10], q=[2, 3], history=3)
    assert_close(result.history(scheme="l1", alpha=1, steps=10).u, gf.exact(problem, 1, [0, 0.5, 1]), 1e-13)
    assert_close(result.sel(alpha=1)["norm_Au"], result.sel(alpha=1)["norm_dtu"], 1e-13)
    assert_close(result.sel(alpha=0.5)["norm_Au"], before.sel(alpha=0.5)["norm_Au"], 1e-13)
