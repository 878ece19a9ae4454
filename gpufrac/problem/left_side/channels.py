"""Groups the terms of all unknowns into *channels*. The terms of a channel share one memory, with one set of rates.

The first channel holds Caputo's derivatives with constant orders and weights, of which most equations have no others.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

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
        """Whether it is more, within a step, than a number for each unknown and shift."""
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
        kernel=kind.kernel if kind.is_bounded else CAPUTO,
        is_tempered=kind.tempering != 0,
        from_zero=kind.kernel == RIEMANN_LIOUVILLE,
        of_operator=kind.of == OPERATOR,
        order_varies=isinstance(term.order, Varying),
        weight_varies=isinstance(term.weight, Varying),
        in_space=any(value.in_space for value in term.varying),
    )


def channels_of(terms: Mapping[str, Terms]) -> list[ChannelTerms]:
    """Return the channels, from the terms of each unknown by its name."""
    names = list(terms)
    plain = Wiring(reads=tuple(range(len(names))))
    alike: dict[Hashable, list[ChannelTerms]] = {
        (plain, "0.0", None, False): [ChannelTerms(plain, 0.0, [[] for _ in names])]
    }
    for place, of_unknown in enumerate(terms.values()):
        for term in of_unknown.all:
            kind = term.kind
            wiring = _wiring_of(term, len(names))
            read = names.index(kind.of) if kind.of in names else place
            order = repr(term.order) if kind.is_bounded else None  # The rates of such a kernel depend on it.
            channels = alike.setdefault((wiring, repr(kind.tempering), order, read != place), [])
            if not any(channel.has_room(place, read) for channel in channels):
                channels.append(ChannelTerms(wiring, kind.tempering, [[] for _ in names]))
            next(channel for channel in channels if channel.has_room(place, read)).add(term, place, read)
    return [channel for channels in alike.values() for channel in channels]
