"""What a user asks to have computed of a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.inputs import Datum
from gpufrac.problem.axes import make_axes
from gpufrac.problem.history import History, Times, announce_moves, check_history, make_times
from gpufrac.problem.probes import probe_tables
from gpufrac.problem.problem import Problem, check_parameters_used, parameters_of


@dataclass
class Sweep:
    """Its axes, and what to keep of each case."""

    axes: dict[str, Array]
    history: History = 33
    constants: bool = False
    reference: Datum = None
    representatives: bool = True
    text: str = ""  # of the sweep file
    fields: bool = True
    probes: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key in ("constants", "representatives", "fields"):
            checks.flag(key, getattr(self, key))
        self.history = check_history(self.history)
        if self.probes and self.history == "none":
            raise InputError(
                'history = "none" leaves the probes no times; give history = "final", a number, or `times`'
            )

    @property
    def keeps_fields(self) -> bool:
        return self.fields and self.history != "none"


def make_sweep(problem: Problem, axes: Mapping[str, Any], **options: Any) -> Sweep:
    """From the user's values. `axes` holds the keywords of `make_axes`, and `options` those of `Sweep` or `times`."""
    own, times = parameters_of(problem), options.pop("times", None)
    probes = probe_tables(options.pop("probes", None), problem)
    numbers = {key: value for key, value in axes.items() if key != "scheme"}
    if times is not None and "history" in options:
        raise InputError(f"history = {shown(options['history'])} and `times` both choose what is kept; give only one")
    of_probes = (value for table in probes.values() for value in table.values())
    check_parameters_used(
        problem, times, options.get("history"), options.get("reference"), *numbers.values(), *of_probes
    )
    numbers = {key: own.resolved(key, value) for key, value in numbers.items()}
    if times is not None:
        options["history"] = make_times(own.resolved("times", times), problem.T)
    elif "history" in options:
        options["history"] = own.resolved("history", options["history"])
    sweep = Sweep(make_axes(problem.T, axes["scheme"], **numbers, parameters=own.axes), probes=probes, **options)
    if isinstance(sweep.history, Times):
        announce_moves(sweep.history, sweep.axes["steps"])
    return sweep
