"""What gpufrac tells its user when something is wrong."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

_SIMILAR = 0.8  # the share of letters that two words have in common, in order
_SHORTEST_START = 3
_PASSED_OVER = ("gpufrac", "contextlib", "functools")  # The last two stand between gpufrac's own calls.


class InputError(ValueError):
    """The problem, the sweep or a file cannot be used as given. The message says what to change.

    Examples
    --------
    >>> import gpufrac as gf
    >>> try:
    ...     gf.Laplacian(63, boundary="neuman")
    ... except gf.InputError as error:
    ...     print(error)
    boundary = 'neuman' is not known. Did you mean 'neumann'? Choose from: dirichlet, neumann, periodic
    """


class BackendError(RuntimeError):
    """The requested backend cannot start on this machine. The message says what is missing.

    Examples
    --------
    >>> import gpufrac as gf
    >>> problem = gf.Problem(gf.Laplacian(63), initial="sin(pi*x)")
    >>> try:
    ...     solution = gf.solve(problem, alpha=0.5, backend="cuda")
    ... except gf.BackendError:
    ...     solution = gf.solve(problem, alpha=0.5, backend="cpu")
    >>> solution.status
    'ok'
    """


class Notice(UserWarning):
    """The warning about something that does not stop a run, but bears on its results.

    Examples
    --------
    >>> import warnings
    >>> import gpufrac as gf
    >>> with warnings.catch_warnings(action="ignore", category=gf.Notice):
    ...     blown_up = gf.solve(gf.Problem(T=2, source="u^2", initial=1), alpha=1)
    >>> blown_up.status
    'stopped'
    """


def notice(message: str) -> None:
    """Warn the user, at the line of their own program that called gpufrac."""
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, Notice, stacklevel=level)


def shown(value: Any) -> str:
    """The value as the user would write it, cut to fit a message."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    try:
        text = repr(value)
    except ValueError:  # an integer with thousands of digits
        text = "a huge number"
    return text if len(text) <= 80 else text[:77] + "..."


def listed(names: Sequence[str]) -> str:
    """Return names as in "a, b and c"."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def some_listed(names: Sequence[str], most: int = 8) -> str:
    """Return names as `listed` does. Of more than `most`, the rest are only counted."""
    return listed(names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"])


def _is_slip(word: str, option: str) -> bool:
    """Say whether a word is likely a slip for an option: nearly the same, with letters swapped, or cut short."""
    if re.findall(r"\d+", word) != re.findall(r"\d+", option):  # bdf7 is no slip for bdf2
        return False
    is_similar = difflib.SequenceMatcher(None, word, option).ratio() >= _SIMILAR
    is_start = len(word) >= _SHORTEST_START and option.startswith(word)
    return is_similar or is_start or sorted(word) == sorted(option)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the choices as a sentence, after the one that was probably meant, if there is one."""
    options = list(choices)
    written = word.strip().lower()[:100]
    likely = {option.lower(): option for option in options if _is_slip(written, option.lower())}
    nearest = difflib.get_close_matches(written, likely, n=1, cutoff=0)
    hint = f"Did you mean {likely[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {', '.join(options)}"


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"this needs {name}, which cannot be imported ({error}). "
            f'Install the `{extra}` extra: pip install ".[{extra}]" in the gpufrac folder'
        ) from None
