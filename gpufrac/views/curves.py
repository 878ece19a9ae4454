"""The probes of a result as real columns, for tables and CSV."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.store.view import View


def probe_columns(view: View, *dims: str, **inner: Array) -> dict[str, Array]:
    """Of one step size, each along those axes and then time. A complex probe gives two columns."""
    if not (names := view.probes):
        return {}
    values = dict(zip(names, np.moveaxis(view.history(PROBE_VALUES, *dims, **inner), -2, 0), strict=True))
    if np.dtype(view.history_entries[PROBE_VALUES].dtype).kind != "c":
        return values
    return {f"{name} ({part})": getattr(own, part) for name, own in values.items() for part in ("real", "imag")}


def last_probes(view: View, *dims: str) -> dict[str, Array]:
    """Along those axes, which include the steps': the last time that each case keeps, as `t`, and the probes then."""
    by_step = []
    for one in view.each(view.step_axis) if view.probes else ():
        last = np.array([one.history_entries["time"].shape[0] - 1])
        columns = {"t": one.times(*dims, time=last)} | probe_columns(one, *dims, time=last)
        by_step.append({name: values[..., 0] for name, values in columns.items()})
    axis = dims.index(view.step_axis)
    return {name: np.concatenate([own[name] for own in by_step], axis) for name in by_step[0]} if by_step else {}
