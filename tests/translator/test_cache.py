"""The cache of machine code, damaged in the ways that a crash or a full disk leaves it."""

import errno
import os

import numpy as np
import pytest
from helpers import SMALL_SWEEP, in_subprocess

from gpufrac.translator import native
from gpufrac.translator.runner import CpuRunner
from gpufrac.translator.signature import CaseArray, Kernel

DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbage": lambda content: bytes(range(7, 256)) * 9,
    "ones in the middle": lambda content: content[: len(content) // 3] + b"\1" * 64 + content[len(content) // 3 + 64 :],
}


def scale(factor, x):
    x[0] = factor * x[0]


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Loads a small kernel afresh, checks its value, and tells whether it had to be compiled."""
    monkeypatch.setenv("GPUFRAC_CACHE_DIR", str(tmp_path))
    compile_once = native._compiled
    calls = []
    monkeypatch.setattr(native, "_compiled", lambda *arguments: calls.append(1) or compile_once(*arguments))

    def call(factor=3):
        native._loaded.cache_clear()
        calls.clear()
        runner = CpuRunner(1)
        x = runner.pack(np.array([[1.5]]))
        runner.launch(Kernel(f"scale by {factor}", scale, (factor, CaseArray((1,)))), (None, x))
        assert runner.download(x) == factor * 1.5
        return bool(calls)

    return call


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_heals(compiles, tmp_path, damage):
    assert compiles()
    (path,) = tmp_path.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("reason", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_damaged_cache_that_cannot_be_written_is_bypassed(compiles, tmp_path, monkeypatch, reason):
    def refuse(*_):
        raise OSError(reason, os.strerror(reason))

    compiles()
    next(tmp_path.iterdir()).write_bytes(b"")
    monkeypatch.setattr(os, "replace", refuse)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.slow
def test_the_code_of_another_kernel_is_not_run(compiles, tmp_path):
    assert compiles(3)
    (of_three,) = tmp_path.iterdir()
    assert compiles(5)
    (of_five,) = set(tmp_path.iterdir()) - {of_three}
    of_three.write_bytes(of_five.read_bytes())
    assert [compiles(3), compiles(3)] == [True, False]


@pytest.mark.slow
def test_a_run_heals_the_cache_of_the_kernel(tmp_path):
    def run():
        done = in_subprocess("run", "s.toml", "--overwrite", cwd=tmp_path, env={"GPUFRAC_CACHE_DIR": str(tmp_path)})
        assert done.returncode == 0
        return {path: path.read_bytes() for path in tmp_path.glob("*.kernel")}

    (tmp_path / "s.toml").write_text(SMALL_SWEEP)
    sound = run()
    next(iter(sound)).write_bytes(b"")
    assert run() == sound
