"""The state of the step control of one case, as the kernel holds it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.events import Events
from gpufrac.engines.integrator.rules.state import CaseState, Settings, UnknownState
from gpufrac.engines.integrator.schedule import Schedules
from gpufrac.translator.signature import CaseArray, Count, Real, SharedArray


@dataclass
class Cursor:
    first: Count  # the place of the case's first time
    place: Count  # of the time that was found last


class Search(NamedTuple):
    """A schedule. The times that are asked about never fall, so each search goes on from the last."""

    times: Any
    cursor: Any

    def after(self, time: Real, skipped: int = 0) -> Real:
        while self.times[self.cursor.place] <= time:
            self.cursor.place += 1
        return self.times[self.cursor.place + skipped]

    def at(self, number: Count) -> Real:
        return self.times[self.cursor.first + number]


class Control(NamedTuple):
    settings: Any
    case: Any
    unknowns: Any  # (K,) records
    signs: Any  # (K,): of the weight of the highest order
    to_tails: Any  # as in `Accuracy`
    schedules: Any
    trends: Any  # (n, 2): a and b of the guess a·t + b·t² for the changes in the next step
    events: Any = None

    @classmethod
    def described(cls, form: Form) -> "Control":
        search = Search(SharedArray(), CaseArray((), Cursor))
        return cls(
            settings=CaseArray((), Settings),
            case=CaseArray((), CaseState),
            unknowns=CaseArray((form.unknowns,), UnknownState),
            signs=CaseArray((form.unknowns,)),
            to_tails=CaseArray((2, form.stages)),
            schedules=Schedules(search, search, search, search),
            trends=CaseArray((form.length, 2), is_spread=True),
            events=Events.described(form),
        )
