"""`fit`, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.fitting.fitter import USUAL_STARTS, Request, fitted
from gpufrac.inputs import Columns, FilePath, Number, Numbers, Probes
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.problem import Problem
from gpufrac.store.fit import StoredFit
from gpufrac.store.view import View
from gpufrac.study.api import check_problem
from gpufrac.study.result import Result
from gpufrac.study.runner import Settings
from gpufrac.study.solution import Solution, solution_of
from gpufrac.views.notebook import fit_card
from gpufrac.views.terminal import fit_sections

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """The best values of a fit, and how well the data determine them. `fit` makes one.

    Attributes
    ----------
    values, errors : dict
        The best value and its standard error, by name.
    correlation : ndarray
        The matrix of their correlations, in the order of `values`.
    residuals : ndarray
        Measured less fitted, weighted: one column after the other, in the order of the rows, without the gaps.
    delta_aic : float
        The AIC of the best fit with α = 1, less that of this one. It is NaN unless both were fitted.
    solution : Solution
        The best case at the distinct measured times.

    Examples
    --------
    >>> import gpufrac as gf
    >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    >>> fit = gf.fit(decay, {"t": [1, 2, 4], "u": [0.61, 0.36, 0.14]}, free={"k": [0.1, 10]}, alpha=1)
    >>> print(f"{fit.values['k']:.2f} ± {fit.errors['k']:.2f}")
    0.50 ± 0.01
    """

    def __init__(self, view: View) -> None:
        self._view, stored = view, StoredFit.of(view.reader)
        names = stored.parameter.tolist()
        self.values: dict[str, float] = dict(zip(names, stored.value.tolist(), strict=True))
        self.errors: dict[str, float] = dict(zip(names, stored.error.tolist(), strict=True))
        self.correlation: Array = stored.correlation
        self.residuals: Array = stored.residuals
        self.delta_aic: float = math.nan if stored.delta_aic is None else stored.delta_aic
        self.solution: Solution = solution_of(view)

    def plot(self, ax: Axes | None = None, *, of: str | None = None) -> Axes:
        """Draw the data, the fitted curve and the residuals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        of : str, optional
            The one measured name to draw. By default all are drawn.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the data. Those of the residuals lie below them.

        Examples
        --------
        >>> import gpufrac as gf
        >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
        >>> data = {"t (h)": [1, 2, 4], "u (mg/L)": [0.61, 0.36, 0.14]}
        >>> gf.fit(decay, data, free={"k": [0.1, 10]}, alpha=1).plot().get_ylabel()
        'u (mg/L)'
        """
        return Result(self._view).plot("fit", ax, of=of)

    def __repr__(self) -> str:
        return "\n\n".join(fit_sections(self._view))

    def _repr_html_(self) -> str:
        return fit_card(self._view)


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
    progress: bool | None = None,
) -> Fit:
    """Find the order and the parameters with which a problem comes closest to measurements, by least squares.

    Parameters
    ----------
    problem : Problem
        The model. The value of a free parameter there is its guess, and T becomes the last measured time.
    data : path, dict or DataFrame
        The measurements: a column of times, and columns that are named after `probes` or unknowns. A column
        NAME_sigma gives the uncertainty of each value. ``{"file": path, "column": ..., "times": ...}`` picks columns.
    free : dict
        The bounds ``[low, high]`` of the search, for "alpha" and for each parameter to fit.
    probes : dict, optional
        What was measured, as for `solve`. Unknowns that are single numbers need none.
    weights : {"absolute", "relative"}, default "absolute"
        Whether residuals are divided by the measured value. A column of uncertainties overrides this.
    alpha : float, optional
        The order to hold, or its guess if it is free.
    tolerance : float, optional
        The tolerance of the last solves. By default it is 1e-8, or as much more as the scatter of the data allows.
    starts : int, default 6
        The number of starting points of the search. With 1, only the guess is used.
    output : str or path, optional
        An HDF5 file to write the fit to.
    overwrite : bool, default False
        Replace the output if it exists.
    backend : {"auto", "cuda", "cpu", "numpy"}, optional
        Where to compute. The default is the environment variable GPUFRAC_BACKEND, or "auto".
    threads : int, optional
        The most threads to use. The default is every core.
    memory : str or int, optional
        A bound on the working set, such as "2GB". The default is half of what is free.
    progress : bool, optional
        Whether to show progress. By default, work of over a second shows it in a terminal or a notebook.

    Returns
    -------
    Fit
        The best values with their standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> import gpufrac as gf
    >>> t = np.geomspace(0.1, 100, 12)
    >>> data = {"t": t, "u": gf.mittag_leffler(-2 * t**0.6, 0.6).round(4)}
    >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    >>> fit = gf.fit(decay, data, free={"alpha": [0.1, 1], "k": [0.1, 10]})
    >>> {name: round(value, 2) for name, value in fit.values.items()}
    {'alpha': 0.6, 'k': 2.0}
    """
    request = Request(data, free, probes, weights, alpha, tolerance, starts)
    settings = Settings(
        output=None if output is None else checks.path("output", output),
        overwrite=overwrite,
        backend=backend,
        threads=threads,
        memory=memory,
        progress=progress,
    )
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
