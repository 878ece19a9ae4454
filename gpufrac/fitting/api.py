"""`fit`, what it returns, and `compare`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown, suggestion
from gpufrac.fitting.comparison import Comparison
from gpufrac.fitting.fitter import fitted
from gpufrac.fitting.inference import Inference
from gpufrac.fitting.prediction import group_number, predicted
from gpufrac.fitting.profile import profile_interval
from gpufrac.fitting.recipe import statement_of
from gpufrac.fitting.request import USUAL_STARTS, Request
from gpufrac.fitting.restoring import free_of
from gpufrac.fitting.set_up import Statement
from gpufrac.inputs import Axis, Columns, FilePath, Number, Numbers, Probes
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.problem import Problem
from gpufrac.store.fit import USUAL_LEVEL, StoredFit
from gpufrac.store.view import View
from gpufrac.study.api import check_problem
from gpufrac.study.result import Result
from gpufrac.study.runner import Settings
from gpufrac.study.solution import Solution, solution_of
from gpufrac.views.notebook import fit_card
from gpufrac.views.terminal import fit_sections

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _level(given: Any) -> float:
    level = checks.real("level", given)
    if not 0 < level < 1:
        raise InputError(f"level = {shown(given)} must lie between 0 and 1; for 95%, give 0.95")
    return level


class Fit:
    """The best values of a fit, and how well the data determine them. `fit` makes one, and so does ``load(path).fit``.

    Attributes
    ----------
    values, errors : dict
        The best value and its standard error, by name. A local name has one for each group, such as "k[sand]".
    correlation : ndarray
        The matrix of their correlations, in the order of `values`.
    residuals : ndarray
        Measured less fitted, weighted: table by table and column by column, in the order of the rows, without the gaps.
    aic, bic : float
        The criteria n·ln(S/n) + 2k and n·ln(S/n) + k·ln(n), for n points, k values and the sum of squares S.
    delta_aic : float
        The AIC of the best fit with α = 1, less that of this one. It is NaN unless both were fitted.
    solution : Solution
        The best case at the distinct measured times. With several groups or conditions, it is that of the first.

    Examples
    --------
    >>> import gpufrac as gf
    >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    >>> fit = gf.fit(decay, {"t": [1, 2, 4], "u": [0.61, 0.36, 0.14]}, free={"k": [0.1, 10]}, alpha=1)
    >>> print(f"{fit.values['k']:.2f} ± {fit.errors['k']:.2f}")
    0.50 ± 0.01
    """

    def __init__(self, view: View, statement: Statement | None = None, settings: Settings | None = None) -> None:
        self._view = view
        self._stored = stored = StoredFit.of(view.reader)
        self._statement = statement
        self._settings = settings or Settings()
        names = stored.parameter.tolist()
        self.values: dict[str, float] = dict(zip(names, stored.value.tolist(), strict=True))
        self.errors: dict[str, float] = dict(zip(names, stored.error.tolist(), strict=True))
        self.correlation: Array = stored.correlation.copy()
        self.residuals: Array = stored.residuals
        self.aic: float = stored.aic
        self.bic: float = stored.bic
        self.delta_aic: float = math.nan if stored.delta_aic is None else stored.delta_aic
        self.solution: Solution = solution_of(view)

    @cached_property
    def _inference(self) -> Inference:
        statement = self._statement
        if statement is None:
            path = self._view.reader.path
            try:
                statement = statement_of(self._stored.recipe, path and path.parent)
            except InputError as error:
                raise InputError(f"the fit in {self._view.name} cannot be solved again: {error}") from None
        return Inference(self._stored, statement, self._settings)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_inference"}

    def group_values(self, group: str) -> dict[str, float]:
        """Return the values of one group under their plain names, to serve as the `parameters` of a problem.

        Parameters
        ----------
        group : str
            The label of the group.

        Returns
        -------
        dict
            The shared values, the local values of the group, and the conditions that all its rows share. Like
            `values`, it lacks what the fit has held fixed.

        Examples
        --------
        >>> import gpufrac as gf
        >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
        >>> data = {"soil": ["sand", "sand", "clay", "clay"], "t": [1, 2, 1, 2], "u": [0.37, 0.13, 0.82, 0.67]}
        >>> fit = gf.fit(decay, data, free={"k": [0.1, 10]}, alpha=1, group="soil", local=["k"])
        >>> round(fit.group_values("clay")["k"], 2)
        0.2
        """
        stored = self._stored
        number = group_number(stored.labels, group)
        free = free_of(stored)
        slots = free.slots_of(np.array(number))
        values = dict(zip(free.parameters, stored.value[slots].tolist(), strict=True))
        return values | stored.conditions_of(stored.labels[number])

    def predict(
        self, times: Axis, level: Number = USUAL_LEVEL, *, group: str | None = None, **where: Axis
    ) -> dict[str, dict[str, Array]]:
        """Solve the fitted model at any times, also beyond the data, with its bands by Student's t.

        Parameters
        ----------
        times : float, list or range
            The times, in any order.
        level : float, default 0.95
            The probability that a band holds the true curve, or a new measurement, at one time.
        group : str, optional
            The one group to predict. By default all are, each under a name such as "u[sand]".
        **where : float or list
            Lists of `x`, `y` and `z` for an unknown that was measured at points; by default those are the measured
            ones. Also a new value for any parameter that is not free.

        Returns
        -------
        dict
            For each measured name, a dict of arrays along the times: "value"; "low" and "high" for the curve; and
            "new_low" and "new_high" for a new measurement. For an unknown at points, the arrays have the points as
            a second axis, and the dict also holds their coordinates.

        Examples
        --------
        >>> import gpufrac as gf
        >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
        >>> fit = gf.fit(decay, {"t": [1, 2, 4], "u": [0.61, 0.36, 0.14]}, free={"k": [0.1, 10]}, alpha=1)
        >>> later = fit.predict([6])["u"]
        >>> [later[name].round(3).item() for name in ("low", "value", "high")]
        [0.041, 0.049, 0.058]
        """
        with repeating_lost_interrupts():
            return predicted(self._inference, times, _level(level), group, where)

    def interval(self, name: str, level: Number = USUAL_LEVEL) -> tuple[float, float]:
        """Return the confidence interval of one value from its profile likelihood.

        All other values are fitted again along the way, so it holds where the standard error misleads.

        Parameters
        ----------
        name : str
            A key of `values`.
        level : float, default 0.95
            The probability that the interval holds the true value.

        Returns
        -------
        tuple of float
            The lower and the upper end. One that reaches a bound of the search is that bound, with a notice.

        Examples
        --------
        >>> import gpufrac as gf
        >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
        >>> fit = gf.fit(decay, {"t": [1, 2, 4], "u": [0.61, 0.36, 0.14]}, free={"k": [0.1, 10]}, alpha=1)
        >>> [round(end, 2) for end in fit.interval("k")]
        [0.47, 0.53]
        """
        names = list(self.values)
        proper = re.sub(r"^α", "alpha", str(name))
        if proper not in names:
            raise InputError(f"name = {shown(name)} is not a value of this fit. {suggestion(proper, names[:50])}")
        with repeating_lost_interrupts():
            low, high = profile_interval(self._inference, names.index(proper), _level(level))
        return float(low), float(high)

    def plot(self, ax: Axes | None = None, *, of: str | None = None) -> Axes:
        """Draw the data, the fitted curves with their 95% bands, and the residuals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        of : str, optional
            The one measured name to draw, such as "u", or its curves in one group, such as "u[sand]". By default all
            are drawn that go along the same axis as the first.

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
    data: Columns | FilePath | Sequence[Columns | FilePath],
    free: Mapping[str, Numbers],
    *,
    probes: Probes | None = None,
    weights: str = "absolute",
    group: str | None = None,
    local: Sequence[str] | None = None,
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
    data : path, dict or DataFrame, or a list of them
        The measurements: a column of times, and columns that are named after `probes` or unknowns. A column
        NAME_sigma gives the uncertainty of each value. With a column x, y or z, an unknown is measured at that point,
        and a column that is named after a parameter sets it for its rows.
        ``{"file": path, "column": ..., "times": ...}`` picks columns.
    free : dict
        The bounds ``[low, high]`` of the search, for "alpha" and for each parameter to fit.
    probes : dict, optional
        What was measured, as for `solve`. Unknowns need none if they are single numbers or measured at points.
    weights : str, default "absolute"
        With "relative", each residual is divided by its measured value, unless it has an uncertainty. A formula in
        `measured` and t, such as "1/sqrt(measured)", multiplies each residual.
    group : str, optional
        The name of a column of labels that divides the rows into groups; or "file" or "sheet".
    local : list of str, optional
        The free names that have one value for each group. The others are shared.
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
    request = Request(
        data=data,
        free=free,
        probes=probes,
        weights=weights,
        group=group,
        local=local,
        alpha=alpha,
        tolerance=tolerance,
        starts=starts,
    )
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
        with (
            repeating_lost_interrupts(),
            fitted(check_problem(problem), request, settings) as (view, notices, statement),
        ):
            found = Fit(view, statement, settings)
    except (OSError, InputError) as error:
        if found is not None:
            error.add_note(f"The fit had finished, and only its file is missing.\n\n{found}")
        raise
    for line in notices:
        notice(line)
    return found


def compare(*fits: Fit) -> Comparison:
    """Put fits to the same data side by side, to choose between their models.

    Parameters
    ----------
    *fits : Fit
        Two or more fits with the same points and weights. Their models, probes and groups may differ.

    Returns
    -------
    table
        It prints with a row for each fit, and ``table[name]`` is a column. The columns are the "free" names, the
        number of "values", the sum of "squares", "aic" and "bic", their excess over the least as "delta_aic" and
        "delta_bic", and Akaike's "weight", which is in proportion to exp(−delta_aic/2).

    Examples
    --------
    >>> import gpufrac as gf
    >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    >>> data = {"t": [1, 2, 4, 8, 16], "u": [0.43, 0.33, 0.26, 0.19, 0.14]}
    >>> fits = [gf.fit(decay, data, free={"k": [0.1, 10]}, alpha=alpha) for alpha in (0.5, 1)]
    >>> gf.compare(*fits)["weight"].round(2)
    array([1., 0.])
    """
    for place, given in enumerate(fits, 1):
        if not isinstance(given, Fit):
            raise InputError(
                f"argument {place} of compare is of type {type(given).__name__}; give each fit by itself, as gf.fit or "
                "gf.load(path).fit returns it"
            )
    if len(fits) < 2:
        raise InputError("compare needs two fits or more, as in gf.compare(first, second)")
    return Comparison([one._stored for one in fits])
