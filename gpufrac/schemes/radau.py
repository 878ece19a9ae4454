"""Convolution quadrature with Radau IIA: three stages on given steps, and steps that are chosen for a tolerance."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from gpufrac.errors import InputError
from gpufrac.schemes.rules import radau
from gpufrac.schemes.scheme import Kernel, Scheme


def _has_stages(*_: Any) -> NoReturn:
    raise InputError("radau and radau5 have stages, and so no sequence of weights; choose another scheme, such as be")


STAGED = Kernel(_has_stages, _has_stages)

RADAU5 = Scheme("radau5", STAGED, order=lambda alpha: 5, rule=partial(radau, 3))
RADAU = replace(RADAU5, name="radau", order=lambda alpha: 13, rule=partial(radau, 7))
