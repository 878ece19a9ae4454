"""A file that a release left unfinished resumes."""

import shutil

import h5py
import numpy as np
from helpers import ROOT

UNFINISHED = ROOT / "tests" / "formats" / "unfinished-0.1.0.h5"
SWEEP_FILE = UNFINISHED.with_suffix(".toml")


def arrays_of(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def test_finished_cases_stay_and_pending_ones_equal_a_fresh_run(cli):
    shutil.copy(UNFINISHED, "old.h5")
    assert cli("run", SWEEP_FILE, "-o", "old.h5", "--resume").code == 0
    assert cli("run", SWEEP_FILE, "-o", "fresh.h5").code == 0
    before, after, fresh = map(arrays_of, (UNFINISHED, "old.h5", "fresh.h5"))
    assert (before["status"] == [0, 1, 1]).all()  # along steps = 8, 16, 32
    assert (after["status"] == 1).all()
    assert {"history/steps_8/u", "order_final", "gain_Au_lower"} <= set(before)

    for name, old in before.items():
        pending = np.zeros(old.shape, bool)
        if name.startswith("history/"):
            pending[...] = name.startswith("history/steps_8/") and old.ndim > 1
        elif old.ndim >= 3:  # the order at 16 steps waits for the error at 8
            pending[:, :, : 2 if name.startswith("order_") else 1] = True
        np.testing.assert_array_equal(after[name][~pending], old[~pending], err_msg=name, strict=True)
        if pending.any():
            tolerance = 1e-10 if name.startswith("order_") else 1e-12
            np.testing.assert_allclose(after[name][pending], fresh[name][pending], rtol=tolerance, err_msg=name)
