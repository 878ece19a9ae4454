import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import SMALL_SWEEP, assert_same_results, in_subprocess

import gpufrac as gf
from gpufrac.cli.workloads import WORKLOADS


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("size = 7", "siz = 7", "unknown key siz = 7 in [operator]. Did you mean 'size'?"),
        ('"l1"', '"bfd2"', "scheme = 'bfd2' is not known. Did you mean 'bdf2'?"),
        ("[sweep]", "[swep]", "Did you mean 'sweep'?"),
        ("0.3, 1.5", "0.3, 2", "alpha = 2 is out of range"),
        ("0.3, 1.5", "nan", "alpha = nan"),
        ("0.3, 1.5", "true", "alpha = True"),
        ("0.3, 1.5", "[0.3]", "alpha = [0.3]"),
        ("[0.3, 1.5]", "[]", "alpha = []"),
        ("[0.3, 1.5]", "{ start = 0.1, stop = 0.9 }", "num = 9"),
        ("[0.3, 1.5]", "{ start = 0.1, stop = 0.9, num = 1e12 }", "alpha.num = 1000000000000.0"),
        ("[0.3, 1.5]", "0,5", "Write decimals with a point"),
        ("[0.3, 1.5]", ".5", "a digit on each side"),
        ("[16, 32]", "0", "steps = 0"),
        ("[16, 32]", "2.5", "steps = 2.5"),
        ("[16, 32]", "1_000_000_000", "steps = 1000000000 needs more than"),
        ("[16, 32]", "4\ntau = 0.1", "either steps or tau"),
        ("[16, 32]", "4\np = 0.5", "p = 0.5"),
        ("[16, 32]", "4\nhistory = 3", "move it to [output]"),
        ("[16, 32]", "4\n[output]\nhistory = 1", "history = 1"),
        ("[16, 32]", "4\n[analysis]\nconstants = 'yes'", "constants = 'yes'"),
        ("[16, 32]", "4\n[analysis]\nreference = 'exact'", "reference = 'exact'"),
        ("[16, 32]", "[" * 5000, "too deeply"),
        ("steps = [16, 32]", "tau = 1e-300", "tau = 1e-300"),
        ("size = 7", "size = [1000, 1000, 1000]", "size = [1000, 1000, 1000] needs more than"),
        ("size = 7", "size = 1e30", "size = 1e+30"),
        ("size = 7", "size = [2, 2, 2, 2]", "size = [2, 2, 2, 2]"),
        ("size = 7", "", "needs size"),
        ("size = 7", "size = 7\nangle = 45", "radians"),
        ("size = 7", "size = 7\npower = 900", "power = 900"),
        ("size = 7", "size = 7\neigenvalues = [-1]", "unknown key eigenvalues"),
        ('"laplacian"', "laplacian", "in quotes"),
        ('"laplacian"', "“laplacian”", "straight quotes"),
        ("[problem]", "[problem]\nT = -1", "T = -1"),
        ("sin(pi*x)", "sin(pi*y)", "initial = 'sin(pi*y)' uses the name 'y'"),
        ("sin(pi*x)", "1/(x - 0.5)", "initial = '1/(x - 0.5)' is not finite at x = 0.5"),
        ("cos(5*t)", "1/(t - 0.25)", "is not finite at t = 0.25"),
        ("cos(5*t)", "1/(t - x)", "is not finite at t = 0.125, x = 0.125"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_sweep_files_are_refused_before_any_work(cli, old, new, words):
    Path("s.toml").write_text(SMALL_SWEEP.replace(old, new))
    refused = cli("run", "s.toml", "--memory", "4GB")
    assert (refused.code, refused.out) == (2, "")
    assert words in refused.err
    assert [path.name for path in Path().iterdir()] == ["s.toml"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--backend", "gpu"], "backend = 'gpu'"),
        (["--threads", "0"], "threads = '0'"),
        (["--memory", "lots"], "memory = 'lots'"),
        (["--memory", "100kB"], "raise --memory"),
        (["--resume", "--overwrite"], "choose one"),
        (["-o", "missing/r.h5"], "folder"),
        (["-o", "."], "is a folder"),
        (["-o", "s.toml", "--overwrite"], "own input"),
        (["--fast"], "No such option"),
    ],
)
def test_bad_options(cli, options, words):
    Path("s.toml").write_text(SMALL_SWEEP)
    refused = cli("run", "s.toml", *options)
    assert refused.code == 2
    assert words in refused.err


SAVED_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("# Lösung\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "capitals": lambda text: (
        text.upper().replace("(5*T)", "(5*t)").replace("SIZE = 7", 'Size = 7\nboundary = "Dirichlet"').encode()
    ),
    "pasted": lambda text: (
        text.replace("pi*", "π·")
        .replace("1-x", "1−x")
        .replace(" = 7", "\u00a0= 7")
        .replace("5*t", "5*t + 0*α")
        .encode()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_sweep_files_as_people_save_them(cli, form):
    Path("clean.toml").write_text(SMALL_SWEEP)
    Path("saved.toml").write_bytes(SAVED_FORMS[form](SMALL_SWEEP))
    assert cli("run", "clean.toml").code == cli("run", "saved.toml").code == 0
    assert_same_results(gf.load("saved.h5"), gf.load("clean.h5"))


@pytest.mark.slow
def test_init_run_show(cli):
    started = cli("init")
    assert started.code == 0
    assert "theorem-explicit" in started.out
    assert cli("init").code == 2
    assert "Did you mean 'l-shape'" in cli("init", "lshape").err
    ran = cli("run", "subdiffusion.toml")
    assert (ran.code, ran.out) == (0, "")
    assert ran.err == "subdiffusion.h5: 27 cases: 27 ok. See `gpufrac show subdiffusion.h5`.\n"
    assert gf.load("subdiffusion.h5").attrs["sweep_file"] == Path("subdiffusion.toml").read_text()
    before = Path("subdiffusion.h5").read_bytes()
    assert cli("run", "subdiffusion.toml").code == 2
    assert Path("subdiffusion.h5").read_bytes() == before
    assert cli("run", "subdiffusion.toml", "--overwrite", "--quiet").err == ""
    ratio = gf.load("subdiffusion.h5").sel(scheme="l1", alpha=0.6, steps=256)["ratio"].item()
    row = (
        cli("show", "subdiffusion.h5", "--scheme", "l1", "--alpha", "0.6", "--steps", "256")
        .out.splitlines()[-1]
        .split()
    )
    assert (row[:2], float(row[-1])) == (["l1", "0.6"], pytest.approx(ratio, rel=1e-3))


@pytest.mark.slow
def test_show_fits_80_columns_and_summarises_a_large_sweep(cli):
    problem = gf.Problem(gf.Laplacian(7), initial="1e-150 * (" + " + ".join(["x"] * 40) + ")")
    alphas, steps = {"start": 0.1, "stop": 1.9, "num": 8}, [2**k for k in range(1, 9)]
    gf.sweep(
        problem, ["explicit", "pcdg"], alphas, steps, p=[1.23456, 2], q=[2, 1.23456], reference="auto", output="r.h5"
    )
    gf.sweep(problem, "explicit", 0.5, [3, 100], p=[2, 3], constants=True, output="c.h5")
    outputs = [
        cli("show", *options).out
        for options in (["r.h5"], ["r.h5", "--all"], ["r.h5", "--alpha", "1:", "--tau", "0.5", "-q", "2"], ["c.h5"])
    ]
    assert max(len(line) for text in outputs for line in text.splitlines()) <= 80
    assert "median" in outputs[0]
    assert "norm_Au" not in outputs[0]
    assert sum(line.startswith("pcdg ") for line in outputs[1].splitlines()) > 256
    assert "norm_Au" in outputs[2]
    assert "Au upper" in outputs[3]


def test_unstable_cases_are_explained_everywhere(cli):
    Path("s.toml").write_text(SMALL_SWEEP.replace('["be", "l1"]', '"explicit"').replace("[0.3, 1.5]", "1"))
    dry = cli("run", "s.toml", "--dry-run")
    assert not Path("s.h5").exists()
    ran = cli("run", "s.toml")
    assert ran.code == 0
    for text in (dry.out, ran.err, cli("show", "s.h5").out):
        assert "needs tau < 0.004136; steps = 242 would do" in " ".join(text.split())


def test_help_imports_nothing_heavy():
    code = "import sys, gpufrac.cli.main; sys.exit(bool({'numpy', 'llvmlite', 'h5py', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert "doctor" in in_subprocess("--help").stdout


@pytest.mark.slow
def test_without_llvmlite(tmp_path):
    (tmp_path / "llvmlite.py").write_text("raise ImportError('not for this Python')")
    (tmp_path / "s.toml").write_text(SMALL_SWEEP)
    (tmp_path / "long.toml").write_text(SMALL_SWEEP.replace("[16, 32]", "1000000"))
    environment = {"PYTHONPATH": str(tmp_path), "CUDA_VISIBLE_DEVICES": "", "GPUFRAC_BACKEND": "auto"}
    assert in_subprocess("run", "s.toml", "--backend", "cpu", cwd=tmp_path, env=environment).returncode == 2
    planned = in_subprocess("run", "long.toml", "--dry-run", cwd=tmp_path, env=environment)
    assert "Using the slower numpy backend" in planned.stderr
    in_subprocess("run", "s.toml", cwd=tmp_path, env=environment)
    assert gf.load(tmp_path / "s.h5").attrs["backend"] == "numpy"


@pytest.mark.slow
def test_only_the_first_run_compiles(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_SWEEP)
    files = []
    for _ in range(2):
        in_subprocess("run", "s.toml", "--overwrite", cwd=tmp_path, env={"GPUFRAC_CACHE_DIR": str(tmp_path)})
        files.append({path.stat().st_ino for path in tmp_path.glob("*.kernel")})  # Compiling replaces a file.
    assert files[0]
    assert files[1] == files[0]


def test_bench_prints_a_row(cli):
    row = cli("bench", "--backend", "cpu", "--workload", "line", "--repeats", "1").out.splitlines()[1].split()
    assert row[:3] == ["Line", "cpu", "32"]
    assert float(row[3]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
def test_bench_compares_a_device_with_the_cpu(cli, cuda, monkeypatch, name):
    whole = WORKLOADS[name]
    small = replace(whole, size=(7,) * len(whole.size), steps=(8, 12)[: len(whole.steps)], alphas=2)
    monkeypatch.setitem(WORKLOADS, name, small)
    lines = cli("bench", "--repeats", 1, "--backend", cuda, "--backend", "cpu", "--workload", name).out.splitlines()
    on_device, on_cpu = (line.removeprefix(whole.name).split() for line in lines[1:3])
    assert (on_device[0], on_cpu[0]) == ("cuda", "cpu")
    assert float(on_device[-1]) < (1e-6 if name == "fit" else 1e-10)
    assert any(line.startswith("GPU: ") for line in lines)


def test_a_source_that_fails_between_the_checked_steps_leaves_no_file(cli):
    text = SMALL_SWEEP.replace("cos(5*t)", "1/(t - 0.3 + x*sin(0*t*x))").replace("[16, 32]", "10000")
    Path("s.toml").write_text(text.replace("size = 7", "size = 1000"))
    refused = cli("run", "s.toml")
    assert refused.code == 2
    assert "not finite at t = 0.3" in refused.err
    assert not Path("s.h5").exists()


@pytest.mark.parametrize(
    ("error", "code", "words"), [(EOFError, 1, "error: EOFError"), (KeyboardInterrupt, 130, "stopped")]
)
def test_only_an_interrupt_is_reported_as_one(cli, monkeypatch, error, code, words):
    def fail(*_):
        raise error

    monkeypatch.setattr("gpufrac.study.local.run_batch", fail)
    Path("s.toml").write_text(SMALL_SWEEP)
    failed = cli("run", "s.toml")
    assert failed.code == code
    assert words in failed.err
