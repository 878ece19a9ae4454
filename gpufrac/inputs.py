"""The types of what users pass. They serve editors and type checkers; `checks` judges the values."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Number: TypeAlias = float | np.floating[Any] | np.integer[Any] | str
"""A number, or a constant formula such as "2*pi"."""

Numbers: TypeAlias = Number | Sequence[Number] | NDArray[Any]

Axis: TypeAlias = Numbers | Mapping[str, object]
"""A value, a list, or a range {"start": ..., "stop": ..., "num": ...}."""

Wanted: TypeAlias = Numbers | slice
"""A selection along an axis: a value, a list of them, or a slice of values with both ends included."""

FilePath: TypeAlias = str | os.PathLike[str]

Values: TypeAlias = ArrayLike | Sequence[object] | FilePath | Mapping[str, object]  # ArrayLike lacks [-1, "-3+4j"]
"""Numbers, or the file that holds them, as a path or as {"file": path, ...}."""

Datum: TypeAlias = Values | Callable[..., ArrayLike] | None
"""Also a formula, a callable, or a table {"times": ..., "values": ...}."""

Probes: TypeAlias = Mapping[str, Mapping[str, object]]
"""By name: {"x": ...} for a point, {"integral": weight} or {"index": ...}."""


class Columns(Protocol):
    """Arrays by name, as in a dict or a data frame; or {"file": path, ...}."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


class SparseMatrix(Protocol):
    """A SciPy sparse array or matrix, in any format."""

    def tocsr(self) -> object: ...


class Distribution(Protocol):
    """A frozen distribution of `scipy.stats`. A table such as {"uniform": [0, 1]} is among the forms of an `Axis`."""

    def ppf(self, q: Any, /) -> Any: ...
