"""What gpufrac tells its user when something is wrong."""

import warnings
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


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"this needs {name}, which cannot be imported ({error}). "
            f'Install the `{extra}` extra: pip install ".[{extra}]" in the gpufrac folder'
        ) from None
