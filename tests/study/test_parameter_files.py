"""Sweeps over parameters in files: their format, resuming, Dask and the bound on memory."""

import signal
import subprocess
import time
import tracemalloc
from pathlib import Path

import distributed
import numpy as np
import pytest
from helpers import COMMAND, ROOT, ROUGH, run_file
from separate_runs import assert_same_case, compare

import gpufrac as gf
from gpufrac.study.cluster import local_cluster

LONG_SWEEP = """
[parameters]
D = { start = 0.1, stop = 1, num = 40 }
n = [31, 63]
[problem]
source = "cos(D*t)*x"
[operator]
kind = "laplacian"
size = "n"
diffusivity = "D"
[sweep]
scheme = "l1"
alpha = [0.4, 0.8]
steps = 50000
[output]
times = [0.5, 1]
probes = { centre = { x = 0.5 } }
fields = false
"""


@pytest.mark.slow
def test_a_killed_parameter_sweep_resumes(cli):
    Path("s.toml").write_text(LONG_SWEEP)
    with subprocess.Popen([*COMMAND, "run", "s.toml", "--threads", "1", "--quiet"]) as process:
        while process.poll() is None and not (Path("s.h5").exists() and gf.load("s.h5")["status"].any()):
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert set(gf.load("s.h5")["status"].ravel()) == {0, 1}
    assert cli("run", "s.toml", "--resume").code == 0
    assert_same_case(gf.load("s.h5"), run_file("s.toml"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("stop = 1,", "stop = 2,", "D was [0.1 to 1 (40 values)] and is now [0.1 to 2"),
        ("n = [31, 63]", "n = 31", "n was axis 2 and is now 31.0"),
        ("x = 0.5", "x = 0.4", "probe centre was x = 0.5 and is now x = 0.4"),
        ("[0.5, 1]", "[0.75, 1]", "times was [0.5, 1.0] and is now [0.75, 1.0]"),
    ],
)
def test_resuming_refuses_changed_parameters_and_output(cli, old, new, words):
    Path("s.toml").write_text(text := LONG_SWEEP.replace("50000", "4"))
    assert cli("run", "s.toml").code == cli("run", "s.toml", "--resume").code == 0
    Path("s.toml").write_text(text.replace(old, new))
    refused = cli("run", "s.toml", "--resume")
    assert refused.code == 2
    assert words in refused.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scale and rate", "general source", "grids", "finer run"])
def test_parameters_under_dask(name):
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert compare(name, ["bdf2c"], [0.6], [16], client=client).attrs["device"].startswith("Dask")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "data", "options"),
    [
        ({"diffusivity": "k"}, {"source": "cos(t*x)"}, {}),
        ({"power": "k"}, {"source": "t*x"}, {"q": [2, 4]}),
        ({}, {"source": "cos(k*t*x)", "initial": "x^k"}, {}),
        ({"diffusivity": "k"}, {"initial": ROUGH}, {"history": "all", "probes": {"a": {"x": "k/2"}}}),
        ({"length": "k"}, {"initial": ROUGH}, {}),
    ],
)
def test_parameters_keep_to_the_memory_and_do_not_depend_on_it(tmp_path, keys, data, options):
    problem = gf.Problem(gf.Laplacian(1023, **keys), **data, parameters={"k": np.linspace(0.5, 1, 40)})
    arguments, options = (problem, ["be", "bdf3c"], [0.4, 0.8], [40, 300]), options | {"fields": False}
    expected = gf.sweep(*arguments, **options, threads=1)
    tracemalloc.start()
    try:
        found = gf.sweep(*arguments, **options, threads=2, memory="24MB", output=tmp_path / "r.h5")
        assert tracemalloc.get_traced_memory()[1] < 24e6
    finally:
        tracemalloc.stop()
    assert_same_case(found, expected)


def test_only_what_the_release_can_read_is_format_1():
    def version(operator=gf.Laplacian(3), parameters=None, **options):  # noqa: B008
        problem = gf.Problem(operator, parameters=parameters)
        return gf.sweep(problem, "be", 0.5, 2, **options).attrs["format_version"]

    assert version() == version(parameters={}, probes={}, fields=True) == 1
    assert version(times=1) == version(fields=False) == version(probes={"a": {"index": 0}}) == 2
    assert version(gf.Diagonal(["-alpha"])) == version(gf.Diagonal(["-k"]), {"k": [1]}) == 2


@pytest.mark.slow
def test_a_file_of_format_version_2_opens_whole(cli):
    path = ROOT / "tests" / "formats" / "version-2.h5"
    stored = gf.load(path)
    assert stored.attrs["format_version"] == 2
    assert_same_case(stored, run_file(path.with_suffix(".toml")), 1e-9)
    final = stored.history(scheme="be", alpha=1, steps=4, D=0.5, t=1)
    assert final.probes["centre"] == pytest.approx(3 * (1 + np.pi**2 / 8) ** -4, rel=1e-13)
    assert final.u[0, 1] == pytest.approx(final.probes["centre"][0], rel=1e-13)
    assert stored.to_xarray("history/steps_4").probes.dims == ("scheme", "alpha", "D", "probe", "time")
    assert [cli("show", path).code, cli("export", path, "-o", "r.npz").code] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["source", "initial"])
def test_resuming_sees_a_callable_change_at_any_one_value(tmp_path, key):
    def sweep(changed):
        problem = gf.Problem(gf.Laplacian(3), **{key: lambda x, k: x * k * (1 + (k == changed))}, parameters=values)
        return gf.sweep(problem, "be", 0.5, 2, output=tmp_path / "r.h5", resume=True)

    values = {"k": range(1, 41)}
    for _ in range(2):
        assert sweep(0)["status"].all()
    for changed in (2, 17, 39):
        with pytest.raises(gf.InputError, match=f"{key} is a callable whose values have changed"):
            sweep(changed)
