"""SciPy's special functions, loaded on first use: that takes longer than opening a result."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def _lazy(name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module("scipy.special"), name)(*arguments)


erf, erfc, erfcx = map(_lazy, ("erf", "erfc", "erfcx"))
gamma, gammaln, rgamma, zeta = map(_lazy, ("gamma", "gammaln", "rgamma", "zeta"))
