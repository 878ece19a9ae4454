"""Large sparse matrices, on one thread: python benchmarks/large.py. Linux only; it takes a quarter of an hour."""

import tempfile
import time
from functools import reduce
from pathlib import Path

import numpy as np
import peers
from scale import run
from scipy import sparse
from speed import table
from threadpoolctl import threadpool_limits

import gpufrac as gf

STEPS, ALPHAS = 1024, np.linspace(0.1, 0.9, 100)
SWEEP = """
[problem]
initial = { file = "v.npy" }
[operator]
kind = "matrix"
stiffness = "K.npz"
[sweep]
scheme = "be"
alpha = { start = 0.1, stop = 0.9, num = 100 }
steps = 1024
[output]
history = "final"
"""


def grid(*shape):
    """The five- or seven-point stiffness matrix on the unit square or cube, and a discontinuous v."""
    side = shape[0]
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) * (side + 1) ** 2
    v = np.zeros(shape)
    v[: side // 2, side // 7 : side // 2] = 1
    return sparse.csr_array(reduce(sparse.kronsum, [line] * len(shape))), v


def whole_process(folder, shape, has_extra):
    """Returns a row of the table, its seconds, and the final u of the last case."""
    stiffness, v = grid(*shape)
    sparse.save_npz(folder / "K.npz", stiffness)
    np.save(folder / "v.npy", v.ravel())
    hidden = [] if has_extra else ["pymetis"]
    seconds, peak = run(folder, "--threads", "1", "--memory", "4GB", without=hidden, text=SWEEP)
    result = gf.load(folder / "s.h5")
    assert np.all(result["status"] == 1)
    same = gf.Problem(gf.Laplacian(shape, discretization="fd"), initial=v)
    expected = gf.sweep(same, "be", ALPHAS[::33], STEPS, history="final")
    pairs = ([own.history(alpha=alpha).u.ravel() for own in (result, expected)] for alpha in ALPHAS[::33])
    error = max(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs)
    row = [" × ".join(map(str, shape)), "`sparse`" if has_extra else "none", result.attrs["route"].split()[3]]
    row += [f"{result.attrs['basis_error']:.0e}", f"{error:.0e}", f"{seconds:.0f}", f"{peak / 1e3:.1f}"]
    return row, seconds, result.history(alpha=ALPHAS[-1]).u.ravel()


def main(folder):
    # The smallest first, since a process starts with the peak memory of its parent.
    runs = [((40,) * 3, False), ((40,) * 3, True), ((500, 500), False), ((500, 500), True), ((1000, 1000), False)]
    found = {own: whole_process(folder, *own) for own in runs}
    header = ["grid", "extra", "vectors", "`basis_error`", "error", "seconds", "peak GB"]
    table(header, [row for row, *_ in found.values()])
    (_, ours, u), (stiffness, v) = found[(500, 500), False], grid(500, 500)
    start = time.perf_counter()
    theirs = peers.sparse_loop(-stiffness, v.ravel(), ALPHAS[-1], STEPS)
    one = time.perf_counter() - start
    ratio, difference = one * len(ALPHAS) / ours, np.linalg.norm(u - theirs) / np.linalg.norm(theirs)
    print(f"\nThe usual loop on 500 × 500: {one:.0f} s a case, {ratio:.0f}× as long; it differs by {difference:.0e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        main(Path(scratch))
