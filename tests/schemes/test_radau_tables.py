"""The tables of Radau IIA are right to the last digit, also where long double is no wider than double."""

import re
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from helpers import ROOT

from gpufrac.schemes.rules import radau

NARROWED = """
import numpy as np
np.longdouble = np.float64
np.clongdouble = np.complex128

import gpufrac as gf
from scipy.special import erfcx

for tolerance in (1e-10, 1e-11, 1e-12):
    for rate in (1, 30):
        found = gf.solve(gf.Problem(gf.Diagonal([-rate]), initial=1), alpha=0.5, tolerance=tolerance, backend="numpy")
        assert found.status == "ok"
        assert np.abs(found.u.ravel() - erfcx(rate * np.sqrt(found.t))).max() <= tolerance
    found = gf.solve(gf.Problem(source="u*(1 - u)", initial=0.5), alpha=1, tolerance=tolerance, backend="numpy")
    assert found.status == "ok"
    assert np.abs(found.u.ravel() - 1 / (1 + np.exp(-found.t))).max() <= tolerance
"""


def collocation_matrix(nodes):
    """B, from the conditions Σⱼ B[i, j]·c[j]^k = c[i]^(k+1) / (k+1)."""
    powers = mpmath.matrix([[c**k for k in range(len(nodes))] for c in nodes])
    integrals = mpmath.matrix([[c ** (k + 1) / (k + 1) for k in range(len(nodes))] for c in nodes])
    return integrals * powers**-1


@pytest.mark.parametrize("stages", [3, 6, 7, 8])
def test_tables_against_higher_precision(stages):
    rule = radau(stages)
    with mpmath.workdps(60):

        def series(c):
            return mpmath.legendre(stages, 2 * c - 1) - mpmath.legendre(stages - 1, 2 * c - 1)

        nodes = [mpmath.findroot(series, (c, c - 1e-9)) for c in rule.nodes.tolist()]
        matrix = collocation_matrix(nodes)
        slopes = matrix**-1
        shifts, vectors = mpmath.eig(slopes)
        inverse = vectors**-1
        projectors = [vectors[:, k] * inverse[k, :] for k in range(stages)]
    np.testing.assert_array_equal(rule.nodes, np.array(nodes, float))
    np.testing.assert_array_equal(rule.matrix, np.array(matrix.tolist(), float))
    np.testing.assert_array_equal(rule.slopes, np.array(slopes.tolist(), float))
    for shift, projector in zip(map(complex, shifts), projectors, strict=True):
        k = np.abs(rule.shifts - shift).argmin()
        assert abs(rule.shifts[k] - shift) <= 1e-16 * abs(shift)
        expected = np.array(projector.tolist(), complex)
        np.testing.assert_allclose(np.outer(rule.vectors[:, k], rule.inverse[k]), expected, rtol=5e-16)


@pytest.mark.slow
def test_tight_tolerances_are_met_with_long_double_narrowed():
    done = subprocess.run([sys.executable, "-c", NARROWED], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_no_source_file_uses_long_double():
    folders = (ROOT / "gpufrac", ROOT / "cpu_fallback")
    files = [path for folder in folders for pattern in ("*.py", "*.cu") for path in folder.rglob(pattern)]
    pattern = re.compile(r"long ?double|float128|complex256")
    assert [path.name for path in files if pattern.search(path.read_text(encoding="utf-8"))] == []
