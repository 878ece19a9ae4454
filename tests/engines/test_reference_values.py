"""The sweeps in data/reference, against values from a direct solver in long double."""

import csv

import numpy as np
import pytest
from helpers import ROOT, run_file

from gpufrac.recorders.norms import STATISTICS

FOLDER = ROOT / "data" / "reference"


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.toml")))
def test_reference_values(name, backend):
    result = run_file(FOLDER / f"{name}.toml", backend=backend)
    with open(FOLDER / f"{name}.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == result["ratio"].size
    for row in rows:
        case = result.sel(**{axis: row[axis] for axis in ("scheme", "alpha", "steps", "p", "q")})
        for statistic in STATISTICS:
            assert case[statistic] == pytest.approx(float(row[statistic]), rel=1e-9, abs=0), (statistic, row)
        u = case.history().u
        final = complex(float(row["u_final_first_real"]), float(row["u_final_first_imag"]))
        assert abs(u[-1].flat[0] - final) <= 1e-9 * np.abs(u).max(), row
