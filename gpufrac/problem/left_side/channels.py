"""Groups the terms of all unknowns into *channels*. The terms of a channel share one memory, with one set of rates.

The first channel holds Caputo's derivatives with constant orders and weights, of which most equations have no others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpufrac.formulas.quantities import Quantity
from gpufrac.problem.left_side.term import CAPUTO, OPERATOR, RIEMANN_LIOUVILLE, Varying
from gpufrac.problem.left_side.terms import AnyTerm, Terms


@dataclass(frozen=True)
class Wiring:
    """What a channel does, without its numbers."""

    reads: tuple[int, ...]  # for the equation of each unknown: the unknown whose derivatives it takes
    kernel: str = CAPUTO
    is_tempered: bool = False
    from_zero: bool = False  # The unknown counts as 0 before t = 0, which makes the derivative Riemann and Liouville's.
    of_operator: bool = False  # It takes the derivatives of Au.
    order_varies: bool = False
    weight_varies: bool = False
    in_space: bool = False  # One of those two varies with the coordinates.

    @property
    def varies(self) -> bool:
        return self.order_varies or self.weight_varies

    @property
    def crosses(self) -> bool:
        """Whether some equation takes the derivative of another unknown."""
        return self.reads != tuple(range(len(self.reads)))

    @property
    def is_of_itself(self) -> bool:
        return not (self.crosses or self.of_operator)

    @property
    def may_be_shielded(self) -> bool:
        return not (self.order_varies or self.of_operator)

    @property
    def is_link(self) -> bool:
        """Whether it couples the shifts or the unknowns of a step, which otherwise are solved one by one."""
        return self.varies or not self.is_of_itself


@dataclass
class ChannelTerms:
    wiring: Wiring
    tempering: Quantity
    of_unknowns: list[list[AnyTerm]]  # in the equation of each. If the wiring varies, there is at most one.

    def has_room(self, place: int, read: int) -> bool:
        return not self.of_unknowns[place] or (self.wiring.reads[place] == read and not self.wiring.varies)

    def add(self, term: AnyTerm, place: int, read: int) -> None:
        reads = self.wiring.reads
        self.wiring = replace(self.wiring, reads=(*reads[:place], read, *reads[place + 1 :]))
        self.of_unknowns[place].append(term)


def _wiring_of(term: AnyTerm, unknowns: int) -> Wiring:
    kind = term.kind
    return Wiring(
        reads=tuple(range(unknowns)),
        kernel=CAPUTO if kind.kernel == RIEMANN_LIOUVILLE else kind.kernel,
        is_tempered=kind.tempering != 0,
        from_zero=kind.kernel == RIEMANN_LIOUVILLE,
        of_operator=kind.of == OPERATOR,
        order_varies=isinstance(term.order, Varying),
        weight_varies=isinstance(term.weight, Varying),
        in_space=any(value.in_space for value in term.varying),
    )


class _Memory(NamedTuple):
    """Terms can share a channel only if they agree in all this. The numbers are given by their text."""

    wiring: Wiring
    tempering: str = repr(0.0)
    order: str | None = None  # of a bounded kernel, whose rates depend on it
    crosses: bool = False


def _memory_of(term: AnyTerm, unknowns: Sequence[str]) -> _Memory:
    kind = term.kind
    order = repr(term.order) if kind.is_bounded else None
    return _Memory(_wiring_of(term, len(unknowns)), repr(kind.tempering), order, crosses=kind.of in unknowns)


def channels_of(terms: Mapping[str, Terms]) -> list[ChannelTerms]:
    """Return the channels, from the terms of each unknown by its name.

    In one equation, a channel reads only one unknown, and it holds only one term that varies.
    """
    names = list(terms)
    plain = Wiring(reads=tuple(range(len(names))))
    alike = {_Memory(plain): [ChannelTerms(plain, 0.0, [[] for _ in names])]}
    for place, of_unknown in enumerate(terms.values()):
        for term in of_unknown.all:
            memory = _memory_of(term, names)
            read = names.index(term.kind.of) if term.kind.of in names else place
            channels = alike.setdefault(memory, [])
            if not any(channel.has_room(place, read) for channel in channels):
                channels.append(ChannelTerms(memory.wiring, term.kind.tempering, [[] for _ in names]))
            next(channel for channel in channels if channel.has_room(place, read)).add(term, place, read)
    return [channel for channels in alike.values() for channel in channels]
