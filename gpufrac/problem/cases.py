"""Cases that can be marched together: the same number of steps, memory window and way of sampling the source."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.scheme import Scheme


@dataclass(frozen=True)
class Cases:
    scheme: Array  # (C,) names
    alpha: Array  # (C,)
    steps: int
    final_time: float
    window: int = 0  # of the memory kernels, where it is to be longer than theirs

    @classmethod
    def single(cls, scheme: str, alpha: float, steps: int, final_time: float) -> "Cases":
        return cls(np.array([scheme]), np.array([alpha]), steps, final_time)

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, members: Any) -> "Cases":
        return replace(self, scheme=self.scheme[members], alpha=self.alpha[members])

    @property
    def tau(self) -> float:
        return self.final_time / self.steps

    def times(self, steps: Array) -> Array:
        return np.asarray(self.final_time * (steps / self.steps))

    def runs(self) -> Iterator[tuple[Scheme, slice]]:
        """Each stretch of cases with one scheme."""
        start = 0
        for name, members in groupby(self.scheme.tolist()):
            stop = start + len(list(members))
            yield SCHEMES[name], slice(start, stop)
            start = stop

    def each(self, quantity: Callable[[Scheme, Array], Any]) -> Array:
        """quantity(scheme, α) for every case."""
        runs = [(scheme, self.alpha[members]) for scheme, members in self.runs()]
        return np.concatenate([np.broadcast_to(quantity(scheme, alpha), alpha.shape) for scheme, alpha in runs])

    @cached_property
    def theta(self) -> Array:
        return self.each(lambda scheme, alpha: scheme.theta(alpha))

    @cached_property
    def second(self) -> Array:
        """1 where the equation is of order above one and has a velocity, else 0."""
        return np.asarray(self.alpha > 1, dtype=float)

    @cached_property
    def first_step(self) -> Array:
        return self.each(lambda scheme, alpha: scheme.first_step)

    @cached_property
    def corrected(self) -> Array:
        return self.each(lambda scheme, alpha: scheme.corrections is not None)

    def distinct_alphas(self, matter: bool = True) -> tuple[Array, Array]:
        """The α for which data must be evaluated, and the position of each case among them."""
        if not matter:
            return self.alpha[:1], np.zeros(len(self), np.int32)
        alphas, position = np.unique(self.alpha, return_inverse=True)
        return alphas, position.astype(np.int32)
