"""The names, dimensions and meanings of everything in a result."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufrac.arrays import Array

FORMAT, FORMAT_VERSION = "gpufrac", 1

STATUS = ("pending", "ok", "unstable", "overflow", "not_applicable")
PENDING, OK, UNSTABLE, OVERFLOW, NOT_APPLICABLE = range(5)
SOLVERS = ("none", "numpy", "cpu", "cuda")

AXES = ("scheme", "alpha", "tau", "p", "q")
CASE = AXES[:3]
SNAPSHOT_NORMS = ("u_norm", "Au_norm", "dtu_norm")
ERRORS = ("final", "u", "regularity")

# name: (dimensions, meaning)
Table = dict[str, tuple[tuple[str, ...], str]]
STATISTICS: Table = {
    "norm_u": (AXES, "l^p(L^q) norm of u"),
    "norm_Au": (AXES, "l^p(L^q) norm of Au"),
    "norm_dtu": (AXES, "l^p(L^q) norm of the discrete derivative of u - v - t w"),
    "norm_f": (AXES, "l^p(L^q) norm of f"),
    "weak_Au": (AXES, "weak l^p(L^q) norm of Au"),
    "weak_dtu": (AXES, "weak l^p(L^q) norm of dtu"),
    "ratio": (AXES, "(norm_dtu + norm_Au) / norm_f"),
}
INITIAL_DATA: Table = {"ratio_initial": ((*CASE, "p"), "norms of dtu and Au in L^2 over the norm of the initial data")}
CONSTANTS: Table = {
    f"gain_{output}_{side}": ((*CASE, "p"), f"{side} bound on the worst gain from f to {output} in l^p(L^2)")
    for output in ("Au", "dtu")
    for side in ("lower", "upper")
}
_ERROR_MEANINGS = ("L^q error at T", "l^p(L^q) error of u", "l^p(L^q) errors of dtu and Au, added")
ACCURACY: Table = {
    f"{kind}_{name}": ((*CASE, "q") if name == "final" else AXES, meaning.format(error))
    for kind, meaning in (("error", "{}"), ("order", "observed order of the {}"), ("floor", "noise level of the {}"))
    for name, error in zip(ERRORS, _ERROR_MEANINGS, strict=True)
} | {"reference_error": ((*CASE, "q"), "estimated L^q error at T of a reference that is a finer run; else 0")}

_MEANINGS = {
    "scheme": "time-stepping scheme",
    "alpha": "order of the time derivative",
    "tau": "step size",
    "steps": "number of steps",
    "p": "exponent in time",
    "q": "exponent in space",
    "max_tau": "steps must be smaller than this; inf: no limit; 0: no step works",
    "sector_bound": "supremum of |z (z - A)^-1| over |arg z| < alpha pi / 2",
}


@dataclass(frozen=True)
class Entry:
    """An array of a result. Without `values` it starts as NaN, and is filled in as cases finish."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    values: Array | None = None
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * int(np.dtype(self.dtype).itemsize)


def history_group(steps: int) -> str:
    return f"history/steps_{steps}"


def _given(name: str, dims: tuple[str, ...], values: Array, **attrs: Any) -> Entry:
    return Entry(dims, values.shape, values.dtype, values, {"long_name": _MEANINGS.get(name, name), **attrs})


def _flags(meanings: tuple[str, ...]) -> dict[str, Any]:
    return {"flag_values": np.arange(len(meanings), dtype=np.int8), "flag_meanings": " ".join(meanings)}


def root_entries(
    coordinates: dict[str, Array], variables: Table, status: Array, max_tau: Array, sector_bound: Array
) -> dict[str, Entry]:
    entries = {
        name: _given(name, (name if name != "steps" else "tau",), values) for name, values in coordinates.items()
    }
    for name, (dims, meaning) in variables.items():
        shape = tuple(len(coordinates[dim]) for dim in dims)
        entries[name] = Entry(dims, shape, float, attrs={"long_name": meaning, "coordinates": "steps"})
    return entries | {
        "status": _given("status", CASE, status.astype(np.int8), coordinates="steps", **_flags(STATUS)),
        "solved_by": _given("solved_by", CASE, np.zeros(status.shape, np.int8), **_flags(SOLVERS)),
        "marched_modes": _given("marched_modes", CASE, np.zeros(status.shape, np.int32)),
        "max_tau": _given("max_tau", CASE[:2], max_tau),
        "sector_bound": _given("sector_bound", ("alpha",), sector_bound),
    }


def history_entries(
    steps: int,
    coordinates: dict[str, Array],
    times: Array,
    space: dict[str, Array],
    nodes: dict[str, Array],
    dtype: Any,
) -> dict[str, Entry]:
    """`space` holds the dimensions of a field, and `nodes` any coordinates along an index."""
    own = {"scheme": coordinates["scheme"], "alpha": coordinates["alpha"], "q": coordinates["q"], "time": times} | space
    entries = {name: _given(name, (name,), values) for name, values in own.items()}
    entries |= {name: _given(name, ("index",), values) for name, values in nodes.items()}

    def unfilled(dims: tuple[str, ...], dtype: Any, **attrs: str) -> Entry:
        return Entry(dims, tuple(len(own[dim]) for dim in dims), dtype, attrs=attrs)

    located = {"coordinates": " ".join(nodes)} if nodes else {}
    entries["u"] = unfilled(("scheme", "alpha", "time", *space), dtype, long_name="solution", **located)
    for name in SNAPSHOT_NORMS:
        entries[name] = unfilled(("scheme", "alpha", "q", "time"), float, long_name=f"L^q norm of {name[:-5]}")
    return {f"{history_group(steps)}/{name}": entry for name, entry in entries.items()}
