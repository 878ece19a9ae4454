"""Error against time for one case, on one thread: python benchmarks/precision.py draws docs/precision.png."""

import warnings
from functools import partial
from pathlib import Path

import accuracy
import nonlinear
import numpy as np
import peers
from matplotlib.figure import Figure
from scipy import fft
from threadpoolctl import threadpool_limits

import gpufrac as gf
from gpufrac.views.figures.style import COLOURS, MARKERS

LONGEST, SMALLEST_ERROR = 1.5, 1e-11  # a curve ends at its first point beyond either
TOLERANCES = 10.0 ** -np.arange(3, 12)
MODAL = peers.Modal.line(accuracy.SIZE, np.ones_like)


def steps_from(first):
    return (first * 2 ** np.arange(18)).tolist()


def linear(**method):
    found = gf.solve(accuracy.PROBLEM, alpha=accuracy.ALPHA, history="final", backend="cpu", threads=1, **method)
    return accuracy.error(found.u[0])


def linear_peer(solve, steps, **options):
    return accuracy.error(fft.dst(solve(MODAL, accuracy.ALPHA, steps, **options), 1, norm="ortho"))


def brusselator(**method):
    found = gf.solve(nonlinear.brusselator(3.0), history="final", backend="cpu", threads=1, **method)
    return np.abs(found.u[0].ravel() - nonlinear.AT_100).max()


def own_methods(error, schemes, first):
    """name: (the error for a setting, its settings)"""
    methods = {"gpufrac, to a tolerance": (lambda tolerance: error(tolerance=tolerance), TOLERANCES)}
    for scheme in schemes:
        methods[f"gpufrac, {scheme}"] = (lambda n, scheme=scheme: error(scheme=scheme, steps=n), steps_from(first))
    return methods


PANELS = {
    "Linear: 255 modes, α = 0.5, rough v": own_methods(linear, ("be", "l1c", "bdf4c"), 8)
    | {
        "pycaputo, trapezoidal": (partial(linear_peer, peers.pycaputo, method="Trapezoidal", grading=2), steps_from(8)),
        "textbook loop, be": (partial(linear_peer, peers.textbook), steps_from(64)),
        "all-at-once FFT, be": (partial(linear_peer, peers.all_at_once), steps_from(64)),
    },
    "Nonlinear: the Brusselator to T = 100": own_methods(brusselator, ("be", "l1c", "bdf2c"), 1000)
    | {
        "pycaputo, trapezoidal": (partial(nonlinear.pycaputo, "Trapezoidal", grading=1), steps_from(1000)),
        "pycaputo, PECE": (partial(nonlinear.pycaputo, "PECE", grading=1), steps_from(1000)),
    },
}


def curve(error_of, settings):
    """Rows of seconds, the best of three, and the error."""
    points = []
    for setting in settings:
        points.append(min(nonlinear.timed(partial(error_of, setting)) for _ in range(3)))
        if points[-1][0] > LONGEST or points[-1][1] < SMALLEST_ERROR:
            break
    return np.array(points)


def main():
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    names = list(dict.fromkeys(name for methods in PANELS.values() for name in methods))
    for ax, (title, methods) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        for name, method in methods.items():
            seconds, errors = curve(*method).T
            print(f"{title}; {name}: error {errors[-1]:.1e} in {seconds[-1]:.3f} s", flush=True)
            place = names.index(name)
            style = {"color": COLOURS[list(methods).index(name)], "marker": MARKERS[place], "markersize": 4}
            ax.loglog(seconds, errors, linestyle="-" if name.startswith("gpufrac") else "--", label=name, **style)
        ax.set(title=title, xlabel="seconds for one case", ylabel="error at T")
        ax.grid(alpha=0.25)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False, fontsize=9)
    figure.savefig(Path(__file__).parents[1] / "docs" / "precision.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    warnings.simplefilter("ignore", gf.Notice)  # the curves start with too few steps
    with threadpool_limits(1):
        main()
