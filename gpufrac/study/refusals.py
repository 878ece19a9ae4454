"""Finds the sample for which a sweep is refused, so that the message can name its row."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpufrac.errors import InputError, Notice
from gpufrac.formulas.quantities import variant_text
from gpufrac.problem.samples import row_text
from gpufrac.problem.sweep import Sweep


def _refusal(sweep: Sweep, rows: slice, examine: Callable[[Sweep], object]) -> str | None:
    """Return the message with which some of the samples are refused, or None if they pass."""
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            examine(sweep.with_samples(rows))
    except InputError as error:
        return str(error)
    return None


def _first_refused(sweep: Sweep, count: int, examine: Callable[[Sweep], object]) -> tuple[int, str] | None:
    """Return the first sample that is refused on its own, with its message. There is none if all fail alike."""
    of_first = _refusal(sweep, slice(0, 1), examine)
    if of_first is not None:
        return None if of_first == _refusal(sweep, slice(count - 1, count), examine) else (0, of_first)
    start = 0
    stop = count
    while stop - start > 1:
        middle = (start + stop) // 2
        if _refusal(sweep, slice(start, middle), examine) is None:
            start = middle
        else:
            stop = middle
    message = _refusal(sweep, slice(start, stop), examine)
    return None if message is None else (start, message)


@contextmanager
def naming_the_sample(sweep: Sweep, examine: Callable[[Sweep], object]) -> Iterator[None]:
    """Open a context in which an error names the first sample that causes it, if it is caused by one.

    The checks take whole blocks of samples, and know only their values. So the sample is found by bisection, in which
    `examine` repeats those checks for a part of the sweep.
    """
    try:
        yield
    except InputError:
        found = None if sweep.samples is None else _first_refused(sweep, len(sweep.samples), examine)
        if found is None:
            raise
        row, message = found
        values = {name: column[row] for name, column in sweep.sampled.items()}
        which = f", which has {variant_text(values, values)}" if values else ""
        raise InputError(f"in {row_text(row)}{which}: {message}") from None
