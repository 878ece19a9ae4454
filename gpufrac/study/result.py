"""The result of a sweep, in memory or read lazily from its file."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import is_single, known_keys
from gpufrac.errors import InputError, notice, optional_module, suggestion
from gpufrac.store.layout import AXES, SNAPSHOT_NORMS, STATUS, Entry, history_group
from gpufrac.store.reading import FileReader, Reader
from gpufrac.store.selection import axis_text, positions
from gpufrac.views.cautions import spoilt_starts


@dataclass(frozen=True, repr=False)
class Solution:
    """The history of one case."""

    scheme: str
    alpha: float
    steps: int
    status: str
    t: Array  # (times,)
    u: Array  # (times, *space)
    coords: dict[str, Array] = field(default_factory=dict)  # x, y, z or index

    def __repr__(self) -> str:
        return (
            f"<gpufrac.Solution: {self.scheme}, alpha={self.alpha:g}, {self.steps} steps, {self.status}; "
            f"t {self.t.shape}, u {self.u.shape}>"
        )


class View:
    """A selection of a result, with every dimension kept. Tables, exports and figures work on this."""

    def __init__(self, reader: Reader, index: dict[str, Array] | None = None, axes: dict[str, Array] | None = None):
        self.reader, self.attrs, self.entries = reader, reader.attrs, reader.entries("")
        self._whole = axes or {name: reader.read(name) for name in (*AXES, "steps")}
        self.index = index or {name: np.arange(len(self._whole[name])) for name in AXES}
        self.axes = {
            name: values[self.index[name if name != "steps" else "tau"]] for name, values in self._whole.items()
        }

    @property
    def name(self) -> str:
        return self.reader.path.name if self.reader.path else "in memory"

    @property
    def variables(self) -> list[str]:
        return [name for name in self.entries if name not in self.axes]

    def at(self, **chosen: Any) -> "View":
        """Select by position."""
        index = self.index | {name: np.atleast_1d(self.index[name][where]) for name, where in chosen.items()}
        return View(self.reader, index, self._whole)

    def inside(self, **chosen: Any) -> "View":
        """Select positions along time or space, for a view of one step size."""
        return View(self.reader, self.index | {name: np.atleast_1d(at) for name, at in chosen.items()}, self._whole)

    def where(self, wanted: dict[str, Any]) -> "View":
        """Select by value."""
        view = self
        for name, value in known_keys("the selection", wanted, self.axes).items():
            view = view.at(**{name if name != "steps" else "tau": positions(name, view.axes[name], value)})
        return view

    def entry(self, name: str) -> Entry | None:
        group, _, own = name.strip("/").rpartition("/")
        return self.reader.entries(group).get(own)

    def read(self, name: str, **inner: Array | None) -> Array:
        """`inner` holds positions along time and space."""
        entry = self.entry(name)
        if entry is None:
            raise KeyError(f"this result has no {name!r}. {suggestion(name, self.entries)}")
        chosen = self.index | {dim: where for dim, where in inner.items() if where is not None}
        index = [chosen.get(dim, np.arange(size)) for dim, size in zip(entry.dims, entry.shape, strict=True)]
        return self.reader.read(name, index)

    def broadcast(self, name: str) -> Array:
        """A variable of the root, repeated to (scheme, alpha, tau, p, q)."""
        dims, shape = self.entries[name].dims, [len(self.index[axis]) for axis in AXES]
        values = self.read(name).reshape([size if axis in dims else 1 for axis, size in zip(AXES, shape, strict=True)])
        return np.broadcast_to(values, shape)

    @property
    def has_history(self) -> bool:
        return bool(self.reader.entries(self.group))

    @property
    def group(self) -> str:
        """The history of the first selected step size."""
        return history_group(int(self.axes["steps"][0]))

    def space(self) -> tuple[str, ...]:
        return self.reader.entries(self.group)["u"].dims[3:]


def solution_of(view: View, **chosen: Array) -> Solution:
    """Of a view of one case, at the chosen positions in time and space."""
    names = [name for name in view.reader.entries(view.group) if name in ("x", "y", "z", "index")]
    return Solution(
        scheme=str(view.axes["scheme"][0]),
        alpha=float(view.axes["alpha"][0]),
        steps=int(view.axes["steps"][0]),
        status=STATUS[view.read("status").item()],
        t=view.read(f"{view.group}/time", **chosen),
        u=view.read(f"{view.group}/u", **chosen)[0, 0],
        coords={name: view.read(f"{view.group}/{name}", **chosen) for name in names},
    )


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
        return isinstance(name, str) and self._view.entry(name) is not None

    def __getitem__(self, name: str) -> Array:
        values, entry = self._view.read(name), self._view.entry(name)
        return np.asarray(
            values[tuple(0 if dim in self._dropped else slice(None) for dim in (entry.dims if entry else ()))]
        )

    def sel(self, **wanted: Any) -> "Result":
        """Select by value along scheme, alpha, tau or steps, p and q. A single value drops its dimension."""
        wanted = known_keys("the selection", wanted, self._view.axes)
        single = {name if name != "steps" else "tau" for name, value in wanted.items() if is_single(value)}
        return Result(self._view.where(wanted), self._dropped | single, self.timings)

    def history(self, *, t: Any = None, **wanted: Any) -> Solution:
        """The snapshots of one case. `t`, `x`, `y`, `z` and `index` select by value, and only those are read."""
        inner: dict[str, Any] = {name: wanted.pop(name) for name in ("x", "y", "z", "index") if name in wanted}
        view = self._view.where(wanted)
        if not view.has_history:
            raise InputError('this result was made with history = "none"; run the sweep with history = 33, say')
        for name in ("scheme", "alpha", "steps"):
            if len(view.axes[name]) > 1:
                raise InputError(f"a history is of one case; choose {name} from {axis_text(view.axes[name])}")
        inner = known_keys("the selection", inner, view.space()) | ({} if t is None else {"time": t})
        chosen = {name: positions(name, view.read(f"{view.group}/{name}"), value) for name, value in inner.items()}
        solution = solution_of(view, **chosen)
        steps = np.round(solution.t / view.axes["tau"][0])
        for line in spoilt_starts(view.attrs, [solution.scheme], steps[steps > 0].min(initial=np.inf)):
            notice(line)
        return solution

    def to_xarray(self, group: str | None = None) -> Any:
        """The root, or a group such as "history/steps_256", as an `xarray.Dataset`. A stored history stays on disk."""
        xarray, view, group = optional_module("xarray", "xarray"), self._view, (group or "").strip("/")
        entries = view.reader.entries(group)
        if not entries:
            raise InputError(f"this result has no group {group!r}; histories are named like {view.group!r}")
        if group and view.reader.path is not None:
            optional_module("h5netcdf", "xarray")
            opened = partial(xarray.open_dataset, view.reader.path, group=group, engine="h5netcdf")
            try:
                dataset = opened()
            except OSError:  # the file system has no locks; HDF5 refuses to mix the two ways within a process
                dataset = opened(driver_kwds={"locking": False})
            dataset = dataset.isel({dim: view.index[dim] for dim in ("scheme", "alpha", "q")})
        else:
            arrays = {}
            for name, entry in entries.items():
                attrs = {key: value for key, value in entry.attrs.items() if key != "coordinates"}
                arrays[name] = (entry.dims, view.read(f"{group}/{name}".lstrip("/")), attrs)
            data = ("u", *SNAPSHOT_NORMS) if group else view.variables
            coords = {name: array for name, array in arrays.items() if name not in data}
            dataset = xarray.Dataset({name: arrays[name] for name in data}, coords, {} if group else view.attrs)
        return dataset.isel({dim: 0 for dim in self._dropped if dim in dataset.dims})

    def plot(self, kind: str, ax: Any = None, **wanted: Any) -> Any:
        """Draw one figure, on `ax` if given, and return its Matplotlib axes. Keywords select as in `sel`.

        For the solution in two or three dimensions, `t` picks the snapshot and `z` the plane.
        """
        from gpufrac.views.figures import draw

        inner = {"time" if name == "t" else name: wanted.pop(name) for name in ("t", "z") if name in wanted}
        view = self._view.where(wanted)
        if inner:
            is_snapshot = kind == "solution" and "y" in view.reader.entries(view.group)
            if not is_snapshot or ("z" in inner and "z" not in view.space()):
                raise InputError('t picks a snapshot of figure = "solution" in 2 or 3 dimensions, and z a plane in 3')
            view = view.at(tau=np.argmin(view.axes["tau"]))
            view = view.inside(
                **{name: positions(name, view.read(f"{view.group}/{name}"), at) for name, at in inner.items()}
            )
        return draw(view, kind, ax)

    def __repr__(self) -> str:
        from gpufrac.views.outcomes import outcome_counts

        view = self._view
        lines = [f"<gpufrac.Result ({view.name}): {outcome_counts(view)}>"]
        lines += [f"  {name:7} {axis_text(view.axes[name])}" for name in ("scheme", "alpha", "steps", "p", "q")]
        return "\n".join([*lines, f"  arrays  {' '.join(view.variables)}", f"  history {view.attrs.get('history')}"])


def view_of(result: Result) -> View:
    return result._view


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result file. Arrays are read when asked for, and a file that is still being written is fine."""
    return Result(View(FileReader(Path(path))))
