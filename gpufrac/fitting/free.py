"""The free values: their bounds, the scale on which they are sought, and where to start."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.store.fit import with_title

MAX_VALUES = 1000
_DECADES = 100  # bounds with such a ratio span decades
_DECADES_ABOVE_ZERO = 9
_JUST_ABOVE = 1e-9  # an order at which the model jumps


@dataclass(frozen=True)
class Free:
    """A shared parameter has one free value, and a local one has a value for each group.

    In an array of values, those of one trial lie along the last axis.
    """

    parameters: list[str]  # alpha and the parameters that are free
    names: list[str]  # of the values, such as alpha, k[sand] and k[clay]
    slots: Array  # (groups, parameters): the place of a group's value among all; one row if none is local
    low: Array
    high: Array
    guess: Array
    local: tuple[str, ...] = ()
    jumps: tuple[int, ...] = ()  # the orders above which an initial derivative starts to count, so the model jumps
    has_classical: bool = False  # α is free, and the model with α = 1 is fitted too

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def parameter_of(self) -> Array:
        """The place of each value's parameter among the `parameters`."""
        places = np.zeros(len(self), int)
        places[self.slots] = np.arange(len(self.parameters))
        return places

    @cached_property
    def is_alpha(self) -> Array:
        return np.asarray(np.array(self.parameters)[self.parameter_of] == "alpha")

    @cached_property
    def is_local(self) -> Array:
        return np.isin(self.parameters, self.local)[self.parameter_of]

    @property
    def has_groups(self) -> bool:
        """Whether several groups have values of their own."""
        return len(self.slots) > 1

    def slots_of(self, groups: Array) -> Array:
        """Return the places of the values that each of some groups takes, as (groups, parameters)."""
        return np.asarray(self.slots[groups if self.has_groups else np.zeros_like(groups)])

    def joined(self, of_groups: Array) -> Array:
        """Return all values from a row for each group. The rows must agree in the shared values."""
        values = np.zeros(len(self))
        values[self.slots] = of_groups
        return values

    def by_group(self, labels: Sequence[str], local: Collection[str]) -> "Free":
        """Return the same parameters with a value for each group of those that are `local`."""
        names: list[str] = []
        slots = np.zeros((len(labels) if local else 1, len(self.parameters)), int)
        for place, name in enumerate(self.parameters):
            titles = labels if name in local else [""]
            slots[:, place] = len(names) + np.arange(len(titles))
            names += [with_title(name, title) for title in titles]
        if len(names) > MAX_VALUES:
            raise InputError(
                f"local = {shown(list(local))} in {len(labels):,} groups makes {len(names):,} free values, and a fit "
                f"may have {MAX_VALUES:,}; share some, or fit fewer groups at a time"
            )
        grouped = replace(self, names=names, slots=slots, local=tuple(local))
        places = grouped.parameter_of
        return replace(grouped, low=self.low[places], high=self.high[places], guess=self.guess[places])

    @cached_property
    def of_one_group(self) -> "Free":
        """The same parameters with one value each, as a group has them when it is fitted alone."""
        first = self.slots[0]
        return replace(
            self,
            names=self.parameters,
            slots=np.arange(len(first))[None],
            low=self.low[first],
            high=self.high[first],
            guess=self.guess[first],
            local=(),
        )

    @cached_property
    def is_logarithmic(self) -> Array:
        """A mask of the values whose bounds have one sign and span decades."""
        nearer, farther = np.sort(np.abs([self.low, self.high]), axis=0)
        return np.asarray((np.sign(self.low) == np.sign(self.high)) & (farther >= _DECADES * (1 - 1e-9) * nearer))

    def between(self, values: Array, others: Array) -> Array:
        """Return the change from some values to others: a difference, or the logarithm of a ratio."""
        ratios = np.where(self.is_logarithmic, others / np.where(self.is_logarithmic, values, 1), 1)
        return np.where(self.is_logarithmic, np.log(ratios), others - values)

    def changed(self, values: Array, changes: Array) -> Array:
        """Return the values after changes of the kind that `between` gives."""
        return np.where(self.is_logarithmic, values * np.exp(changes * self.is_logarithmic), values + changes)

    def slopes(self, values: Array) -> Array:
        """Return the derivative of each value by such a change."""
        return np.where(self.is_logarithmic, values, 1)

    def at_shares(self, shares: Array) -> Array:
        """Return the values that lie those shares of the way between their bounds."""
        values = self.changed(self.low, shares * self.between(self.low, self.high))
        return np.asarray(np.clip(values, self.low, self.high))

    def bounds_near(self, values: Array) -> tuple[Array, Array]:
        """Return the bounds, narrowed so that α passes no order at which the model jumps."""
        low = self.low
        high = self.high
        for order in self.jumps:
            is_above = self.is_alpha & (values > order)
            is_below = self.is_alpha & (values <= order) & (self.low < order)
            low = np.where(is_above, np.maximum(low, order + _JUST_ABOVE), low)
            high = np.where(is_below, np.minimum(high, order), high)
        return low, high

    def spread(self, count: int) -> Array:
        """Return that many sets of values, spread evenly by the powers of a generalised golden ratio.

        Where the bounds hold 0, every second value is spread by decades.
        """
        ratio = 2.0
        for _ in range(60):  # to the root of x^(d + 1) = x + 1, in d dimensions
            ratio = (1 + ratio) ** (1 / (len(self) + 1))
        numbers = np.arange(1, count + 1)[:, None]
        values = self.at_shares((0.5 + numbers * ratio ** -np.arange(1.0, len(self) + 1)) % 1)
        ends = np.where(values < 0, self.low, self.high)
        by_decades = ends * 10 ** (-_DECADES_ABOVE_ZERO * (1 - values / np.where(ends == 0, 1, ends)))
        holds_zero = (self.low <= 0) & (self.high >= 0)
        return np.where(holds_zero & (numbers % 2 == 0), by_decades, values)

    def axes(self) -> dict[str, Array]:
        """Return a few values of each parameter at which to check the problem, clear of a bound such as D = 0."""
        values = self.of_one_group.at_shares(np.array([1e-6, 0.27, 0.53, 0.77, 1 - 1e-6])[:, None])
        pairs = zip(self.parameters, values.T, strict=True)
        return {name: column if name == "alpha" else column[[0, -1]] for name, column in pairs}


def all_shared(parameters: list[str], low: Array, high: Array, guess: Array) -> Free:
    """Return one free value for each parameter.

    A guess beyond the bounds was most likely put there only to name the parameter, so the middle takes its place.
    """
    free = Free(parameters, parameters, np.arange(len(parameters))[None], low, high, guess)
    middle = free.at_shares(np.full(len(parameters), 0.5))
    return replace(free, guess=np.where((guess >= low) & (guess <= high), guess, middle))
