"""The result of a sweep, in memory or read lazily from its file."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import choice, is_single, known_keys, real
from gpufrac.errors import InputError, notice
from gpufrac.inputs import FilePath, Numbers
from gpufrac.problem.axes import TOLERANCE, coordinate, dimension
from gpufrac.problem.cases import STATUS
from gpufrac.problem.history import Times
from gpufrac.recorders.outcomes import BY_CONTOUR, OUTCOMES
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.store.reading import FileReader
from gpufrac.store.view import SPACE, View, axis_text, positions
from gpufrac.views.export import as_dataset
from gpufrac.views.outcomes import named_constants, outcome_counts, spoilt_starts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

Wanted = Numbers | slice
"""A value, a list of them, or a slice of values with both ends included."""


@dataclass(frozen=True, repr=False)
class Solution:
    """The history of one case."""

    scheme: str
    alpha: float
    steps: int
    status: str
    t: Array  # (times,)
    u: Array  # (times, *space), or for a system (times, unknowns, *space); (times, 0) if no fields were kept
    coords: dict[str, Array] = field(default_factory=dict)  # x, y, z or index
    probes: dict[str, Array] = field(default_factory=dict)  # each along `t`
    parameters: dict[str, float] = field(default_factory=dict)
    steps_taken: int = 0  # the same as `steps`; for a contour, the number of its nodes
    tolerance: float = math.nan  # like the next, NaN with fixed steps
    error_estimate: float = math.nan  # in L² at the times `t`, over the largest norm of u plus atol / tolerance
    time_reached: float = math.nan  # later values are NaN
    unknowns: tuple[str, ...] = ()  # of a system
    by_contour: bool = False  # It comes from Laplace inversion, and not from steps.

    def __getitem__(self, name: str) -> Array:
        """One unknown, as (times, *space)."""
        if not self.u.size:
            raise KeyError("this solution was made with fields = false, so it holds only its probes")
        if name not in (names := self.unknowns or ("u",)):
            raise KeyError(f"this solution has no unknown {name!r}; it has {', '.join(names)}")
        return self.u[:, names.index(name)] if self.unknowns else self.u

    def __repr__(self) -> str:
        own = "".join(f", {name}={value:g}" for name, value in self.parameters.items())
        kept = f"u {self.u.shape}" if self.u.size else "no fields"
        kept += f" of {', '.join(self.unknowns)}" * bool(self.unknowns)
        kept += f"; probes {', '.join(self.probes)}" if self.probes else ""
        status = self.status + f", error about {self.error_estimate:.0e}" * math.isfinite(self.error_estimate)
        effort = f"contour of {self.steps} nodes" if self.by_contour else f"{self.steps} steps"
        return (
            f"<gpufrac.Solution: {self.scheme}, alpha={self.alpha:g}{own}, {effort}, {status}; "
            f"t {self.t.shape}, {kept}>"
        )


def solution_of(view: View) -> Solution:
    """Of a view of one case."""
    t, probes, status = view.times(), view.probes, STATUS[view.read("status").item()]
    outcome = {name: view.read(name).item() for name in OUTCOMES if name in view.entries}
    if not outcome:
        reached = view.attrs["T"] if status in ("ok", "unstable") else math.nan
        outcome = {"steps_taken": int(view.axes["steps"][0]), "time_reached": reached}
    values = {name: float(view.axes[name][0]) for name in view.parameters}
    return Solution(
        scheme=str(view.axes["scheme"][0]),
        alpha=float(view.axes["alpha"][0]),
        steps=int(view.axes.get("steps", [outcome["steps_taken"]])[0]),
        status=status,
        t=t,
        u=view.history("u") if view.has_fields else np.empty((len(t), 0)),
        coords={name: view.history(name) for name in view.coordinates},
        probes=dict(zip(probes, view.history(PROBE_VALUES), strict=True)) if probes else {},
        parameters={name: float(value) for name, value in named_constants(view.attrs).items()} | values,
        tolerance=float(view.axes.get(TOLERANCE, [math.nan])[0]),
        unknowns=tuple(view.unknowns),
        by_contour=BY_CONTOUR in view.entries and bool(view.read(BY_CONTOUR).item()),
        **outcome,
    )


def _inside(view: View, wanted: dict[str, Wanted]) -> View:
    """Select by value along time and space. Where `times` moved to the nearest step, so does a wanted one."""
    kept = view.times()
    if (
        view.attrs["history"] == "times"
        and "steps" in view.axes
        and not isinstance(given := wanted.get("time", slice(0)), slice)
    ):
        listed: Any = [given] if is_single(given) else given
        asked = Times(np.array([real("t", one) for one in listed]), view.attrs["T"])
        met = asked.met(int(view.axes["steps"][0]), view.grading)
        is_kept = np.isclose(met[:, None], kept, rtol=1e-12, atol=0).any(axis=1) & (asked.values <= asked.final_time)
        wanted = wanted | {"time": np.where(is_kept, met, asked.values)}
    values = {name: kept if name == "time" else view.history(name) for name in wanted}
    return view.inside(**{name: positions(name, values[name], value) for name, value in wanted.items()})


class Result:
    """Arrays by name, as in `result["ratio"]`. Made by `sweep` and `load`."""

    def __init__(
        self, view: View, dropped: frozenset[str] = frozenset(), timings: dict[str, float] | None = None
    ) -> None:
        self._view, self._dropped = view, dropped
        self.timings = timings or {}

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self._view.attrs)

    @property
    def coords(self) -> dict[str, Array]:
        return {name: values.copy() for name, values in self._view.axes.items()}

    def keys(self) -> list[str]:
        return self._view.variables

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: object) -> bool:
        group, _, own = str(name).strip("/").rpartition("/")
        return isinstance(name, str) and own in self._view.reader.entries(group)

    def __getitem__(self, name: str) -> Array:
        dims = self._view.entry(name).dims
        return np.asarray(self._view.read(name)[tuple(0 if dim in self._dropped else slice(None) for dim in dims)])

    def sel(self, /, **wanted: Wanted) -> "Result":
        """Select by value along any axis, and by `steps` along tau. One value drops its dimension."""
        wanted = self._view.named(wanted)
        single = {dimension(name) for name, value in wanted.items() if is_single(value)}
        return Result(self._view.where(wanted), self._dropped | single, self.timings)

    def history(self, /, *, t: Wanted | None = None, **wanted: Wanted) -> Solution:
        """The snapshots of one case. `t`, `x`, `y`, `z` and `index` select by value, and only those are read."""
        inner = {name: wanted.pop(name) for name in SPACE if name in wanted and name not in self._view.parameters}
        view = self._view.where(wanted)
        if not view.history_entries:
            raise InputError('this result was made with history = "none"; run the sweep with history = 33, say')
        for name in map(coordinate, view.case_dims):
            if len(view.axes[name]) > 1:
                raise InputError(f"a history is of one case; choose {name} from {axis_text(view.axes[name])}")
        if inner and not view.has_fields:
            raise InputError(f"this result was made with fields = false, so {next(iter(inner))} selects nothing in it")
        inner = known_keys("the selection", inner, view.space) | ({} if t is None else {"time": t})
        solution = solution_of(_inside(view, inner))
        steps = np.round(solution.t / view.attrs["T"] * solution.steps)
        for line in spoilt_starts(view.attrs, [solution.scheme], steps[steps > 0].min(initial=np.inf)):
            notice(line)
        return solution

    def to_xarray(self, group: str | None = None) -> "Dataset":
        """The root, or a group such as "history/steps_256", as an `xarray.Dataset`. A stored history stays on disk."""
        dataset = as_dataset(self._view, (group or "").strip("/"))
        return dataset.isel({dim: 0 for dim in self._dropped if dim in dataset.dims})

    def plot(
        self,
        /,
        kind: str,
        ax: "Axes | None" = None,
        *,
        of: str | None = None,
        against: str | Sequence[str] | None = None,
        **wanted: Wanted,
    ) -> "Axes":
        """Draw one figure, on `ax` if given, and return its Matplotlib axes. Other keywords select as in `sel`.

        `of` names a probe, a statistic or an unknown, and `against` one or two parameters. `t` picks the time of a
        probe, or the snapshot of a solution in two or three dimensions, and `z` the plane.
        """
        from gpufrac.views.figures import KINDS, draw

        keys = [name for name in ("t", "z") if name in wanted and name not in self._view.parameters]
        inner = {"time" if name == "t" else name: wanted.pop(name) for name in keys}
        view = self._view.where(wanted)
        if inner:
            of_probe = bool(KINDS[choice("figure", kind, KINDS)].choices and view.history_entries) and (
                kind == "phase" or (of not in view.entries if of else bool(view.probes))
            )
            is_snapshot = kind == "solution" and "y" in view.coordinates
            if not (of_probe or is_snapshot) or ("z" in inner and (of_probe or "z" not in view.space)):
                raise InputError(
                    't picks a snapshot of figure = "solution" in 2 or 3 dimensions, or the time of a probe; '
                    "and z a plane in 3"
                )
            view = _inside(view.at(**{view.step_axis: np.argmin(view.axes[view.step_axis])}), inner)
        return draw(view, kind, ax, of=of, against=against)

    def __repr__(self) -> str:
        view = self._view
        lines = [f"<gpufrac.Result ({view.name}): {outcome_counts(view)}>"]
        lines += [f"  {name:7} {axis_text(values)}" for name, values in view.labels.items()]
        lines += [f"  probes  {', '.join(view.probes)}"] * bool(view.probes)
        return "\n".join([*lines, f"  arrays  {' '.join(view.variables)}", f"  history {view.attrs.get('history')}"])


def view_of(result: Result) -> View:
    return result._view


def load(path: FilePath) -> Result:
    """Open a result file. Arrays are read when asked for, and a file that is still being written is fine."""
    return Result(View(FileReader(Path(path))))
