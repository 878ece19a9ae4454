"""The start of every Dask task. It is sent as text, so it runs under any Python, with any gpufrac or none."""

from importlib import import_module
from typing import Any


def enter(code: str, function: str, arguments: bytes, *held: Any) -> bytes | str:
    """What the function returns, pickled; or words for why this worker must not call it."""
    address = import_module("distributed").get_worker().address
    try:
        found = getattr(import_module("gpufrac.study.local"), "LOADED_CODE", None)
    except Exception as error:
        return f"the Dask worker {address} cannot import gpufrac ({type(error).__name__}: {error})"
    if found != code:
        return f"the Dask worker {address} runs another version of gpufrac ({found or 'an older one'})"
    return bytes(import_module("gpufrac.study.worker").call(function, arguments, *held))
