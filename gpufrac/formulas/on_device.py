"""The operations of formulas on a device, with the meanings that they have on the host."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpufrac.formulas import portable
from gpufrac.formulas.program import ListOperations
from gpufrac.formulas.tree import IF_FINITE, IF_POSITIVE, OPERATIONS, Operations

ON_HOST = ("gamma", "erf", "erfc", "erfcx", "mittag_leffler")
_LOGIC: dict[str, Callable[..., Any]] = {
    "not": lambda a: a == 0,
    "and": lambda a, b: (a != 0) & (b != 0),
    "or": lambda a, b: (a != 0) | (b != 0),
    "==": operator.eq,
    "!=": operator.ne,
}
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def device_operations(xp: Any, upload: Callable[[Any], Any], download: Callable[[Any], Any]) -> Operations:
    """Return the `OPERATIONS` for a device's arrays. Only the special functions make a trip to the host."""

    def undefined(*values: Any) -> Any:
        """NaN where any of them is, and else 0."""
        return sum(xp.where(xp.isnan(one), np.nan, 0.0) for one in values if not isinstance(one, float | complex))

    def where(test: Any, chosen: Any, otherwise: Any) -> Any:
        return xp.where(test != 0, chosen, otherwise) + undefined(test)

    def by_host(name: str) -> Callable[..., Any]:
        return lambda *values: upload(
            np.asarray(OPERATIONS[name](*(one if np.isscalar(one) else download(one) for one in values)))
        )

    def ordering(test: Callable[..., Any]) -> Callable[..., Any]:
        return lambda left, right: test(left, right) + undefined(left, right)

    def truth(test: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *values: 1.0 * test(*values)

    written_here: Operations = {
        **{name: ordering(test) for name, test in _ORDERINGS.items()},
        **{name: truth(test) for name, test in _LOGIC.items()},
        **{name: by_host(name) for name in ON_HOST},
        "where": where,
        IF_POSITIVE: partial(portable.if_positive, xp),
        IF_FINITE: partial(portable.if_finite, xp),
        "mod": partial(portable.mod, xp),
        "expm1": partial(portable.expm1, xp),
        "log1p": partial(portable.log1p, xp),
    }
    plain = {name: written_here.get(name) or getattr(xp, function.__name__) for name, function in OPERATIONS.items()}
    return plain | ListOperations(xp, upload).by_name()
