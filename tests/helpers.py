import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from gpufrac.cli.sweep_file import read_sweep_file
from gpufrac.study.runner import Settings, run

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "data" / "examples"
COMMAND = [sys.executable, "-m", "gpufrac"]
ROUGH = "where(x < 0.47, 1, 0)"

SMALL_SWEEP = """
[problem]
source = "cos(5*t) * x*(1-x)"
initial = "sin(pi*x)"

[operator]
kind = "laplacian"
size = 7

[sweep]
scheme = ["be", "l1"]
alpha = [0.3, 1.5]
steps = [16, 32]
"""


def run_file(path, **settings):
    return run(*read_sweep_file(Path(path)), Settings(**settings))


def in_subprocess(*arguments, cwd=None, env=None, **options):
    command = [*COMMAND, *map(str, arguments)]
    environment = os.environ | (env or {})
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300, **options)


def assert_close(found, expected, tolerance):
    """Relative to the largest expected value."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def assert_same_results(found, expected, tolerance=1e-12):
    for name in expected:
        if name not in ("solved_by", "marched_modes"):
            np.testing.assert_allclose(found[name], expected[name], rtol=tolerance, err_msg=name)
    if "tolerance" in expected and "u" in expected:
        assert_close(found["u"], expected["u"], tolerance)
    for steps in expected.coords.get("steps", []):
        for own in ("u", "u_norm", "Au_norm", "dtu_norm"):
            if (name := f"history/steps_{steps}/{own}") in expected:
                ours, theirs = found[name], expected[name]
                for case in np.ndindex(theirs.shape[:2]):
                    assert np.array_equal(np.isnan(ours[case]), np.isnan(theirs[case]))
                    assert_close(np.nan_to_num(ours[case]), np.nan_to_num(theirs[case]), tolerance)


def error_of(solution, exact):
    exact = np.reshape(exact, solution.u.shape)
    return np.linalg.norm(solution.u - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()


def read_data(given, names, weights="absolute", **vocabulary):
    """The measurements as a fit reads them."""
    from gpufrac.files.vocabulary import Vocabulary
    from gpufrac.fitting.data import data_of
    from gpufrac.fitting.reading import read_measurements
    from gpufrac.fitting.weights import read_weights

    return data_of(read_measurements(given, Vocabulary(names, **vocabulary), read_weights(weights), {}).rows)
