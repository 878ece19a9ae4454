"""The solution of one case."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac import markup
from gpufrac.arrays import Array
from gpufrac.checks import choice, real
from gpufrac.errors import suggestion
from gpufrac.files.per_sample import SAMPLE
from gpufrac.inputs import Wanted
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.problem.axes import STEP_AXIS, STEP_COUNT, TOLERANCE
from gpufrac.problem.cases import STATUS
from gpufrac.recorders.events import TIMES, VALUES, event_group
from gpufrac.recorders.outcomes import BY_CONTOUR, OUTCOMES, TIME_ACCURATE
from gpufrac.recorders.probes import PROBE_AXIS, PROBE_VALUES
from gpufrac.store.layout import Entry, given, history_groups, mesh_entries
from gpufrac.store.reading import MemoryReader
from gpufrac.store.view import View
from gpufrac.views.description import fixed_parameters
from gpufrac.views.export import as_dataset
from gpufrac.views.notebook import solution_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_FIGURES = ("solution", "spacetime", "probes", "phase")
_PARAMETERS_SHOWN = 4  # in the title of a figure; if there are more, none is


@dataclass(frozen=True, repr=False)
class Solution:
    """The history of one case. `solve` and `Result.history` make one.

    ``solution["v"]`` is an unknown or a probe, with time along its first axis.

    Attributes
    ----------
    scheme : str
        The name of the scheme.
    alpha : float
        The order of the time derivative.
    steps, steps_taken : int
        The number of steps, or of the nodes of a contour.
    status : str
        "ok", "unstable", "overflow", "inaccurate" or "stopped"; from a sweep, also "pending" or "not_applicable".
    t : ndarray
        The times.
    u : ndarray
        The solution. Its axes are time, then the unknown in a system, and then space. ``fields=False`` leaves it empty.
    coords : dict
        The coordinates "x", "y" and "z" of a grid's axes. A matrix has "index", and the coordinates of each node.
    probes : dict
        The values of each probe at the times `t`.
    parameters : dict
        The value of each parameter.
    tolerance : float
        The tolerance, or NaN with fixed steps.
    error_estimate : float
        The estimated error in L² at the times `t`, over the size of the solution; or NaN with fixed steps.
    time_reached : float
        The time up to which the case was solved. Later values are NaN.
    unknowns : tuple of str
        The names of the unknowns of a system.
    by_contour : bool
        Whether the solution comes from Laplace inversion, and not from steps.
    edges : ndarray or None
        For a matrix with `points`, the pairs of nodes that it couples. `plot` finds the triangles from them.
    events : dict
        The times at which each event fires, as many as it keeps.
    event_values : dict
        For each event, the values of the probes and of the ordinary unknowns at those times, by their names. They are
        those before the event sets anything.
    time_accurate : float
        For a nonlinear equation with a tolerance, the time up to which it meets that; otherwise NaN.

    Examples
    --------
    >>> import gpufrac as gf
    >>> rod = gf.Problem(gf.Laplacian(63), initial="sin(pi*x)")
    >>> solution = gf.solve(rod, alpha=0.5, times=[0.1, 1], probes={"centre": {"x": 0.5}})
    >>> solution.u.shape
    (2, 63)
    >>> solution["centre"].round(4)
    array([0.1726, 0.0569])
    """

    scheme: str
    alpha: float
    steps: int
    status: str
    t: Array
    u: Array
    coords: dict[str, Array] = field(default_factory=dict)
    probes: dict[str, Array] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    steps_taken: int = 0
    tolerance: float = math.nan
    error_estimate: float = math.nan
    time_reached: float = math.nan
    unknowns: tuple[str, ...] = ()
    by_contour: bool = False
    edges: Array | None = None
    events: dict[str, Array] = field(default_factory=dict)
    event_values: dict[str, dict[str, Array]] = field(default_factory=dict)
    time_accurate: float = math.nan

    def _field_names(self) -> tuple[str, ...]:
        return (self.unknowns or ("u",)) if self.u.size else ()

    def __getitem__(self, name: str) -> Array:
        if name in self._field_names():
            return self.u[:, self.unknowns.index(name)] if self.unknowns else self.u
        if name == "u" and self.u.size:
            return self.u
        if name in self.probes:
            return self.probes[name]
        raise KeyError(self._where_is(str(name)))

    def _where_is(self, name: str) -> str:
        if name in self.events:
            return f"{name} is an event; use solution.events[{name!r}] or solution.event_values[{name!r}]"
        if not self.u.size and name not in ("t", "time", *self.parameters):
            return f"this solution was made with fields = false, so it holds only its probes: {', '.join(self.probes)}"
        start = f"this solution has no unknown or probe {name!r}"
        for member in ("coords", "parameters"):
            if name in getattr(self, member):
                return f"{start}; use solution.{member}[{name!r}]"
        if name in vars(self) or name == "time":
            return f"{start}; use solution.{'t' if name == 'time' else name}"
        if name.startswith(("norm_", "ratio", "error_", "order_")):
            return f"{start}; norms and errors come from gf.sweep"
        return f"{start}. {suggestion(name, self._ipython_key_completions_())}"

    def _ipython_key_completions_(self) -> list[str]:
        return [*self._field_names(), *self.probes]

    def plot(
        self,
        kind: str | None = None,
        ax: Axes | None = None,
        *,
        of: str | None = None,
        against: str | None = None,
        t: Wanted | None = None,
        z: float | None = None,
    ) -> Axes:
        """Draw the solution or a probe.

        Parameters
        ----------
        kind : {"solution", "spacetime", "probes", "phase"}, optional
            The figure. The default is "solution", "probes" if `of` names a probe, and "phase" with `against`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        of : str, optional
            The unknown or the probe to draw.
        against : str, optional
            In a phase portrait, the unknown or the probe along the horizontal axis.
        t : float, list or slice, optional
            The times to draw. Each moves to the nearest that was kept. In 2 or 3 dimensions, the default is the last.
        z : float, optional
            The plane to draw of a box. The default is the middle one.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import gpufrac as gf
        >>> solution = gf.solve(gf.Problem(gf.Laplacian(63), initial="x < 0.5"), alpha=0.5)
        >>> solution.plot().figure.savefig("profiles.pdf")
        """
        from gpufrac.views.figures import draw, narrowed

        if kind is None and against is not None:
            kind = "phase"
        elif kind is None:
            is_probe = of in self.probes and of not in self._field_names()
            kind = "probes" if is_probe or not self.u.size else "solution"
        inner = {name: value for name, value in (("time", self._nearest(t)), ("z", z)) if value is not None}
        name = choice("figure", kind, _FIGURES)
        return draw(narrowed(_as_view(self), name, inner, of), name, ax, _FIGURES, of=of, against=against)

    def _nearest(self, t: Wanted | None) -> Wanted | None:
        if t is None or isinstance(t, slice):
            return t
        wanted = np.array([real("t", one) for one in np.atleast_1d(np.array(t, object))])
        return np.unique(self.t[np.abs(self.t - wanted[:, None]).argmin(axis=1)])

    def to_xarray(self) -> Dataset:
        """Return the solution and the probes with their coordinates. This needs the extra "xarray".

        Returns
        -------
        xarray.Dataset
            The variables "u" and "probes", as in a result's history. The other members are its attributes.

        Examples
        --------
        >>> import gpufrac as gf
        >>> solution = gf.solve(gf.Problem(gf.Laplacian(63), initial="x < 0.5"), alpha=0.5)
        >>> solution.to_xarray().u.dims
        ('time', 'x')
        """
        view = _as_view(self)
        dataset = as_dataset(view, view.group).isel(dict.fromkeys(view.case_dims, 0), missing_dims="ignore")
        outcome = {name: getattr(self, name) for name in ("status", "tolerance", *OUTCOMES)}
        return dataset.assign_attrs(self.parameters | outcome)

    def _effort(self) -> str:
        return f"contour of {self.steps} nodes" if self.by_contour else f"{self.steps} steps"

    def _outcome(self) -> str:
        if self.status == "inaccurate" and math.isfinite(self.time_accurate):
            return f"inaccurate after t = {self.time_accurate:.4g}, error about {self.error_estimate:.0e}"
        if math.isfinite(self.error_estimate):
            return f"{self.status}, error about {self.error_estimate:.0e}"
        return self.status

    def _case(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in {"alpha": self.alpha, **self.parameters}.items())

    def _contents(self) -> str:
        contents = f"t {self.t.shape}, " + (f"u {self.u.shape}" if self.u.size else "no fields")
        if self.unknowns:
            contents += f" of {', '.join(self.unknowns)}"
        if self.probes:
            contents += f"; probes {', '.join(self.probes)}"
        if self.events:
            contents += f"; events {', '.join(f'{name} {times.shape}' for name, times in self.events.items())}"
        return contents

    def __repr__(self) -> str:
        return (
            f"<gpufrac.Solution: {self.scheme}, {self._case()}, {self._effort()}, {self._outcome()}; "
            f"{self._contents()}>"
        )

    def _repr_html_(self) -> str:
        facts = [("case", self._case()), ("method", f"{self.scheme}, {self._effort()}"), ("arrays", self._contents())]
        return markup.card(f"Solution: {self._outcome()}", markup.definitions(facts), solution_table(_as_view(self)))


def event_members(read: Callable[[str], Array], events: Sequence[str], quantities: Sequence[str]) -> dict[str, Any]:
    """Return `events` and `event_values`, from a function that reads a variable of the case by its path."""
    members: dict[str, Any] = {"events": {}, "event_values": {}}
    for name in events:
        times = read(f"{event_group(name)}/{TIMES}")
        values = read(f"{event_group(name)}/{VALUES}") if quantities else np.empty((0, len(times)))
        has_fired = np.isfinite(times)
        members["events"][name] = times[has_fired]
        members["event_values"][name] = dict(zip(quantities, values[:, has_fired], strict=True))
    return members


def solution_of(view: View) -> Solution:
    """Return the solution in a view of one case."""
    t = view.times()
    status = STATUS[view.read("status").item()]
    outcome = {name: view.read(name).item() for name in (*OUTCOMES, TIME_ACCURATE) if name in view.entries}
    if not outcome:
        reached = view.attrs["T"] if status in ("ok", "unstable") else math.nan
        outcome = {"steps_taken": int(view.axes["steps"][0]), "time_reached": reached}
    values = {name: float(view.axes[name][0]) for name in view.user_names if not (view.has_samples and name == SAMPLE)}
    return Solution(
        scheme=str(view.axes["scheme"][0]),
        alpha=float(view.axes["alpha"][0]),
        steps=int(view.axes.get("steps", [outcome["steps_taken"]])[0]),
        status=status,
        t=t,
        u=view.history("u") if view.has_fields else np.empty((len(t), 0)),
        coords={name: view.history(name) for name in view.coordinates},
        probes=dict(zip(view.probes, view.history(PROBE_VALUES), strict=True)) if view.probes else {},
        parameters={name: float(value) for name, value in fixed_parameters(view.attrs).items()} | values,
        tolerance=float(view.axes.get(TOLERANCE, [math.nan])[0]),
        unknowns=tuple(view.unknowns),
        by_contour=BY_CONTOUR in view.entries and bool(view.read(BY_CONTOUR).item()),
        edges=view.edges,
        **outcome,
        **event_members(view.along, view.events, view.event_quantities),
    )


def _coordinates(values: dict[str, Array]) -> dict[str, Entry]:
    return {name: given(name, (name,), np.atleast_1d(axis))[name] for name, axis in values.items()}


def _history_entries(solution: Solution, case: dict[str, Array]) -> dict[str, Entry]:
    """Return the history group of a solution, whose arrays start with the axes of the `case`."""
    entries = _coordinates(case | {"time": solution.t})
    one_case = (None,) * len(case)
    if solution.probes:
        entries |= _coordinates({PROBE_AXIS: np.array(list(solution.probes))})
        entries |= given(PROBE_VALUES, (*case, PROBE_AXIS, "time"), np.array(list(solution.probes.values()))[one_case])
    if solution.u.size:
        axes = {UNKNOWN_AXIS: np.array(solution.unknowns)} if solution.unknowns else {}
        if "index" in solution.coords:
            axes["index"] = solution.coords["index"]
            entries |= {name: given(name, ("index",), x)[name] for name, x in solution.coords.items()}
        else:
            axes |= solution.coords
        entries |= _coordinates(axes) | given("u", (*case, "time", *axes), solution.u[one_case])
    return entries


def _as_view(solution: Solution) -> View:
    """Return a solution in the layout of a result, so that it shares a result's figures and exports."""
    case = {"scheme": np.array([solution.scheme]), "alpha": np.array([solution.alpha])}
    if len(solution.parameters) <= _PARAMETERS_SHOWN:
        names = [name for name in solution.parameters if name not in ("status", PROBE_VALUES)]
        case |= {name: np.array([solution.parameters[name]]) for name in names}
    if math.isnan(solution.tolerance):
        step_axis = STEP_AXIS
        steps = {STEP_AXIS: np.array([math.nan]), STEP_COUNT: np.array([solution.steps])}
    else:
        step_axis = TOLERANCE
        steps = {TOLERANCE: np.array([solution.tolerance])}
    entries = _coordinates(case | {"p": np.array([2.0]), "q": np.array([2.0])})
    entries |= {name: given(name, (step_axis,), values)[name] for name, values in steps.items()}
    dims = ("scheme", "alpha", step_axis, *list(case)[2:])
    entries |= given("status", dims, np.full([1] * len(dims), STATUS.index(solution.status)))
    (group,) = history_groups(steps)
    entries |= {f"{group}/{name}": entry for name, entry in _history_entries(solution, case).items()}
    entries |= mesh_entries(solution.edges)
    arrays = {name: entry.values for name, entry in entries.items() if entry.values is not None}
    return View(MemoryReader(entries, arrays, {"history": "solution", "norms": 0}))
