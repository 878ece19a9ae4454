"""Nonlinear equations against their peers, on one thread: python benchmarks/nonlinear.py."""

import time
from functools import partial
from math import comb

import numpy as np
from distributed import Client
from scipy import fft
from scipy.special import gamma
from speed import best_of, table
from threadpoolctl import threadpool_limits

import gpufrac as gf
from gpufrac.study.cluster import local_cluster

ORDERS, START, AT_100 = (0.8, 0.7), (1.2, 2.8), np.array([1.706502172199, 1.940414058005])
PEER_ERROR, TOLERANCE, ROUNDS = 5e-4, 1e-6, 4
SIZE, STEPS, DIFFUSIVITY, ALPHAS = 1023, 4096, 0.01, np.linspace(0.1, 0.9, 32)
SEED = "0.5*sin(3*pi*x) + 0.2*sin(pi*x)"


def timed(function):
    start = time.perf_counter()
    found = function()
    return time.perf_counter() - start, found


def brusselator(rates):
    sources = ("1 - (rate + 1)*u + u^2*v", "rate*u - u^2*v")
    tables = zip("uv", sources, START, ORDERS, strict=True)
    unknowns = {name: {"source": source, "initial": start, "order": order} for name, source, start, order in tables}
    return gf.Problem(T=100, unknowns=unknowns, parameters={"rate": rates})


def brusselators(rates, tolerance=TOLERANCE, threads=1):
    result = gf.sweep(brusselator(rates), tolerance=tolerance, backend="cpu", threads=threads)
    assert np.all(result["status"] == 1)
    return result


def pycaputo(method, steps, grading):
    """Its error at t = 100, for the rate 3."""
    from pycaputo.controller import GradedController
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    def source(t, y):
        return np.array([1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]])

    def jacobian(t, y):
        return np.array([[-4 + 2 * y[0] * y[1], y[0] ** 2], [3 - 2 * y[0] * y[1], -(y[0] ** 2)]])

    widths = np.diff(100 * np.linspace(0, 1, steps + 1) ** grading)
    stepper = getattr(caputo, method)(
        ds=tuple(map(CaputoDerivative, ORDERS)),
        control=GradedController(tstart=0.0, tfinal=100.0, nsteps=steps, timesteps=widths),
        source=source,
        y0=(np.array(START),),
        **({"corrector_iterations": 2} if method == "PECE" else {"source_jac": jacobian}),
    )
    *_, last = evolve(stepper, dtinit=widths[0])
    assert abs(last.t - 100) < 1e-8
    return np.nan_to_num(np.abs(last.y - AT_100).max(), nan=np.inf)


def pycaputos_best():
    """Of each method on its best mesh, the steps rise by a fifth until the error is met."""
    best = (np.inf,)
    for method in ("Trapezoidal", "PECE", "L1"):
        grading, steps = min((1, 1.25, 1.5), key=lambda one: pycaputo(method, 2000, one)), 2000
        while True:
            seconds, error = timed(partial(pycaputo, method, steps, grading))
            if error <= PEER_ERROR or seconds > min(best[0], 120):
                break
            steps = round(1.2 * steps)
        best = min(best, (seconds, error, method, steps, grading)) if error <= PEER_ERROR else best
    print("pycaputo's best is {2} on the mesh (n/N)^{4}: error {1:.1e} with {3:,} steps".format(*best))
    return partial(pycaputo, *best[2:])


def brusselator_rows():
    sweeps = {"1,000 rates from 2 to 4": np.linspace(2, 4, 1000), "the rate 3 alone": np.array([3.0])}
    ours = {name: partial(brusselators, rates) for name, rates in sweeps.items()}
    brusselators(np.array([3.0]))  # compiles the march
    first = next(iter(ours))
    times, results = best_of({"pycaputo": pycaputos_best(), "two": partial(ours[first], threads=2)} | ours, ROUNDS)
    peer = times["pycaputo"]
    print(f"It takes {peer:.1f} s. Two threads solve the {first} {times[first] / times['two']:.2f}× as fast as one.")
    for name, rates in sweeps.items():
        seconds, result = times[name], results[name]
        u, exact = result["history/tolerance_1e-06/u"][0, 0, ::37], brusselators(rates[::37], 1e-10)
        exact = exact["history/tolerance_1e-10/u"][0, 0]
        error, each = (np.abs(u - exact).max(axis=1) / np.abs(exact).max(axis=1)).max(), seconds / len(rates)
        yield [name, f"{result['steps_taken'].mean():.0f}", f"{error:.0e}", f"{1e3 * each:.1f}", f"{peer / each:,.0f}×"]


def textbook(alpha):
    """L1 on the modes, with one contiguous matrix-vector product a step.

    Its iteration and its test for convergence are gpufrac's. It extrapolates at a fixed order, and has no acceleration,
    which gpufrac starts only at a third iteration.
    """
    x, k = np.arange(1, SIZE + 1) / (SIZE + 1), np.arange(1, SIZE + 1)
    eigenvalues = -DIFFUSIVITY * (np.pi * k) ** 2
    weights = np.diff(np.arange(STEPS + 1) ** (1 - alpha)) * STEPS**alpha / gamma(2 - alpha)
    backwards, rises = weights[::-1].copy(), np.zeros((STEPS, SIZE))
    u = fft.dst(0.5 * np.sin(3 * np.pi * x) + 0.2 * np.sin(np.pi * x), 1, norm="ortho")
    guessing = np.array([(-1) ** (back + 1) * comb(5, back) for back in range(5, 0, -1)], float)
    for n in range(STEPS):
        known = eigenvalues * u - backwards[STEPS - 1 - n : STEPS - 1] @ rises[:n]
        rise = guessing @ rises[n - 5 : n] if n > 16 else np.zeros(SIZE)
        for count in range(200):
            nodal = fft.dst(u + rise, 1, norm="ortho")
            if count == 0 and (n < 32 or n % 32 == 0):
                slopes = 1 - 3 * nodal * nodal
                inverse = 1 / (weights[0] - eigenvalues - (slopes.max() + slopes.min()) / 2)
                allowed = max(1e-13 * STEPS**-alpha, 9e-16) / max(np.abs(slopes).max() / weights[0], 0.1)
            residual = (
                known + fft.dst(nodal - nodal * nodal * nodal, 1, norm="ortho") - (weights[0] - eigenvalues) * rise
            )
            rise = rise + (correction := residual * inverse)
            if np.abs(correction).max() <= allowed * np.abs(u).max():
                break
        rises[n], u = rise, u + rise
    return fft.dst(u, 1, norm="ortho")


def allen_cahn(client):
    problem = gf.Problem(gf.Laplacian(SIZE, diffusivity=DIFFUSIVITY), source="u - u^3", initial=SEED)
    sweep, alphas = partial(gf.sweep, problem, "l1", ALPHAS, STEPS, history="final", threads=1), ALPHAS[[2, 11, 20, 29]]
    jobs = {"gpufrac": sweep, "threads": partial(sweep, threads=2), "processes": partial(sweep, client=client)}
    times, found = best_of(jobs | {alpha: partial(textbook, alpha) for alpha in alphas}, ROUNDS)
    difference = max(np.abs(found["gpufrac"].history(alpha=alpha).u[-1] - found[alpha]).max() for alpha in alphas)
    each, loop = times["gpufrac"] / len(ALPHAS), np.mean([times[alpha] for alpha in alphas])
    print(
        f"\nAllen–Cahn: {each:.2f} s a case, and the textbook loop {loop:.2f} s: {loop / each:.1f}×. "
        f"They differ by {difference:.0e}."
    )
    for name in ("threads", "processes"):
        print(f"Two {name} are {times['gpufrac'] / times[name]:.2f}× as fast as one thread.")


if __name__ == "__main__":
    with threadpool_limits(1):
        table(["sweep", "steps", "largest error", "ms a case", "over pycaputo"], list(brusselator_rows()))
        with local_cluster(2) as cluster, Client(cluster) as workers:
            allen_cahn(workers)
