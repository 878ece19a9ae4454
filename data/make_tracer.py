"""Writes the simulated measurements of the example `tracer`: python data/make_tracer.py."""

from pathlib import Path

import numpy as np

import gpufrac as gf

ALPHA, D, CAPACITY = 0.6, 0.02, 0.3

if __name__ == "__main__":
    inlet = {"transfer": 1, "value": "t < 0.2"}
    column = gf.Diffusion(1000, diffusivity=D, flow=1, left=inlet, right={"flux": 0})
    problem = gf.Problem(column, T=20, terms=[{"order": 1}, {"order": "alpha", "weight": CAPACITY}])
    times = np.geomspace(0.5, 20, 48).round(3)
    exact = gf.solve(problem, alpha=ALPHA, times=times, probes={"outlet": {"x": 1}}).probes["outlet"]
    sigmas = 0.04 * exact + 1e-5
    values = exact + sigmas * np.random.default_rng(0).standard_normal(len(times))
    title = f"# Simulated, not measured: alpha = {ALPHA}, D = {D}, capacity = {CAPACITY}, and Gaussian noise of 4%."
    rows = (f"{t:g},{value:.4g},{sigma:.2g}" for t, value, sigma in zip(times, values, sigmas, strict=True))
    path = Path(__file__).parent / "examples" / "tracer-simulated.csv"
    path.write_text("\n".join([title, "time (pore volumes),outlet (C/C0),outlet_sigma", *rows]) + "\n")
