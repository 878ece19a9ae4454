"""`load`. It lies here, above the results, since a file may hold a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gpufrac import checks
from gpufrac.errors import InputError
from gpufrac.inputs import FilePath
from gpufrac.store.fit import FIT
from gpufrac.store.reading import FileReader
from gpufrac.store.view import View
from gpufrac.study.result import Result

if TYPE_CHECKING:
    from gpufrac.fitting.api import Fit


class LoadedResult(Result):
    """The result in a file."""

    @property
    def fit(self) -> Fit:
        """The `Fit` that the file holds."""
        from gpufrac.fitting.api import Fit  # It imports SciPy's optimisers, which a sweep has no use for.

        if FIT not in self._view.attrs:
            raise InputError(f"{self._view.name} holds a sweep and no fit; `gpufrac fit` writes one, as gf.fit can")
        return Fit(self._view)


def load(path: FilePath) -> LoadedResult:
    """Open a result file. It may still be being written.

    Parameters
    ----------
    path : str or path
        The HDF5 file of a sweep or a fit.

    Returns
    -------
    Result
        The result, which reads each array when it is asked for. For the file of a fit, its attribute ``fit`` is the
        `Fit`.

    Examples
    --------
    >>> import gpufrac as gf
    >>> _ = gf.sweep(gf.Problem(source="-u", initial=1), alpha=[0.5, 1], output="relaxation.h5")
    >>> gf.load("relaxation.h5").history(alpha=1, t=1).u.round(4)
    array([0.3679])
    """
    return LoadedResult(View(FileReader(checks.path("path", path))))
