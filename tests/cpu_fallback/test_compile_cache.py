"""Numba's cache, damaged in the ways that a crash or a full disk leaves it."""

import errno
import os
import runpy

import numba
import pytest
from helpers import SMALL_SWEEP, in_subprocess

from cpu_fallback.compile_cache import cached_njit

DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbage": lambda content: bytes(range(7, 256)) * 9,
    "zeros in the middle": lambda content: content[: len(content) // 3] + bytes(64) + content[len(content) // 3 + 64 :],
}


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Loads a small function afresh, checks its value, and tells whether it had to be compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "small.py").write_text("def triple(x):\n    return 3 * x")

    def call(value=1.5):
        function = cached_njit(runpy.run_path(str(tmp_path / "small.py"), {}, __name__)["triple"])
        assert function(value) == 3 * value
        return bool(function.stats.cache_misses)

    return call


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_heals(compiles, tmp_path, ending, damage):
    assert compiles()
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("reason", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_damaged_cache_that_cannot_be_written_is_bypassed(compiles, tmp_path, monkeypatch, reason):
    def refuse(*_):
        raise OSError(reason, os.strerror(reason))

    compiles()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    monkeypatch.setattr(os, "replace", refuse)
    assert [compiles(), compiles()] == [True, True]


def test_the_code_for_another_type_is_not_run(compiles, tmp_path):
    assert compiles(1.5) and compiles(1.5j)
    of_real, of_complex = sorted(tmp_path.rglob("*.nbc"))
    of_real.write_bytes(of_complex.read_bytes())
    assert [compiles(1.5), compiles(1.5)] == [True, False]


@pytest.mark.slow
def test_a_run_heals_the_cache_of_the_kernel(tmp_path):
    def run():
        done = in_subprocess("run", "s.toml", "--overwrite", cwd=tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path)})
        return done.returncode, done.stderr.count("compiling")

    (tmp_path / "s.toml").write_text(SMALL_SWEEP)
    run()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert [run(), run()] == [(0, 1), (0, 0)]
