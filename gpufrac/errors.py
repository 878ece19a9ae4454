"""What gpufrac tells its user when something is wrong."""

import difflib
import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """The problem, the sweep or a file cannot be used as given. The message says what to change."""


class BackendError(RuntimeError):
    """The requested backend cannot start on this machine."""


class Notice(UserWarning):
    """Something that does not stop the run but bears on its results."""


def notice(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=2)


def shown(value: Any) -> str:
    """The value as the user would write it, cut to fit a message."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    try:
        text = repr(value)
    except ValueError:  # an integer with thousands of digits
        text = "a huge number"
    return text if len(text) <= 80 else text[:77] + "..."


def suggestion(word: str, choices: Iterable[str]) -> str:
    options = list(choices)
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {', '.join(options)}"


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"this needs {name}, which cannot be imported ({error}). "
            f'Install the `{extra}` extra: pip install ".[{extra}]" in the gpufrac folder'
        ) from None
