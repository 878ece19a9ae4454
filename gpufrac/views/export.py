"""A result as CSV, NumPy or MATLAB data, or LaTeX tables. Large arrays are copied in pieces."""

import csv
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.store.layout import ACCURACY, AXES, CONSTANTS, INITIAL_DATA, STATISTICS, STATUS
from gpufrac.study.result import View
from gpufrac.views.latex import latex_tables
from gpufrac.views.matlab import write_mat
from gpufrac.views.pieces import exported_arrays

_ROWS_AT_ONCE = 20_000


def _csv_rows(view: View, names: list[str]) -> Iterator[tuple[object, ...]]:
    per_alpha = math.prod(len(view.axes[axis]) for axis in AXES[2:])
    stride = max(1, _ROWS_AT_ONCE // per_alpha)
    for scheme, name in enumerate(view.axes["scheme"].tolist()):
        text = name if name[:1].isalpha() else "'" + name  # a spreadsheet must not take it for a formula
        for first in range(0, len(view.axes["alpha"]), stride):
            part = view.at(scheme=scheme, alpha=slice(first, first + stride))
            columns: list[Array] = [part.broadcast(name).ravel() for name in names]
            columns[names.index("status")] = np.array(STATUS)[columns[names.index("status")]]
            yield from ((text, *row) for row in zip(*(column.tolist() for column in columns), strict=True))


def _write_csv(view: View, path: Path) -> None:
    optional = [name for name in (*INITIAL_DATA, *CONSTANTS, *ACCURACY) if name in view.entries]
    names = ["alpha", "tau", "steps", "p", "q", "status", *STATISTICS, "max_tau", "sector_bound", *optional]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["scheme", *names])
        writer.writerows(_csv_rows(view, names))


def _write_npz(view: View, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for array in exported_arrays(view):
            with archive.open(f"{array.name}.npy", "w", force_zip64=True) as member:
                header = {"descr": np.dtype(array.dtype).str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for _, piece in array.pieces():
                    member.write(np.ascontiguousarray(piece, array.dtype).tobytes())


def exporter(path: Path, error: str | None = None) -> Callable[[View, Path], object]:
    writers: dict[str, Callable[[View, Path], object]] = {
        ".csv": _write_csv,
        ".npz": _write_npz,
        ".mat": write_mat,
        ".tex": lambda view, target: target.write_text(latex_tables(view, error), encoding="utf-8"),
    }
    if path.suffix.lower() not in writers:
        raise InputError(f"output = {path} has no known ending; use one of {', '.join(writers)}")
    return writers[path.suffix.lower()]
