"""Logs each test as it starts and ends, so that a run which is stopped loses nothing; and skips for missing packages.

A test file may import a package that only some of its tests use. If that is missing, a placeholder takes its place
while the file is collected, and a test that then touches the placeholder is skipped.
"""

import functools
import importlib.abc
import importlib.util
import inspect
import json
import os
import sys
from collections.abc import Generator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import pytest

LOG_VARIABLE = "GPU_CHECK_LOG"
_OPTIONAL = (
    *("distributed", "h5netcdf", "hypothesis", "jupytext", "matplotlib", "meshio", "mpmath", "netCDF4", "openpyxl"),
    *("pymetis", "pymittagleffler", "skfem", "xarray"),
)
MISSING = [name for name in _OPTIONAL if importlib.util.find_spec(name) is None]


class _Placeholder(ModuleType):
    """Stands for a missing package, and for anything in it."""

    def __getattr__(self, name: str) -> "_Placeholder":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        reason = f"needs {self.__name__.partition('.')[0]}"
        if _finder not in sys.meta_path:
            pytest.skip(reason)
        if len(arguments) == 1 and inspect.isfunction(arguments[0]):  # It is used as a decorator.
            return pytest.mark.skip(reason)(functools.wraps(arguments[0])(lambda *_, **__: self()))
        return self

    def __or__(self, other: object) -> "_Placeholder":
        return self


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name.partition(".")[0] in MISSING else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Placeholder(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


_finder = _Finder()
sys.meta_path.insert(0, _finder)


def pytest_collection_finish() -> None:
    """From now on gpufrac must see the machine as it is."""
    sys.meta_path.remove(_finder)
    for name, module in list(sys.modules.items()):
        if isinstance(module, _Placeholder):
            del sys.modules[name]


def _missing_package(error: BaseException | None) -> str | None:
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and str(error.name).partition(".")[0] in MISSING:
            return error.name
        error = error.__context__
    return None


def _log(**entry: str) -> None:
    with open(os.environ[LOG_VARIABLE], "a", encoding="utf-8") as log:
        log.write(json.dumps(entry) + "\n")


def pytest_collectreport(report: pytest.CollectReport) -> None:
    if report.failed:
        _log(test=report.nodeid, outcome="failed", text=report.longreprtext)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    if os.environ.get("PYTEST_XDIST_WORKER", "gw0") == "gw0":
        for item in items:
            _log(test=item.nodeid, outcome="not run", text="")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    _log(test=item.nodeid, outcome="started", text="It hung, crashed its process, or was stopped at the time limit.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo[None]) -> Generator[None, Any, Any]:
    report = yield
    package = _missing_package(call.excinfo.value) if report.failed and call.excinfo else None
    if package is not None:
        report.outcome = "skipped"
        report.longrepr = (str(item.path), 0, f"needs {package}")
    if report.skipped:
        reason = "expected to fail" if hasattr(report, "wasxfail") else report.longrepr[2].removeprefix("Skipped: ")
        _log(test=item.nodeid, outcome="skipped", text=reason)
    elif report.failed or report.when == "call":
        _log(test=item.nodeid, outcome=report.outcome, text=report.longreprtext + report.capstderr)
    return report
