"""`fit`, and what it returns."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.fitting.fitter import USUAL_STARTS, Request, fitted
from gpufrac.inputs import Columns, FilePath, Number, Numbers, Probes
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.problem import Problem
from gpufrac.store.fit import StoredFit
from gpufrac.store.view import View
from gpufrac.study.api import check_problem
from gpufrac.study.result import Result, Solution, solution_of
from gpufrac.study.runner import Settings
from gpufrac.views.terminal import fit_sections

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """The best values, and how well the data determine them. Made by `fit`."""

    def __init__(self, view: View) -> None:
        self._view, stored = view, StoredFit.of(view.reader)
        names = stored.parameter.tolist()
        self.values: dict[str, float] = dict(zip(names, stored.value.tolist(), strict=True))
        self.errors: dict[str, float] = dict(zip(names, stored.error.tolist(), strict=True))
        self.correlation: Array = stored.correlation
        """In the order of `values`."""
        self.residuals: Array = stored.residuals
        """Measured less fitted, weighted: one column after the other, in the order of the rows, without the gaps."""
        self.delta_aic: float = math.nan if stored.delta_aic is None else stored.delta_aic
        """The AIC of the best fit with α = 1, less that of this one."""
        self.solution: Solution = solution_of(view)
        """At the distinct measured times."""

    def plot(self, ax: "Axes | None" = None, *, of: str | None = None) -> "Axes":
        """Draw the data, the fit and the residuals, of all columns or of one."""
        return Result(self._view).plot("fit", ax, of=of)

    def __repr__(self) -> str:
        return "\n\n".join(fit_sections(self._view))


def fit(
    problem: Problem,
    data: Columns | FilePath,
    free: Mapping[str, Numbers],
    *,
    probes: Probes | None = None,
    weights: str = "absolute",
    alpha: Number | None = None,
    tolerance: Number | None = None,
    starts: int = USUAL_STARTS,
    output: FilePath | None = None,
    overwrite: bool = False,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
) -> Fit:
    """Find the values of `free`, {name: [low, high]}, with which the problem comes closest to the measurements.

    `data` is a file, or columns such as {"t": ..., "centre": ...} that are named after `probes` or unknowns. T becomes
    the last measured time. A parameter's own value, and `alpha`, are guesses if they are free, and held otherwise.
    `weights` is "absolute" or "relative"; a column NAME_sigma overrides it.
    """
    request = Request(data, free, probes, weights, alpha, tolerance, starts)
    settings = Settings(None if output is None else Path(output), overwrite, False, backend, threads, memory)
    found = None
    try:
        with repeating_lost_interrupts(), fitted(check_problem(problem), request, settings) as (view, notices):
            found = Fit(view)
    except (OSError, InputError) as error:
        if found is not None:
            error.add_note(f"The fit had finished, and only its file is missing.\n\n{found}")
        raise
    for line in notices:
        notice(line)
    return found
