"""The result of a sweep, in memory or read lazily from its file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.inputs import FilePath, Numbers, Wanted
from gpufrac.problem.axes import coordinate, dimension
from gpufrac.store import lookup
from gpufrac.store.statistics import (
    USUAL_QUANTILES,
    check_has_samples,
    checked_quantiles,
    counted,
    sensitivity_of,
    statistics_of,
)
from gpufrac.store.view import SPACE, View, axis_text
from gpufrac.study.solution import Solution, solution_of
from gpufrac.views.csv_tables import as_data_frame
from gpufrac.views.description import outcome_counts
from gpufrac.views.export import as_dataset
from gpufrac.views.notebook import result_card
from gpufrac.views.outcomes import spoilt_starts
from gpufrac.views.picking import best_method
from gpufrac.views.saving import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import Dataset


class Result:
    """The arrays of all cases of a sweep, by name. `sweep`, `run` and `load` make one.

    ``result[name]`` is a NumPy array. What belongs to a case starts with the *case axes*: the scheme, alpha, the step
    size or the tolerance, each parameter that has several values, and last any samples. The name is one of these:

    - a variable such as "status", "error_estimate" or "norm_u", as `keys` lists them;
    - "u", an unknown or a probe. Time follows the case axes, and then space. With several step sizes or tolerances,
      `sel` one first;
    - an axis such as "alpha", a sampled name, the times "t", or a coordinate such as "x".

    Attributes
    ----------
    timings : dict
        The seconds of each phase, added over the threads. It is empty after `load`.

    Examples
    --------
    >>> import gpufrac as gf
    >>> rod = gf.Problem(gf.Laplacian(63, diffusivity="D"), initial="sin(pi*x)", parameters={"D": [0.1, 1, 10]})
    >>> result = gf.sweep(rod, alpha=[0.5, 0.9], probes={"centre": {"x": 0.5}})
    >>> result["centre"].shape  # scheme, alpha, tolerance, D, time
    (1, 2, 1, 3, 33)
    >>> result["u"].shape
    (1, 2, 1, 3, 33, 63)
    """

    def __init__(
        self, view: View, dropped: frozenset[str] = frozenset(), timings: dict[str, float] | None = None
    ) -> None:
        self._view = view
        self._dropped = dropped
        self.timings = timings or {}

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the file by name, such as "T", "backend" and "sweep_file"."""
        return dict(self._view.attrs)

    @property
    def coords(self) -> dict[str, Array]:
        """The values along each axis, by its name."""
        return {name: values.copy() for name, values in self._view.axes.items()}

    def keys(self) -> list[str]:
        """List the variables that every case has.

        Returns
        -------
        list of str
            Their names. Those of the axes, the unknowns and the probes are not among them.

        Examples
        --------
        >>> import gpufrac as gf
        >>> "error_estimate" in gf.sweep(gf.Problem(source="-u", initial=1), alpha=0.5).keys()
        True
        """
        return self._view.variables

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and lookup.has_name(self._view, name)

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise InputError(f'result[{name!r}] needs a name, such as "u"; to choose cases, use result.sel(alpha=...)')
        values, dims = lookup.named_array(self._view, name)
        if lookup.holds_solution(self._view, name):
            _warn_of_spoilt_starts(self._view)
        return self._without_dropped(values, dims)

    def _without_dropped(self, values: Array, dims: Sequence[str]) -> Array:
        """Return an array without those of its leading dimensions along which `sel` has chosen a single value."""
        return np.asarray(values[tuple(0 if dim in self._dropped else slice(None) for dim in dims)])

    def _ipython_key_completions_(self) -> list[str]:
        return [*lookup.history_names(self._view), *self._view.entries]

    def sel(self, /, **wanted: Wanted) -> Result:
        """Select cases by their values.

        Parameters
        ----------
        **wanted : value, list or slice
            For any of `scheme`, `alpha`, `steps`, `tau`, `tolerance`, `p`, `q` and the parameters. A single value drops
            its axis from the arrays. A slice holds both its ends. A float matches within a relative 1e-5.
            `sample` selects samples by their numbers, and a sampled name by their values.

        Returns
        -------
        Result
            The narrower result. Nothing is read or copied yet.

        Examples
        --------
        >>> import gpufrac as gf
        >>> result = gf.sweep(gf.Problem(source="-u", initial=1), "l1", alpha=[0.3, 0.5, 0.7], steps=[32, 64])
        >>> result.sel(scheme="l1", alpha=slice(0.4, 1), steps=64)["u"].shape  # alpha, time
        (2, 33)
        """
        wanted = self._view.named(wanted)
        single = {dimension(name) for name, value in wanted.items() if checks.is_single(value)}
        single -= set(self._view.sampled)
        return Result(self._view.where(wanted), self._dropped | single, self.timings)

    def history(self, /, *, t: Wanted | None = None, **wanted: Wanted) -> Solution:
        """Return the solution of one case. Only the part that is asked for is read.

        Parameters
        ----------
        t : float, list or slice, optional
            The times, among those that were kept. The default is all.
        **wanted : value, list or slice
            One value for each case axis that has several, as for `sel`. `x`, `y`, `z` and `index` select in space.

        Returns
        -------
        Solution
            The case, as `solve` would return it.

        Examples
        --------
        >>> import gpufrac as gf
        >>> result = gf.sweep(gf.Problem(gf.Laplacian(63), initial="sin(pi*x)"), alpha=[0.5, 0.9])
        >>> result.history(alpha=0.5, t=1, x=0.5).u.round(4)
        array([[0.0569]])
        """
        inner = {name: wanted.pop(name) for name in SPACE if name in wanted and name not in self._view.user_names}
        view = self._view.where(wanted)
        if not view.history_entries:
            raise InputError('this result was made with history = "none"; run the sweep with history = 33, say')
        for name in map(coordinate, view.case_dims):
            if len(view.axes[name]) > 1:
                raise InputError(f"a history is of one case; choose {name} from {axis_text(view.axes[name])}")
        if inner and not view.has_fields:
            raise InputError(f"this result was made with fields = false, so {next(iter(inner))} selects nothing in it")
        inner = checks.known_keys("the selection", inner, view.space) | ({} if t is None else {"time": t})
        view = lookup.inside_by_value(view, inner)
        _warn_of_spoilt_starts(view)
        return solution_of(view)

    def statistics(
        self, name: str, quantiles: Numbers = USUAL_QUANTILES, *, unstable: bool = False
    ) -> dict[str, Array]:
        """Return statistics over the samples that are ok. A large file is read in pieces.

        Parameters
        ----------
        name : str
            A probe, an unknown or a norm. For the first two with several step sizes or tolerances, `sel` one first.
        quantiles : list of float, default (0.025, 0.5, 0.975)
            The shares of the samples that shall lie below each quantile.
        unstable : bool, default False
            Also count the samples that are "unstable", as those are whose true solution grows or never decays.

        Returns
        -------
        dict
            "mean" and "std" have the shape of ``result[name]`` without the axis of the samples. "quantiles" has one
            such array for each share, along a new first axis. "count" is the number of samples that are ok, along the
            other case axes. The standard deviation divides by that number less 1.

        Examples
        --------
        >>> import gpufrac as gf
        >>> decay = gf.Problem(source="-k*u", initial=1, parameters={"k": {"uniform": [0.5, 1.5]}})
        >>> found = gf.sweep(decay, alpha=0.5, samples=256, times=[1]).statistics("u")
        >>> found["mean"].ravel().round(3), found["quantiles"].ravel().round(2)
        (array([0.441]), array([0.33, 0.43, 0.6 ]))
        """
        check_has_samples(self._view, "statistics")
        rows, dims = statistics_of(self._view, name, checked_quantiles(quantiles), checks.flag("unstable", unstable))
        rows = self._without_dropped(rows, ("", *dims))
        return {
            "mean": np.asarray(rows[0]),
            "std": np.asarray(rows[1].real),
            "quantiles": rows[2:],
            "count": self._counted("are left out of these statistics", unstable),
        }

    def sensitivity(self, name: str, *, unstable: bool = False) -> dict[str, dict[str, Array]]:
        """Return Sobol indices, which say what share of a variance each sampled value causes.

        The sweep must have had ``sensitivity=True``.

        Parameters
        ----------
        name : str
            A probe, an unknown or a norm, as for `statistics`.
        unstable : bool, default False
            As for `statistics`.

        Returns
        -------
        dict
            Under "first" and "total", an array for each sampled name, with the shape of a mean. The first-order index
            counts what that name causes alone, and the total one also what it causes together with others.

        Examples
        --------
        >>> import gpufrac as gf
        >>> drawn = {"a": {"normal": [0, 1]}, "b": {"normal": [0, 2]}}
        >>> problem = gf.Problem(source="-u", initial="a + b", parameters=drawn)
        >>> result = gf.sweep(problem, alpha=0.5, samples=256, sensitivity=True, times=[1])
        >>> {name: round(index.item(), 1) for name, index in result.sensitivity("u")["first"].items()}
        {'a': 0.2, 'b': 0.8}
        """
        check_has_samples(self._view, "sensitivity")
        rows, dims = sensitivity_of(self._view, name, checks.flag("unstable", unstable))
        first, total = np.split(self._without_dropped(rows, ("", *dims)), 2)
        self._counted("their draws are left out of these indices", unstable)
        return {
            order: {sampled: np.asarray(row) for sampled, row in zip(self._view.sampled, indices, strict=True)}
            for order, indices in (("first", first), ("total", total))
        }

    def _counted(self, fate: str, unstable: bool) -> Array:
        """Return the numbers of samples that count. A notice tells the `fate` of the others, if there are any."""
        counts = counted(self._view, unstable)
        if not counts.all():
            what = "samples" if counts.size == counts.shape[-1] else "cases"
            may_count_more = np.any(counted(self._view, unstable=True) != counts)
            hint = ". If the true solution grows, unstable=True counts the unstable ones" if may_count_more else ""
            notice(f"{np.count_nonzero(~counts):,} of {counts.size:,} {what} are not ok, and {fate}{hint}")
        return self._without_dropped(counts.sum(axis=-1), self._view.case_dims[:-1])

    def to_xarray(self, group: str | None = None) -> Dataset:
        """Return the variables, or a history, with their coordinates. This needs the extra "xarray".

        Parameters
        ----------
        group : str, optional
            "history" for the solution and the probes. With several step sizes or tolerances, `sel` one first, or name
            its group, as in "history/steps_256".

        Returns
        -------
        xarray.Dataset
            The selected cases. A history in a file stays on the disk until its values are used.

        Examples
        --------
        >>> import gpufrac as gf
        >>> result = gf.sweep(gf.Problem(gf.Laplacian(63), initial="sin(pi*x)"), alpha=[0.5, 0.9])
        >>> result.to_xarray("history").u.dims
        ('scheme', 'alpha', 'time', 'x')
        """
        name = (group or "").strip("/")
        if name == "history":
            lookup.check_one_step(self._view, "the history", '.to_xarray("history")')
            name = self._view.group
        dataset = as_dataset(self._view, name)
        return dataset.isel({dim: 0 for dim in self._dropped if dim in dataset.dims})

    def to_dataframe(self, history: bool = False) -> DataFrame:
        """Return the table that ``gpufrac export`` writes as CSV. This needs the extra "pandas".

        Parameters
        ----------
        history : bool, default False
            Give a row for each case, q and time, with the probes and the norms in space. Otherwise there is a row for
            each case, p and q, with every statistic and the probes at the last time.

        Returns
        -------
        pandas.DataFrame
            The table, with the axes as its first columns.

        Examples
        --------
        >>> import gpufrac as gf
        >>> rod = gf.Problem(gf.Laplacian(63), initial="sin(pi*x)")
        >>> result = gf.sweep(rod, alpha=[0.5, 0.9], probes={"centre": {"x": 0.5}})
        >>> result.to_dataframe()[["alpha", "status", "centre"]].round(4)
           alpha status  centre
        0    0.5     ok  0.0569
        1    0.9     ok  0.0130
        """
        return as_data_frame(self._view, checks.flag("history", history))

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write the result, or the cases that `sel` has left of it, as an HDF5 file that `load` opens.

        Parameters
        ----------
        path : str or path
            The file, whose name usually ends in ".h5".
        overwrite : bool, default False
            Replace the file if it exists.

        Examples
        --------
        >>> import gpufrac as gf
        >>> gf.sweep(gf.Problem(source="-u", initial=1), alpha=[0.5, 0.9]).save("decay.h5")
        >>> gf.load("decay.h5")["alpha"]
        array([0.5, 0.9])
        """
        save(self._view, checks.path("path", path), overwrite)

    def plot(
        self,
        /,
        kind: str | None = None,
        ax: Axes | None = None,
        *,
        of: str | None = None,
        against: str | Sequence[str] | None = None,
        **wanted: Wanted,
    ) -> Axes:
        """Draw one figure. This needs the extra "plot".

        Parameters
        ----------
        kind : str, optional
            "solution", "spacetime", "probes", "unknowns", "phase", "parameter", "parameter-map", "convergence",
            "convergence-u", "convergence-regularity", "ratio", "ratio-map", "constants", "decay", "stability",
            "bifurcation" or "fit"; and with samples, "bands", "histogram", "scatter" or "sensitivity".
            The default suits `of` and `against`, or else is the first figure of the report.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        of : str, optional
            The probe, the statistic or the unknown to draw. For "bifurcation", also an event or "event.unknown".
        against : str or list of str, optional
            The parameter along the horizontal axis, or the two of a map. It may be "alpha", or a sampled name. In a
            phase portrait, it is an unknown or a probe.
        **wanted : value, list or slice
            The cases to draw, as for `sel`. `t` picks the times of a solution or a probe, and `z` a plane of a box.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import gpufrac as gf
        >>> rod = gf.Problem(gf.Laplacian(63), initial="sin(pi*x)")
        >>> result = gf.sweep(rod, alpha=[0.3, 0.6, 0.9], probes={"centre": {"x": 0.5}})
        >>> result.plot("probes", of="centre").figure.savefig("centre.pdf")
        """
        from gpufrac.views.figures import WITH_SNAPSHOTS, draw, narrowed, usual_figure

        keys = [name for name in ("t", "z") if name in wanted and name not in self._view.user_names]
        inner = {"time" if name == "t" else name: wanted.pop(name) for name in keys}
        view = self._view.where(wanted)
        name = usual_figure(view, of, against, inner) if kind is None else kind
        view = narrowed(view, name, inner, of)
        ax = draw(view, name, ax, of=of, against=against)
        if name in WITH_SNAPSHOTS:
            _warn_of_spoilt_starts(best_method(view))
        return ax

    def __repr__(self) -> str:
        view = self._view
        lines = [f"<gpufrac.Result ({view.name}): {outcome_counts(view)}>"]
        lines += [f"  {name:9} {axis_text(values)}" for name, values in view.labels.items()]
        if view.sampled:
            lines.append(f"  sampled   {', '.join(view.sampled)}")
        if view.unknowns:
            lines.append(f"  unknowns  {', '.join(view.unknowns)}")
        if view.probes:
            lines.append(f"  probes    {', '.join(view.probes)}")
        lines.append(f"  arrays    {' '.join(view.variables)}")
        lines.append(f"  history   {view.attrs.get('history')}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return result_card(self._view)


def _warn_of_spoilt_starts(view: View) -> None:
    """Give a notice if the selected snapshots hold any that the start of a corrected scheme has spoilt."""
    if "starting_error" in view.attrs:
        steps = np.round(view.times() / view.attrs["T"] * view.axes["steps"][0])
        first_step = steps[steps > 0].min(initial=np.inf)
        for line in spoilt_starts(view.attrs, view.axes["scheme"].tolist(), first_step):
            notice(line)


def view_of(result: Result) -> View:
    return result._view
