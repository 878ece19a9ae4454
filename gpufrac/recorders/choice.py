"""The recorders of a sweep. `RECORDERS` is the only list of them; each may use what those before it found."""

from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.constants import Constants
from gpufrac.recorders.errors import Errors
from gpufrac.recorders.events import Events
from gpufrac.recorders.interface import Recorder
from gpufrac.recorders.norms import Norms
from gpufrac.recorders.outcomes import Outcomes
from gpufrac.recorders.probes import Probes
from gpufrac.recorders.snapshots import Fields, HistoryNorms

RECORDERS: list[type[Recorder]] = [Norms, Outcomes, Probes, Events, Fields, HistoryNorms, Constants, Errors]


def recorders_for(equation: Equation, sweep: Sweep) -> list[Recorder]:
    return [kind(equation, sweep) for kind in RECORDERS if kind.is_wanted(sweep)]
