"""The names that the headers of a table of measurements may have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

WHOLE_TABLES = ("file", "sheet")  # values of `group` that need no column


@dataclass(frozen=True)
class Vocabulary:
    probes: Sequence[str]  # with the unknowns that are single numbers
    fields: Sequence[str] = ()  # the unknowns that can be measured at a point
    coordinates: Sequence[str] = ()
    flat_coordinates: Mapping[str, float] = field(default_factory=dict)  # the same everywhere, so they need no column
    parameters: Sequence[str] = ()  # with alpha
    free: Sequence[str] = ()  # the parameters that are fitted, and so cannot be set
    group: str | None = None  # the header of the labels, or one of `WHOLE_TABLES`

    @property
    def measurable(self) -> list[str]:
        return list(dict.fromkeys([*self.probes, *self.fields]))

    @property
    def describing(self) -> list[str]:
        """The names that say where, or under what conditions, a row was measured."""
        return [*self.coordinates, *self.parameters]
