"""Kills a sweep with SIGKILL at random moments and resumes it: python benchmarks/kills.py [KILLS].

After each kill the file must open, with every finished case still there and right. The moments are spread over
the creation of the file and the solving; each time the sweep completes, it is compared and begun again.
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

SWEEP = """
[problem]
source = "cos(5*t*x)"
initial = "where(x < 0.47, 1, 0)"
[operator]
kind = "laplacian"
size = 63
[sweep]
scheme = ["be", "bdf2", "cn"]
alpha = [0.3, 0.8, 1.4]
steps = { start = 100, stop = 2000, num = 20 }
q = [2, 4]
[output]
history = "all"
"""


def command(output):
    """With one backend: `auto` would give a small remainder to NumPy, which rounds otherwise."""
    options = ["--resume", "--quiet", "--backend", "cpu"]
    return [sys.executable, "-m", "gpufrac", "run", "sweep.toml", "-o", output, *options]


def finished_cases(path, whole):
    """Checks them against the unbroken run."""
    with h5py.File(path) as found, h5py.File(whole) as expected:
        finished = found["status"][()] != 0
        for name in (name for name, item in expected.items() if getattr(item, "ndim", 0) >= 3):
            np.testing.assert_allclose(found[name][()][finished], expected[name][()][finished], rtol=1e-12)
        for column, steps in enumerate(expected["steps"]):
            for name in ("u", "u_norm", "Au_norm", "dtu_norm"):
                ours, theirs = (file[f"history/steps_{steps}/{name}"][()] for file in (found, expected))
                np.testing.assert_allclose(ours[finished[..., column]], theirs[finished[..., column]], rtol=1e-12)
    return finished


def start_writing(folder, output):
    """Returns once the run has taken its lock, so that no kill is wasted on Python's start."""
    lock = folder / f".{output}.lock"
    lock.unlink(missing_ok=True)
    process = subprocess.Popen(command(output), cwd=folder, stderr=subprocess.DEVNULL)
    while not lock.exists() and process.poll() is None:
        time.sleep(0.002)
    return process


def main(kills, folder):
    (folder / "sweep.toml").write_text(SWEEP)
    subprocess.run(command("warm.h5"), cwd=folder, check=True, stderr=subprocess.DEVNULL)
    process, start = start_writing(folder, "whole.h5"), time.monotonic()
    assert process.wait() == 0
    duration, moments, output = time.monotonic() - start, random.Random(0), folder / "killed.h5"

    killed = partial = completed = 0
    before = False
    while (more := killed < kills or (not partial and killed < 5 * kills)) or output.exists():
        process = start_writing(folder, output.name)
        try:
            assert process.wait(duration * moments.uniform(0.15, 0.9) if more else None) == 0
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            killed += 1
        if output.exists():
            finished = finished_cases(output, folder / "whole.h5")
            assert np.all(finished >= before), "a finished case was lost"
            assert finished.all() or process.returncode != 0
            before, partial = finished, partial + int(0 < finished.mean() < 1)
            if finished.all():
                output.unlink()
                before, completed = False, completed + 1
    print(
        f"{killed} kills, {partial} of them left a partly solved file; {completed} resumed runs equal the unbroken one"
    )
    return partial


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 50, Path(scratch))
