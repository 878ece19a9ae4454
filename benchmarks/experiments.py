"""Fits of many groups, and of a sharp pulse beside release 0.2, on one thread: python benchmarks/experiments.py."""

import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from pymittagleffler import mittag_leffler
from release import side_by_side

GROUPS = (1, 20, 50, 200)
MOST_GROUPS_OF_LMFIT = 50
FREE = {"alpha": [0.05, 1], "k": [1e-2, 100], "A": [0.1, 100]}
RELEASE = "0548d06"


def relaxation(t, alpha, k, A):
    return A * mittag_leffler(-k * t**alpha + 0j, alpha, 1).real


def samples(count):
    """Each has 25 times of its own, a rate within two decades, and an amplitude."""
    rng = np.random.default_rng(0)
    tables = []
    for _ in range(count):
        t = np.geomspace(0.05, 30, 25) * rng.uniform(0.8, 1.2, 25)
        values = relaxation(t, 0.6, 10 ** rng.uniform(-1, 0.7), rng.uniform(2, 10))
        tables.append({"t": t, "u": values + 0.02 * rng.normal(size=25)})
    return tables


def ours(tables, starts=6):
    import gpufrac as gf

    problem = gf.Problem(source="-k*u", initial="A", parameters={"k": 1, "A": 3})
    fit = gf.fit(problem, tables, FREE, group="file", local=["k", "A"], starts=starts, threads=1)
    return fit.values["alpha"]


def by_lmfit(tables):
    """It has the closed form, and starts once, from the same guess."""
    import lmfit

    guesses = lmfit.Parameters()
    guesses.add("alpha", 0.525, True, *FREE["alpha"])
    for number in range(len(tables)):
        guesses.add(f"k{number}", 1, True, *FREE["k"])
        guesses.add(f"A{number}", 3, True, *FREE["A"])

    def residuals(parameters):
        values = parameters.valuesdict()
        models = (
            relaxation(one["t"], values["alpha"], values[f"k{n}"], values[f"A{n}"]) for n, one in enumerate(tables)
        )
        return np.concatenate([one["u"] - model for one, model in zip(tables, models, strict=True)])

    return lmfit.minimize(residuals, guesses).params["alpha"].value


def groups():
    """Return a row for each number of groups."""
    ours(samples(1))  # compiles the kernel
    by_lmfit(samples(1))  # imports it
    rows = []
    seconds = {}
    for count in GROUPS:
        tables = samples(count)
        seconds[count], one_start = (
            min(timeit.repeat(partial(ours, tables, starts), number=1, repeat=3 if count <= 20 else 1))
            for starts in (6, 1)
        )
        row = [count, f"{seconds[count]:.2f}", f"{seconds[count] / seconds[1]:.1f}", f"{one_start:.2f}", "", ""]
        if count <= MOST_GROUPS_OF_LMFIT:
            start = time.perf_counter()
            alpha = by_lmfit(tables)
            row[-2:] = f"{time.perf_counter() - start:.2g}", f"{abs(alpha - ours(tables)):.0e}"
        rows.append(row)
    return rows


def column(**parameters):
    """Mobile and immobile water on 1,200 cells, with a pulse at the inlet."""
    import gpufrac as gf

    inlet = {"transfer": "v", "value": "t < 0.2"}
    operator = gf.Diffusion(1200, diffusivity="D", flow="v", left=inlet, right={"flux": 0})
    terms = [{"order": 1}, {"order": "alpha", "weight": "capacity"}]
    return gf.Problem(operator, T=4, terms=terms, parameters=parameters)


def pulse_data():
    """The Péclet number v/D is 700."""
    import gpufrac as gf

    t = np.linspace(0.05, 4, 80)
    truth = gf.solve(column(D=1 / 700, v=1, capacity=0.3), alpha=0.6, times=t, probes={"outlet": {"x": 1}})
    return {"t": t, "outlet": truth["outlet"] + 0.003 * np.random.default_rng(0).normal(size=len(t))}


def pulse(data):
    """Return the seconds of the fit, and its values."""
    import gpufrac as gf

    free = {"alpha": [0.1, 0.95], "D": [1e-4, 0.1], "v": [0.3, 3], "capacity": [0.01, 10]}
    start = time.perf_counter()
    fit = gf.fit(column(D=0.003, v=0.8, capacity=0.5), data, free, probes={"outlet": {"x": 1}}, threads=1)
    return time.perf_counter() - start, list(fit.values.values())


def main(folder):
    from speed import table  # It needs this checkout, and the release imports this file too.

    released, present = side_by_side(RELEASE, folder)
    with released, present:
        header = ["groups", "seconds", "over one group", "with one start", "lmfit", "difference in α"]
        table(header, present.submit(groups).result())
        data = present.submit(pulse_data).result()
        # The first of the two rounds compiles the kernels.
        (before, old), (now, new) = (
            min(side.submit(pulse, data).result() for _ in range(2)) for side in (released, present)
        )
    difference = np.abs(np.divide(new, old) - 1).max()
    print(f"\nThe pulse takes {now:.1f} s, and {before:.1f} s in {RELEASE}: a gain of {before / now:.1f}.")
    print(f"The values differ by {difference:.0e}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch).resolve())
